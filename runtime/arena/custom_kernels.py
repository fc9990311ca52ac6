"""The arena needs of the custom operators that come with TFLM, and of our own."""

import struct

from flatbuffers import flexbuffers

from ...schema.containers import DECODE_OPERATOR, OWN_DECODE_OPERATOR, decode_outputs
from ...schema.direct_layers import DIRECT_OPERATOR, ordinary_layer
from ...schema.graph import Operator
from ...schema.tensor_types import TensorType
from ..decoders import job_channels
from .build import INT, Build, Size, align_up, element_bytes, scale_count
from .needs import Kernel, Needs, extent, malformed, operand

_DECODE_STATES: dict[str, Size] = {"lut": (36, 72), "huffman": (28, 56), "prune": (40, 80)}
_OWN_DECODE_OUTPUT: Size = (16, 24)
_DIRECT_LAYER: Size = (48, 64)
_RING: Size = (24, 40)


def _own_decode(operator: Operator, build: Build, needs: Needs) -> None:
    """Mirrors Prepare in targets/export/sources/tflpack_decode_op.cc."""
    outputs = decode_outputs(operator)
    needs.opened += operator.outputs
    needs.decoded += operator.outputs
    needs.prepare.append(build.sizeof(_OWN_DECODE_OUTPUT) * len(outputs))
    for tensor, encoded in outputs:
        channels = job_channels(encoded, tensor)
        if channels.zero_points.astype("int8").any():
            needs.prepare.append(channels.count)
    workspaces = [encoded.workspace_bytes for _, encoded in outputs]
    if any(workspaces):
        needs.scratch.append(max(workspaces))


def _direct_layer(operator: Operator, build: Build, needs: Needs) -> None:
    """Mirrors Prepare in targets/export/sources/tflpack_cer_layer_op.cc."""
    _, weights, _ = ordinary_layer(operator)
    needs.prepare += [build.sizeof(_DIRECT_LAYER), (INT + 1) * scale_count(weights)]


def _decode(operator: Operator, build: Build, needs: Needs) -> None:
    needs.opened += filter(None, [*operator.inputs, *operator.outputs])
    needs.decoded += operator.outputs
    needs.prepare.append(build.pointer * len(operator.outputs))
    for tensor, encoded in decode_outputs(operator):
        if encoded.codec not in _DECODE_STATES:
            raise malformed(f"it holds a {encoded.codec} stream")
        needs.prepare.append(build.sizeof(_DECODE_STATES[encoded.codec]))
        q, channels = tensor.quantization, scale_count(tensor)
        if encoded.codec == "prune" and q and channels > 1 and q.zero_point.any():
            needs.prepare.append(channels)


def _options(operator: Operator, *names: str) -> list[int]:
    try:
        options = flexbuffers.GetRoot(operator.custom_options).AsMap
        return [int(options[name].AsInt) for name in names]
    except (LookupError, OverflowError, TypeError, ValueError, struct.error):
        raise malformed(f"its custom options lack {' or '.join(names)}") from None


def _detection(operator: Operator, build: Build, needs: Needs) -> None:
    detections, classes = _options(operator, "max_detections", "num_classes")
    boxes, scores = extent(operand(operator, 0), 1), operand(operator, 1)
    column = 4 * boxes
    needs.scratch += [boxes, 4 * column, 4 * extent(scores, 1) * extent(scores, 2)]
    columns = (1, 1, detections, detections, 1, detections)
    columns_by_options = (max(classes, detections), min(boxes, detections))
    needs.scratch += [column * count for count in (*columns, *columns_by_options)]


def _ethos_u(operator: Operator, build: Build, needs: Needs) -> None:
    tensors = len(operator.inputs) + len(operator.outputs)
    needs.scratch += [8 * tensors, build.pointer * tensors]


def _ring_bytes(build: Build, samples: int) -> int:
    return build.sizeof(_RING) + 4 * samples


def _ring_per_row(operator: Operator, build: Build, needs: Needs, samples: int) -> None:
    source = operand(operator, 0)
    rows = source.count // max(extent(source, -1), 1)
    needs.prepare += [build.pointer * rows] * 2 + [rows * align_up(_ring_bytes(build, samples))]


def _delay(operator: Operator, build: Build, needs: Needs) -> None:
    (delay,) = _options(operator, "delay_length")
    _ring_per_row(operator, build, needs, extent(operand(operator, 0), -1) + delay)


def _framer(operator: Operator, build: Build, needs: Needs) -> None:
    size, step = _options(operator, "frame_size", "frame_step")
    _ring_per_row(operator, build, needs, align_up(size, max(step, 1)))


def _stacker(operator: Operator, build: Build, needs: Needs) -> None:
    channels, left, right = _options(
        operator, "num_channels", "stacker_left_context", "stacker_right_context"
    )
    needs.init.append(_ring_bytes(build, channels * (left + 1 + right)))


def _overlap_add(operator: Operator, build: Build, needs: Needs) -> None:
    source = operand(operator, 0)
    frame = extent(source, -1)
    rows = source.count // max(frame * extent(source, -2), 1)
    needs.prepare += [build.pointer * rows, rows * align_up(frame * element_bytes(source))]


def _fft(operator: Operator, build: Build, needs: Needs) -> None:
    length, element_type = _options(operator, "fft_length", "T")
    element = 2 if element_type == TensorType.INT16 else 4
    half = length // 2
    # KISS FFT's real and complex plans, with 64 factors, then twiddles and a work area.
    plans = 3 * build.pointer + INT * (2 + 64)
    if operator.name == "SignalRfft":
        needs.scratch.append(length * element)
    elif element_type == TensorType.FLOAT32:
        plans += 2 * build.pointer  # The inverse also keeps its length and a pointer.
    needs.init.append(plans + 2 * element * (half + half * 3 // 2))


def _filter_bank(operator: Operator, build: Build, needs: Needs) -> None:
    (channels,) = _options(operator, "num_channels")
    needs.init.append(8 * (channels + 1))


def _spectral_subtraction(operator: Operator, build: Build, needs: Needs) -> None:
    (channels,) = _options(operator, "num_channels")
    needs.init.append(4 * channels)


CUSTOM_KERNELS = {
    DECODE_OPERATOR: Kernel(rule=_decode),
    OWN_DECODE_OPERATOR: Kernel(rule=_own_decode),
    DIRECT_OPERATOR: Kernel(0, 0, "01o", _direct_layer),
    "CIRCULAR_BUFFER": Kernel(0, 8, "0o"),
    "TFLite_Detection_PostProcess": Kernel(0, 112, "012", _detection),
    "ethos-u": Kernel(0, 12, "0", _ethos_u),
    "SignalDelay": Kernel(0, (20, 32), "0o", _delay),
    "SignalEnergy": Kernel(0, 8, "0o"),
    "SignalFftAutoScale": Kernel(0, 0, "0o"),
    "SignalFilterBank": Kernel(0, (36, 64), "012345o", _filter_bank),
    "SignalFilterBankLog": Kernel(0, 8, "0o"),
    "SignalFilterBankSpectralSubtraction": Kernel(0, (44, 56), "0o", _spectral_subtraction),
    "SignalFilterBankSquareRoot": Kernel(0, 0, "01o"),
    "SignalFramer": Kernel(0, (28, 40), "0o", _framer),
    "SignalIrfft": Kernel(0, (24, 32), "0o", _fft),
    "SignalOverlapAdd": Kernel(0, (24, 32), "0o", _overlap_add),
    "SignalPCAN": Kernel(0, 4, "012o"),
    "SignalRfft": Kernel(0, (32, 48), "0o", _fft),
    "SignalStacker": Kernel(0, (36, 56), "0o", _stacker),
    "SignalWindow": Kernel(0, 8, "01o"),
}
