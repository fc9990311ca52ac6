"""NNR bitstreams of plain, slimmed and compressed models, beside xz."""

import time
from collections.abc import Iterator

from bench_converter import xz_bytes
from measure import print_table, shared

import tflpack
from tflpack.converter.nnr.decode import decode_nnr as decode
from tflpack.converter.nnr.encode import encode_nnr as encode


def rows() -> Iterator[tuple[object, ...]]:
    for path in sorted(shared("models").glob("*.tflite")):
        model = path.read_bytes()
        start = time.process_time()
        stream = encode(model).data
        encoded = time.process_time()
        assert decode(stream).data == model
        seconds = (f"{encoded - start:.2f}", f"{time.process_time() - encoded:.2f}")
        slimmed = tflpack.compress(model, spec=b"tensors: []").data
        compressed = tflpack.compress(model, smallest=True).data
        others = (encode(each).output_bytes for each in (slimmed, compressed))
        yield path.stem, len(model), xz_bytes(model), len(stream), *others, *seconds


if __name__ == "__main__":
    sizes = ("File", "xz -9e", "Bitstream", "Slimmed first", "Compressed first")
    print_table("NNR bitstreams", ("Model", *sizes, "Encode, CPU s", "Decode, CPU s"), rows())
