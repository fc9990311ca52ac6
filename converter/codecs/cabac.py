"""DeepCABAC, the adaptive binary arithmetic coder of the NNR working draft.

It stores no tables and follows statistics that drift, so it beats static codes on a few
tensors. It is slow to decode: several binary decisions for each value.
A stream is the draft's INT32 payload, or its FLOAT32 payload for floats that are whole multiples
of a step. See docs/formats/cabac.md.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...runtime.decoders.cabac import workspace_bytes
from ...schema.encoding import Encoded, header
from ...schema.errors import TflpackError
from ...schema.nnr.bits import to_unsigned
from ...schema.nnr.quantizer import DENSITIES, QP_OCTAVE_BITS
from ...schema.tensor_types import Array
from ._native import ffi, lib
from .grid import find_grid
from .weights import Settings, Weights

# These are tried first, and then all that lie between the neighbours of the best.
_FIRST_TRIED = (*range(1, 13), 14, 16, 19, 22, 26, 31, 37, 44, 52, 63, 80, 100, 128, 180, 255)
# Each unary flag takes time to decode, so a longer length must save this share to be chosen.
_WORTHWHILE = 1 / 4096
_STATES = range(8)
_SAMPLE_RUNS, _SAMPLE_RUN_LENGTH = 16, 2048


def encode(weights: Weights, settings: Settings) -> Encoded:
    if weights.values.dtype.kind != "f":
        return _encoded(as_int32(weights.values), settings)
    # The lowest density that will do leaves the most room below float32's precision.
    grids = filter(None, (find_grid(weights.values, density) for density in DENSITIES))
    grid = max(grids, key=lambda each: each[1].step, default=None)
    if grid is None:
        raise TflpackError(
            "cabac holds floats only if they are whole multiples of one step. Quantize them "
            "with --qp, or use another codec."
        )
    steps, quantizer = grid
    qp_bits = QP_OCTAVE_BITS + quantizer.density
    lead = to_unsigned(quantizer.qp, qp_bits, "qp") << 1
    candidates = [_encoded(steps, settings, qp_bits, lead)]
    # A piece of a split layer starts in whichever state the piece before it ended in.
    for state in _STATES:
        with suppress(TflpackError):
            candidates.append(_encoded(steps, settings, qp_bits, lead | 1, state))
            break
    return min(candidates, key=lambda each: len(each.stream))


def _encoded(
    values: Array, settings: Settings, qp_bits: int = 0, lead: int = 0, state: int = 0
) -> Encoded:
    length = settings.get("unary_length") or best_unary_length(values, bool(lead & 1))
    ancillary = header("cabac", length, qp_bits, state, workspace_bytes=workspace_bytes(length))
    return Encoded(encode_payload(values, length, qp_bits + 1, lead, state), ancillary)


def settings_of(encoded: Encoded) -> Settings:
    return {"unary_length": encoded.ancillary[5]}


def as_int32(values: Array) -> Array:
    """Return integers flat, in the only type that DeepCABAC codes."""
    narrow = np.ascontiguousarray(values, np.int32).reshape(-1)
    if not np.can_cast(values.dtype, np.int32) and (narrow != values.reshape(-1)).any():
        raise TflpackError("cabac holds only values that fit in 32 bits. Use another codec.")
    return narrow


def best_unary_length(values: Array, dependent: bool = False) -> int:
    """Choose by estimated size. A long tensor is judged by evenly spaced runs of it."""
    levels = values - values // 2 if dependent else values  # It codes about half of each value.
    if levels.size > _SAMPLE_RUNS * _SAMPLE_RUN_LENGTH:
        parts = np.array_split(levels, _SAMPLE_RUNS)
        levels = np.concatenate([part[:_SAMPLE_RUN_LENGTH] for part in parts])
    at = _cheapest(levels, _FIRST_TRIED)
    around = _FIRST_TRIED[max(at - 1, 0) : at + 2]
    nearby = range(around[0], around[-1] + 1)
    return _FIRST_TRIED[at] if len(nearby) == len(around) else nearby[_cheapest(levels, nearby)]


def _cheapest(levels: Array, unary_lengths: Sequence[int]) -> int:
    costs = np.empty(len(unary_lengths), np.uint64)
    lib.tflpack_cabac_costs(
        ffi.from_buffer("int32_t[]", levels),
        levels.size,
        list(unary_lengths),
        len(unary_lengths),
        ffi.from_buffer("uint64_t[]", costs),
    )
    return int(np.argmax(costs <= costs.min() * (1 + _WORTHWHILE)))


def encode_payload(
    values: Array, unary_length: int, lead_bits: int, lead: int = 0, state: int = 0
) -> bytes:
    """Code flat int32 `values` after `lead_bits` bypass bins, the last of which is dq_flag.

    With dq_flag set, `values` are the reconstructed integers rather than the coded levels.
    """
    if not 1 <= unary_length <= _FIRST_TRIED[-1]:
        raise TflpackError(f"a unary length of {unary_length} is not possible. Use 1 to 255.")
    source = ffi.from_buffer("int32_t[]", values)
    size = 2 * values.size + 16
    while True:
        payload = bytearray(size)
        target = ffi.from_buffer("uint8_t[]", payload)
        size = lib.tflpack_cabac_encode(
            source, values.size, unary_length, state, lead_bits, lead, target, len(payload)
        )
        if size == 0:
            raise TflpackError("dependent quantization cannot give these values. Clear dq_flag.")
        if size <= len(payload):
            return bytes(payload[:size])
