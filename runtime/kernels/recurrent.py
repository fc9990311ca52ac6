"""LSTM and SVDF. They take their samples as one stream, and update their state inputs in place."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ...schema.graph import Tensor
from ...schema.tensor_types import Array
from ._native import ffi, lib
from .fixed_point import Multiplier, clamp
from .node import (
    FLOAT32,
    INT8,
    INT16,
    INT32,
    INT64,
    Builder,
    Kernel,
    Node,
    limits,
    miscomputed,
    refused,
    require,
    scale,
    scales,
    symmetric_if_int16,
    zero_point,
)
from .sigmoid import logistic16, tanh16
from .unary import float_logistic, float_tanh
from .vectorized import Struct, float_convolution
from .window import Window

# Positions among an LSTM's inputs. Each range has the input, forget, cell and output gates.
_WEIGHTS, _RECURRENT, _BIASES, _HIDDEN, _CELL = range(1, 5), range(5, 9), range(12, 16), 18, 19
_UNSUPPORTED = (9, 10, 11, 16, 17, 20, 21, 22, 23)
_TANH = 4
_GATE_SCALE, _ACTIVATED_SCALE = 2.0**-12, 2.0**-15

# Takes [steps, depth] with the hidden and cell state, and returns [steps, units].
_Sequence = Callable[[Array, Array, Array], Array]


def _state(node: Node, position: int, count: int) -> Tensor:
    tensor = node.input(position)
    require(tensor.is_variable, f"input {position} is not a variable")
    require(tensor.count == count, f"input {position} has {tensor.count} values, not {count}")
    return tensor


def _product(weights: Array) -> Callable[[Array], Array]:
    """Return the product of rows with [channels, depth] weights; exact, or in TFLM's order."""
    if weights.dtype == np.float32:
        convolve = float_convolution(Window(), weights[:, None, None])
        return lambda rows: convolve(rows)[:, 0, 0]
    matrix = weights.T.astype(np.float64)
    return lambda rows: (rows.astype(np.float64) @ matrix).astype(np.int64)


def _lstm(node: Node) -> Kernel:
    operator, source, output = node.operator, node.input(0), node.output
    if (
        len(operator.inputs) != 24
        or any(map(operator.input, _UNSUPPORTED))
        or not operator.input(1)
    ):
        raise refused("it has peepholes, a projection, layer normalization or no input gate")
    if node.option("fused_activation_function") != _TANH:
        raise miscomputed("its activation is not tanh")
    shape, units = node.shaped(0, 3), node.shaped(1, 2)[0]
    time_major = node.option("time_major")
    batch = shape[1 if time_major else 0]
    hidden, cell = _state(node, _HIDDEN, batch * units), _state(node, _CELL, batch * units)
    for gate in zip(_WEIGHTS, _RECURRENT, _BIASES, strict=True):
        tensors = [node.input(position) for position in gate]
        node.signature(
            [source, *tensors, hidden, cell, output],
            (FLOAT32,) * 7,
            (INT8, INT8, INT8, INT32, INT8, INT16, INT8),
            (INT16, INT8, INT8, INT64, INT16, INT16, INT16),
        )
        found = [tensor.shape for tensor in tensors]
        require(
            found == [(units, shape[2]), (units, units), (units,)], f"a gate has shapes {found}"
        )
    node.produces((*shape[:2], units))
    sequence = _float_lstm(node) if source.type is FLOAT32 else _integer_lstm(node, units)

    def run(x: Array, *others: Array) -> Array:
        hidden, cell = (others[at - 1].reshape(batch, units) for at in (_HIDDEN, _CELL))
        result = np.empty((*x.shape[:3], units), x.dtype)
        for lane in range(batch):
            index = np.s_[:, :, lane] if time_major else np.s_[:, lane]
            steps = sequence(x[index].reshape(-1, shape[2]), hidden[lane], cell[lane])
            result[index] = steps.reshape(len(x), -1, units)
        return result

    return run


def _float_lstm(node: Node) -> _Sequence:
    weights, recurrent, bias = (
        np.concatenate([node.values(at) for at in part]) for part in (_WEIGHTS, _RECURRENT, _BIASES)
    )
    from_input, from_hidden = _product(weights), _product(recurrent)
    limit = np.float32(node.option("cell_clip") if node.option("cell_clip") > 0 else np.inf)

    def sequence(rows: Array, hidden: Array, cell: Array) -> Array:
        result = np.empty((len(rows), len(hidden)), np.float32)
        for step, share in enumerate(from_input(rows) + bias):
            gates = (share + from_hidden(hidden)).reshape(4, -1)
            admit, keep, _, emit = float_logistic(gates)
            cell[:] = clamp(keep * cell + admit * float_tanh(gates[2]), -limit, limit)
            result[step] = hidden[:] = float_tanh(cell) * emit
        return result

    return sequence


@cache
def _curve(function: Callable[..., Array], power: int) -> Array:
    """Tabulate a curve for int16 inputs with a scale of 2^power."""
    every, shift = np.arange(1 << 16).astype(np.int16).astype(np.int64), power + 12
    return function(every, 3 << max(shift, 0), max(-shift, 0)).astype(np.int16)


def _integer_lstm(node: Node, units: int) -> _Sequence:
    source, hidden, cell = node.input(0), node.input(_HIDDEN), node.input(_CELL)
    wide = source.type is INT16
    symmetric_if_int16(source, hidden)
    if any(scales(node.input(at)).size > 1 for at in (*_WEIGHTS, *_RECURRENT)):
        raise refused("its weights have a scale for each channel")
    factors = {
        at: Multiplier(
            scale(source if at in _WEIGHTS else hidden) * scale(node.input(at)) / _GATE_SCALE
        )
        for at in (*_WEIGHTS, *_RECURRENT)
    }
    for factor in factors.values() if wide else ():
        factor.check_wide()
    weights, recurrent = (
        np.concatenate(
            [node.values(at).astype(np.int16) - zero_point(node.input(at)) for at in part]
        )
        for part in (_WEIGHTS, _RECURRENT)
    )
    bias = np.concatenate([node.values(at) for at in _BIASES])
    cell_scale, clip = scale(cell), node.option("cell_clip")
    power = round(math.log2(cell_scale))
    require(-30 <= power <= 0, f"its cell state has scale {cell_scale:.3g}")
    limit = int(min(clip / cell_scale, 32767)) if clip > 0 else None

    def parts(factor: Multiplier) -> list[int]:
        return [int(factor.mantissa), int(factor.shift)]

    sigmoid = _curve(logistic16, -12)
    lstm = Struct(
        "tflpack_lstm",
        units=units,
        wide=wide,
        weights=recurrent,
        recurrent=[parts(factors[at]) for at in _RECURRENT],
        forget=parts(Multiplier(_ACTIVATED_SCALE)),
        update=parts(Multiplier(_ACTIVATED_SCALE**2 / cell_scale)),
        output=parts(Multiplier(_ACTIVATED_SCALE**2 / scale(hidden))),
        activation=[sigmoid, sigmoid, _curve(tanh16, -12), sigmoid],
        cell_tanh=_curve(tanh16, power),
        cell_low=-32768 if limit is None else -limit,
        cell_high=32767 if limit is None else limit,
        hidden_zero=zero_point(hidden),
        hidden_low=limits(hidden)[0],
        hidden_high=limits(hidden)[1],
    )
    from_input, zero = _product(weights), zero_point(source)

    def sequence(rows: Array, hidden: Array, cell: Array) -> Array:
        sums = (from_input(rows.astype(np.int32) - zero) + bias).reshape(len(rows), 4, units)
        gates = np.empty(sums.shape, np.int16)
        for gate, at in enumerate(_WEIGHTS):
            scaled = factors[at].wide(sums[:, gate]) if wide else factors[at](sums[:, gate])
            gates[:, gate] = clamp(scaled, -32768, 32767)
        state, result = np.array([hidden, cell], np.int16), np.empty((len(rows), units), np.int16)
        first, *rest = (ffi.from_buffer("int16_t[]", each) for each in (gates, *state, result))
        lib.tflpack_run_lstm(lstm.pointer, first, len(rows), *rest)
        hidden[:], cell[:] = state
        return result

    return sequence


def _svdf(node: Node) -> Kernel:
    source, features, timing, output = node.input(0), node.input(1), node.input(2), node.output
    (batch, depth), (filters, memory) = node.shaped(0, 2), node.shaped(2, 2)
    rank, given_bias = node.option("rank"), node.operator.input(3)
    require(rank > 0 and filters % rank == 0, f"rank {rank} does not divide its {filters} filters")
    require(features.shape == (filters, depth), f"its features have shape {list(features.shape)}")
    state, units = _state(node, 4, batch * filters * memory), filters // rank
    node.signature(
        [source, features, timing, state, output],
        (FLOAT32,) * 5,
        (INT8,) * 5,
        (INT8, INT8, INT16, INT16, INT8),
    )
    node.produces((batch, units))
    is_float = source.type is FLOAT32
    dtype: Any = np.float32 if is_float else np.int64
    bias = np.zeros(units, dtype)
    if given_bias or not is_float:
        node.typed([node.input(3)], FLOAT32 if is_float else INT32)
        require(node.input(3).count == units, f"it lacks a bias for each of {units} units")
        bias = node.values(3).ravel().astype(dtype)
    remember, finish = (_float_svdf if is_float else _integer_svdf)(node, _product(node.values(1)))
    weights, zero = node.values(2).astype(dtype), 0 if is_float else zero_point(state)

    def run(x: Array, *others: Array) -> Any:
        kept = others[3].reshape(batch, filters, memory)
        fresh = remember(x.reshape(-1, depth)).astype(kept.dtype).reshape(-1, batch, filters)
        history = np.concatenate([kept.transpose(2, 0, 1)[1:], fresh])
        kept[...] = history[-memory:].transpose(1, 2, 0)
        history = history.astype(dtype) - zero
        sums = sum(history[age : age + len(x)] * weights[:, age] for age in range(memory))
        by_rank = np.moveaxis(np.reshape(sums, (-1, units, rank)), 2, 0)
        return finish(sum(by_rank, bias))

    return run


def _float_svdf(node: Node, product: Kernel) -> tuple[Kernel, Kernel]:
    if node.option("fused_activation_function") == _TANH:
        return product, float_tanh
    low, high = node.clamp_range()
    return product, lambda sums: clamp(sums, low, high)


def _integer_svdf(node: Node, product: Kernel) -> tuple[Kernel, Kernel]:
    """TFLM ignores the fused activation here, and lets the state wrap around."""
    source, features, timing, _, state = (node.input(position) for position in range(5))
    to_state = Multiplier(scale(source) * scale(features) / scale(state))
    to_output = Multiplier(scale(state) * scale(timing) / scale(node.output))
    zero, state_zero, offset = zero_point(source), zero_point(state), zero_point(node.output)
    bounds = limits(state)
    return (
        lambda x: clamp(to_state(product(x.astype(np.int32) - zero)), *bounds) + state_zero,
        lambda sums: clamp(to_output(sums) + offset, -128, 127).astype(np.int8),
    )


BUILDERS: dict[str, Builder] = {"SVDF": _svdf, "UNIDIRECTIONAL_SEQUENCE_LSTM": _lstm}
