"""apc's sizes, chosen with GLCH on rate against MACs, and its files beside cabac's and rans's.

The search sees only generated weights and the example model, so the shared models test it.
"""

import sys
import time
from collections.abc import Iterator

import numpy as np
from measure import ROOT, print_table, shared

sys.path.insert(0, str(ROOT / "tests"))

import tflpack
from support.decoder_cases import encode, tensor_named
from support.trained_weights import generated
from tflpack.converter.codecs import apc
from tflpack.converter.codecs.weights import Weights
from tflpack.converter.lossy.glch import Node, Point, lower_hull, trace_hull
from tflpack.converter.nnr.encode import encode_nnr
from tflpack.runtime.decoders.apc import Network, Opening
from tflpack.schema.source import graph_of, load
from tflpack.schema.tensor_types import Array
from tflpack.targets.decode_costs import decode_instructions

KNOBS = {
    "filters": (4, 16, 32, 64, 128, 256),
    "inputs": (0, 3, 6, 9, 12, 15),
    "first_layer": (2, 4, 8, 16, 32),
    "second_layer": (1, 2, 4, 8, 16),
}
# The default is the last point on the hull where 100 more MACs save this share of the rate.
WORTHWHILE = 0.0002
SHAPES = (
    *((1, 3, 3, 96), (1, 3, 3, 256), (1, 7, 1, 64), (24, 3, 3, 16), (48, 3, 3, 32)),
    *((48, 1, 1, 48), (96, 1, 1, 64), (64, 1, 1, 160), (160, 1, 1, 128)),
    *((10, 200), (96, 96), (320, 160)),
)
BASELINES = (
    *("ad_autoencoder_int8", "dtln_lstm_int8", "ic_resnet8_int8", "kws_dscnn_int8", "micro_speech"),
    *("person_detect", "vww_mobilenet_int8", "wakeword_streaming_int8", "mobilenet_v2_int8"),
)
MODES = {
    "Counts": {"counts": None},
    "Adaptive": {},
    "Pre-trained": {"pretrained": 2},
    "Pre-trained, frozen": {"pretrained": 2, "learning_rate": 0},
}


def int8_weights(model: object) -> list[Array]:
    tensors = {
        t.data: t for _, _, t in graph_of(load(model)).tensors() if t.count >= 256 and t.data
    }
    return [t.values() for t in tensors.values() if t.dense_bytes == t.count]


def sizes_of(node: Node) -> dict[str, int]:
    return {name: levels[at] for (name, levels), at in zip(KNOBS.items(), node, strict=True)}


def hull_rows() -> Iterator[tuple[object, ...]]:
    rng = np.random.default_rng(0)
    tensors = [generated(rng, shape) for shape in 2 * SHAPES]
    tensors += int8_weights(ROOT / "examples/gestures_int8.tflite")
    count = sum(values.size for values in tensors)

    def evaluate(node: Node) -> Point:
        macs = bits = 0
        for values in tensors:
            encoded = apc.encode(Weights(values), sizes_of(node))
            network, opening = Network.unpack(encoded.ancillary), Opening.unpack(encoded.stream)
            depth = network.mean_depth(values.size // opening.columns)
            macs += (network.macs + depth) * values.size
            bits += 8 * len(encoded.stream)
        return Point(macs / count, bits / count)

    points = trace_hull([len(levels) for levels in KNOBS.values()], evaluate, constrained=False)
    hull = lower_hull(points)
    chosen = min(hull, key=lambda n: np.log(points[n].loss) + WORTHWHILE * points[n].cost / 100)
    print(f"GLCH tried {len(points)} networks. The default is {apc.DEFAULT_SIZES}.")
    for node in hull:
        macs, bits = points[node]
        yield *sizes_of(node).values(), round(macs), f"{bits:.4f}", "chosen" * (node == chosen)


def with_total(rows: list[tuple]) -> list[tuple]:
    return [*rows, ("Total", *map(sum, list(zip(*rows, strict=True))[1:]))]


def file_rows() -> Iterator[tuple[object, ...]]:
    rows = []
    for name in BASELINES:
        model = shared(f"models/{name}.tflite")
        others = [tflpack.compress(model, codec=codec).output_bytes for codec in ("cabac", "rans")]
        start = time.process_time()
        ours = tflpack.compress(model, codec="apc").output_bytes
        seconds = time.process_time() - start
        updates = (encode_nnr(model, codec=codec).output_bytes for codec in ("cabac", "apc"))
        rows.append((name, *others, ours, seconds, *updates))
    for name, cabac, rans, ours, seconds, *updates in with_total(rows):
        shares = (f"{ours / other - 1:+.1%}" for other in (cabac, rans))
        yield name, cabac, rans, ours, *shares, f"{seconds:.1f}", *updates


def mode_row(name: str) -> tuple[object, ...]:
    tensors = [Weights(values) for values in int8_weights(shared(f"models/{name}.tflite"))]
    sizes = []
    for settings in MODES.values():
        encodings = [apc.encode(weights, settings) for weights in tensors]
        sizes.append(sum(map(len, {part for e in encodings for part in (e.stream, e.ancillary)})))
    return name, *sizes


def price_rows() -> Iterator[tuple[object, ...]]:
    tensor = tensor_named("person_detect 1x1")
    small = {"filters": 32, "inputs": 3, "first_layer": 2, "second_layer": 1}
    for name, settings in {**MODES, "Adaptive, 32-3-2-1": small}.items():
        encoded = encode(tensor, "apc", **settings)
        totals = (decode_instructions(encoded, tensor, isa) for isa in ("xtensa", "thumb2"))
        sizes = len(encoded.stream), len(encoded.ancillary), encoded.workspace_bytes
        yield name, *sizes, *(round(total // tensor.count, -2) for total in totals)


if __name__ == "__main__":
    shared("models")
    print_table("The hull", (*KNOBS, "MACs per weight", "Bits per weight", ""), list(hull_rows()))
    sizes = ("cabac", "rans", "apc", "Against cabac", "Against rans", "CPU s")
    print_table("File bytes", ("Model", *sizes, "NNR, cabac", "NNR, apc"), file_rows())
    modes = with_total([mode_row(name) for name in BASELINES])
    print_table("int8 weights: streams and ancillary data", ("Model", *MODES), modes)
    columns = ("Mode", "Stream", "Ancillary", "Workspace", "Xtensa", "Thumb-2")
    print_table("One layer: bytes, and estimated instructions per weight", columns, price_rows())
