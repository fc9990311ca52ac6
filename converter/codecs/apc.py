"""Adaptive perceptron coding: a small network learns a tensor while it drives a binary coder.

It gives the smallest streams, and is by far the slowest to decode, so it suits updates and
weights that are decoded once, at boot. See docs/formats/apc.md.
"""

from dataclasses import asdict, replace

import numpy as np

from ...runtime.decoders.apc import FILTER_GROUP, MAX_COUNTED_INPUTS, Mode, Network, Opening
from ...runtime.decoders.rans import Form
from ...schema.encoding import Encoded
from ...schema.errors import TflpackError
from ...schema.tensor_types import Array
from ._native import ffi, lib
from .apc_matrix import Matrix, matrices
from .rans_fields import FIELD, FieldWriter
from .rans_values import Symbols, shortest_stream
from .weights import Settings, Weights

# Chosen with GLCH, on rate against MACs, by benchmarks/bench_apc.py.
DEFAULT_SIZES = {"filters": 256, "inputs": 9, "first_layer": 8, "second_layer": 2}
_COUNTS_SIZES = {"filters": 256, "inputs": 2, "first_layer": 0, "second_layer": 0}
# The encoder starts from the first of each.
_LEARNING_RATES = (4, 3, 5)
_FITS = (7, 3, 0)
_PRETRAINED_RATE = 2
_MAX_PALETTE = 256
_SPARSE_SHARE = 0.75


def encode(weights: Weights, settings: Settings) -> Encoded:
    network = _network(settings)
    ancillaries = {}

    def stream_of(symbols: Symbols) -> bytes:
        encoded = _encode(symbols, network, settings)
        ancillaries[encoded.stream] = encoded.ancillary
        return encoded.stream

    stream = shortest_stream(weights, stream_of)
    if ranks := _ranks(weights):
        stream = min(stream, stream_of(ranks), key=len)
    return Encoded(stream, ancillaries[stream])


def settings_of(encoded: Encoded) -> Settings:
    """The rest is searched for again, with the same result."""
    network = Network.unpack(encoded.ancillary)
    unused = ("first_layer", "second_layer") if network.mode is Mode.COUNTS else ()
    return {key: size for key, size in asdict(network).items() if key not in ("mode", *unused)}


def _network(settings: Settings) -> Network:
    counts = "counts" in settings
    if counts and (clash := settings.keys() & {"pretrained", "first_layer", "second_layer"}):
        raise TflpackError(f"counts has no network, so {min(clash)} means nothing. Keep one.")
    sizes = {
        key: default if (given := settings.get(key)) is None else given
        for key, default in (_COUNTS_SIZES if counts else DEFAULT_SIZES).items()
    }
    if counts and sizes["inputs"] > MAX_COUNTED_INPUTS:
        raise TflpackError(
            f"counts keeps a table for each pattern of its inputs, and {sizes['inputs']} are too "
            f"many. Use at most {MAX_COUNTED_INPUTS}."
        )
    if sizes["filters"] % FILTER_GROUP:
        raise TflpackError(f"apc cannot look at {sizes['filters']} filters. Use a multiple of 4.")
    return Network(Mode.COUNTS if counts else Mode.ADAPTIVE, **sizes)


def _ranks(weights: Weights) -> Symbols | None:
    """Binned values as their places in order, which keeps their bell shape and drops the gaps."""
    distinct, counts = np.unique(weights.patterns, return_counts=True)
    if not 1 < distinct.size <= _MAX_PALETTE:
        return None
    order = np.argsort(distinct.view(weights.values.dtype), kind="stable")
    if distinct.itemsize == 1:
        # Every tensor has gaps in its tails, so only the middle tells.
        shares = np.cumsum(counts[order]) / counts.sum()
        low, high = np.searchsorted(shares, (0.02, 0.98))
        values = distinct.view(np.int8)[order].astype(int)
        if high - low >= _SPARSE_SHARE * (values[high] - values[low]) > 0:
            return None
    ranks = np.argsort(order).astype(np.uint8)[np.searchsorted(distinct, weights.patterns)]
    one_palette = np.array([(distinct.size - 1, 8, False), (0, 0, True)], FIELD)
    palette = distinct[order].tobytes()
    return Symbols(ranks.reshape(weights.values.shape), Form.PALETTE, one_palette, palette)


def _encode(symbols: Symbols, network: Network, settings: Settings) -> Encoded:
    rate, passes = settings.get("learning_rate"), settings.get("pretrained")
    ancillary = network.pack()
    rates = _LEARNING_RATES if rate is None or passes else (rate,)
    matrix, opening = _search(matrices(symbols), ancillary, rates)
    if passes:
        ancillary = _pretrain(matrix, opening, network, passes)
        opening = replace(opening, learning_rate=_PRETRAINED_RATE if rate is None else rate)
    writer = FieldWriter()
    writer.whole_bytes(_code(matrix, opening, ancillary)[0])
    symbols.write_value_section(writer)
    return Encoded(writer.getvalue(), ancillary)


def _pretrain(matrix: Matrix, opening: Opening, network: Network, passes: int) -> bytes:
    """Return ancillary data that holds the network after some passes over this very tensor."""
    ancillary = network.pack()
    for _ in range(passes):
        learned = _code(matrix, opening, ancillary)[1][: network.learned_words]
        upper_halves = ((learned + 0x8000) >> 16).astype("<u2")
        ancillary = replace(network, mode=Mode.PRETRAINED).pack() + upper_halves.tobytes()
        opening = replace(opening, learning_rate=_PRETRAINED_RATE)
    return ancillary


def _search(
    scans: list[Matrix], ancillary: bytes, rates: tuple[int, ...]
) -> tuple[Matrix, Opening]:
    """Choose the scan, then the fit, then the learning rate, each on a corner of the matrix."""
    sizes: dict[tuple[Matrix, int, int], int] = {}

    def size(matrix: Matrix, rate: int, fit: int) -> int:
        if (matrix, rate, fit) not in sizes:
            corner = matrix.corner()
            sizes[matrix, rate, fit] = len(_code(corner, corner.opening(rate, fit), ancillary)[0])
        return sizes[matrix, rate, fit]

    matrix = min(scans, key=lambda each: size(each, rates[0], _FITS[0]))
    fit = min(sorted(_FITS), key=lambda each: size(matrix, rates[0], each))
    rate = min(rates, key=lambda each: size(matrix, each, fit))
    return matrix, matrix.opening(rate, fit)


def _code(matrix: Matrix, opening: Opening, ancillary: bytes) -> tuple[bytes, Array]:
    """Return the opening with the coded bytes, and the workspace as it is left."""
    head = opening.pack()
    workspace = np.empty(Network.unpack(ancillary).workspace_bytes // 4 + 1, np.uint32)
    size = 2 * matrix.symbols.size + 16
    while True:
        out = np.empty(size, np.uint8)
        size = lib.tflpack_apc_encode(
            *(ffi.from_buffer("int8_t[]", matrix.symbols), matrix.symbols.size),
            *(ancillary, len(ancillary), head, len(head)),
            *(ffi.from_buffer("uint32_t[]", workspace), workspace.nbytes),
            *(ffi.from_buffer("uint8_t[]", out), out.size),
        )
        if size == 0:
            raise TflpackError("apc cannot have a network of these sizes. Use its defaults.")
        if size <= out.size:
            return head + out[:size].tobytes(), workspace
