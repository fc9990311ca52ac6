"""Lays out weights and offset tables for the C kernels, and calls them.

The C code checks no bounds. Every size that it gets is worked out here from real arrays.
"""

import os
from functools import cache
from typing import Any

import numpy as np

from ...schema.errors import unknown_name
from ...schema.tensor_types import Array
from ..aligned import aligned_bytes
from ._native import ffi, lib
from .fixed_point import Multiplier
from .node import Kernel
from .window import Window

_PASS_PIXELS = 128  # Small images are convolved several at a time, to fill the tiles.
_PASS_BYTES = 1 << 17
_CACHE_LINE = 64


@cache
def instruction_sets() -> dict[str, Any]:
    """Return those that this processor has by name, fastest first."""
    found: dict[str, Any] = {}
    while each := lib.tflpack_instruction_set_at(len(found)):
        found[ffi.string(each.name).decode()] = each
    return found


def instruction_set() -> Any:
    available = instruction_sets()
    name = os.environ.get("TFLPACK_CPU") or next(iter(available))
    if name not in available:
        raise unknown_name("TFLPACK_CPU", name, available)
    return available[name]


class Struct:
    """A C structure that keeps alive the arrays that it points at."""

    def __init__(self, name: str, **fields: Any) -> None:
        self._arrays: list[Array] = []
        self.pointer = ffi.new(f"{name} *", self._converted(fields))

    def _converted(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {name: self._converted(each) for name, each in value.items()}
        if isinstance(value, list):
            return [self._converted(each) for each in value]
        if not isinstance(value, np.ndarray):
            return value
        copy = aligned_bytes(value.nbytes, _CACHE_LINE).view(value.dtype).reshape(value.shape)
        copy[...] = value
        self._arrays.append(copy)
        return ffi.cast("void *", ffi.from_buffer(copy))


def _bytes(array: Array) -> Any:
    return ffi.from_buffer("int8_t[]", np.ascontiguousarray(array))


def _filled(array: Array, multiple: int, dtype: Any, axis: int = 0) -> Array:
    """Extend an axis with zeros to a multiple of some length."""
    shape = list(array.shape)
    shape[axis] += -shape[axis] % multiple
    result = np.zeros(shape, dtype)
    result[tuple(map(slice, array.shape))] = array
    return result


def _by_vector(weights: Array, lanes: int, dtype: Any) -> Array:
    """[channel, tap, ...] to [vector, tap, lane, ...]."""
    return _filled(weights, lanes, dtype).reshape(-1, lanes, *weights.shape[1:]).swapaxes(1, 2)


def _scaling(
    mantissa: Array, shift: Array, channels: int, zero_point: int, bounds: tuple[int, int]
) -> dict[str, Any]:
    parts = {"multiplier": mantissa, "left": np.maximum(shift, 0), "right": np.maximum(-shift, 0)}
    length = channels + instruction_set().lanes
    fields = {
        name: np.tile(part.astype(np.int32), length // part.size + 1)
        for name, part in parts.items()
    }
    return {**fields, "zero_point": zero_point, "low": bounds[0], "high": bounds[1]}


def convolution(
    window: Window,
    weights: Array,
    bias: Array,
    multiplier: Multiplier,
    zero_points: tuple[int, int],
    bounds: tuple[int, int],
) -> Kernel:
    """Return a kernel from int8 images to [images, pixels * channels].

    Weights are [channel, y, x, input channel], or [channel, y, x] for a depthwise convolution.
    """
    cpu = instruction_set()
    depthwise, channels = weights.ndim == 3, len(weights)
    depth = channels if depthwise else weights.shape[3]
    # The kernels multiply by input + 128, where TFLM has input - zero point.
    bias = bias - (128 + zero_points[0]) * weights.reshape(channels, -1).sum(1, dtype=np.int64)
    pixels, taps = window.offsets(depth)
    if depthwise:
        weights = weights.reshape(channels, -1)
        if channels % cpu.lanes and window.stride[1] == 1:
            # Take each row as one pixel of many channels, so that no lane is idle.
            width = window.output[1]
            pixels, weights, bias = pixels[:, 0], np.tile(weights, (width, 1)), np.tile(bias, width)
            channels *= width
        packed = _by_vector(weights, cpu.lanes, np.int32)
    else:
        if window.dilation[1] == 1:  # A row of the filter reads adjacent values.
            taps = taps[:, 0]
        runs = _filled(weights.reshape(channels, taps.size, -1), cpu.group, np.int8, axis=2)
        taps = taps.reshape(-1, 1) + np.arange(0, runs.shape[2], cpu.group)
        groups = runs.reshape(channels, -1, cpu.group)
        packed = _by_vector(groups, cpu.lanes, f"i{cpu.element_bytes}")

    rows, row_length = window.input[0], window.input[1] * depth
    pitch = window.padded[1] * depth
    spacing = window.padded[0] * pitch
    per_pass = max(1, min(_PASS_PIXELS // pixels.size, _PASS_BYTES // spacing))
    all_pixels = (np.arange(per_pass)[:, None] * spacing + pixels.ravel()).ravel()
    reach = int(all_pixels.max() + taps.max()) + (channels if depthwise else 0) + cpu.lanes
    length = max(per_pass * spacing, reach)
    job = Struct(
        "tflpack_convolution",
        rows=rows,
        row_length=row_length,
        origin=window.before[0] * pitch + window.before[1] * depth,
        pitch=pitch,
        spacing=spacing,
        images_per_pass=per_pass,
        workspace_length=length,
        border=zero_points[0],
        pixel_count=pixels.size,
        tap_count=taps.size,
        channels=channels,
        pixels=np.append(all_pixels, [0] * cpu.tile).astype(np.int32),
        taps=taps.astype(np.int32),
        weights=packed,
        bias=_filled(bias, cpu.lanes, np.int32),
        scaling=_scaling(multiplier.mantissa, multiplier.shift, channels, zero_points[1], bounds),
    )
    function = cpu.convolve_depthwise if depthwise else cpu.convolve
    workspace_bytes, output_length = length * cpu.element_bytes, pixels.size * channels

    def run(images: Array) -> Array:
        count = images.size // (rows * row_length)
        output = np.empty((count, output_length), np.int8)
        workspace = _bytes(aligned_bytes(workspace_bytes, _CACHE_LINE))
        function(job.pointer, _bytes(images), count, workspace, _bytes(output))
        return output

    return run


def float_convolution(window: Window, weights: Array) -> Kernel:
    """Return a kernel from float32 images to sums of products, added up in TFLM's order."""
    cpu = instruction_set()
    channels, depth = len(weights), weights.shape[3]
    pixels, taps = window.offsets(depth)
    taps = (taps.reshape(-1, 1) + np.arange(depth)).astype(np.int32)
    packed = np.ascontiguousarray(_by_vector(weights.reshape(channels, -1), cpu.lanes, np.float32))
    spacing = window.padded[0] * window.padded[1] * depth
    per_pass = max(1, _PASS_BYTES // (4 * spacing))
    all_pixels = (np.arange(per_pass)[:, None] * spacing + pixels.ravel()).astype(np.int32)

    def run(images: Array) -> Array:
        padded = window.pad(images.reshape(-1, *window.input, depth), 0)
        padded = np.require(padded, np.float32, ["C", "A"])
        output = np.empty((len(padded), *window.output, channels), np.float32)
        for start in range(0, len(padded), per_pass):
            part = padded[start : start + per_pass]
            cpu.convolve_float(
                ffi.from_buffer("float[]", part),
                ffi.from_buffer("int32_t[]", all_pixels),
                len(part) * pixels.size,
                ffi.from_buffer("int32_t[]", taps),
                taps.size,
                ffi.from_buffer("float[]", packed),
                channels,
                ffi.from_buffer("float[]", output[start:]),
            )
        return output

    return run


def addition(
    zero_points: tuple[int, int, int],
    second: Multiplier,
    total: Multiplier,
    bounds: tuple[int, int],
) -> Kernel:
    """Return an int8 ADD whose first input has the larger scale, and so a factor of just 1/2."""
    cpu = instruction_set()
    unbounded = (-1 << 30, 1 << 30)
    second_scaling, total_scaling = (
        Struct("tflpack_scaling", **_scaling(by.mantissa, by.shift, 1, zero, limits))
        for by, zero, limits in [
            (second, zero_points[1], unbounded),
            (total, zero_points[2], bounds),
        ]
    )

    def run(a: Array, b: Array) -> Array:
        if a.shape != b.shape:
            a, b = np.broadcast_arrays(a, b)
        output = np.empty(a.shape, np.int8)
        scalings = second_scaling.pointer, total_scaling.pointer
        cpu.add(_bytes(a), zero_points[0], _bytes(b), *scalings, output.size, _bytes(output))
        return output

    return run


def sum_rows(blocks: Array) -> Array:
    """Sum [blocks, rows, length] integers over their rows."""
    if blocks.dtype != np.int8:
        return np.asarray(blocks.sum(1, dtype=np.int64))
    sums = np.empty(blocks.shape[::2], np.int32)
    instruction_set().sum_rows(_bytes(blocks), *blocks.shape, ffi.from_buffer("int32_t[]", sums))
    return sums.astype(np.int64)
