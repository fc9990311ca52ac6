"""When each codec wins: bits a weight on typical tensors, and what the planner picks."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from measure import print_table, shared

import tflpack
from tflpack.converter.codecs import CODECS
from tflpack.converter.encoder import Encoder
from tflpack.converter.lossy import kmeans
from tflpack.schema.graph import Tensor
from tflpack.schema.reader import read_model
from tflpack.schema.spec import Method


def largest_weights(model: str) -> Tensor:
    graph = read_model(shared(f"models/{model}.tflite").read_bytes())
    return max((t for _, _, t in graph.tensors() if t.is_constant), key=lambda t: t.count)


def typical_tensors() -> dict[str, Tensor]:
    trained = largest_weights("person_detect")
    values = trained.values().astype(int)

    def changed(new: np.ndarray) -> Tensor:
        return replace(trained, data=new.astype(np.int8).tobytes())

    levels = kmeans.centres(values, 16, whole=True)
    binned = levels[abs(values[..., None] - levels).argmin(-1)]
    kept = abs(values) > np.quantile(abs(values), 0.9)
    return {
        "Trained": trained,
        "4-bit": changed(binned),
        "90% zeros": changed(values * kept),
        "Dead channels": largest_weights("vww_mobilenet_int8"),
        "Float": largest_weights("ic_resnet8_float"),
    }


def bits_per_weight(tensor: Tensor, codec: str) -> str:
    try:
        encoded = Encoder(allow_zero_stride=True).encode(tensor, Method(codec))
    except tflpack.TflpackError:
        return ""
    return f"{8 * (len(encoded.stream) + len(encoded.ancillary)) / tensor.count:.2f}"


def picks(runtime: str) -> Counter[str]:
    paths = sorted(shared("models").glob("*.tflite"))
    results = (tflpack.compress(path, smallest=True, runtime=runtime) for path in paths)
    return Counter(tensor.codec for result in results for tensor in result.tensors)


def rows(tensors: dict[str, Tensor]) -> Iterator[tuple[object, ...]]:
    stock, own = picks("stock"), picks("tflpack")
    for codec in CODECS:
        bits = (bits_per_weight(tensor, codec) for tensor in tensors.values())
        yield f"`{codec}`", *bits, f"{stock[codec]}, {own[codec]}"


if __name__ == "__main__":
    samples = typical_tensors()
    print_table("Bits a weight, tables included", ("Codec", *samples, "Picked"), rows(samples))
