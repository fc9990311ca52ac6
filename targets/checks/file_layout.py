"""Faults that lie in the file's bytes rather than in its graph. No decoder checks alignment."""

from collections.abc import Iterator

from flatbuffers.number_types import Int32Flags
from tflite.Buffer import Buffer as RawBuffer
from tflite.Model import Model as RawModel

from ...schema.containers import is_decode
from ...schema.encoding import DECODE_TYPES, HEADER_BYTES, LutHeader
from ...schema.graph import Model, Operator, Tensor, describe
from ...schema.layouts import member_numbers
from ...schema.tensor_types import TensorType
from .findings import Findings

_DOCUMENTED_ALIGNMENT = 16
_WORD = 4  # No 32-bit core needs more for a plain load, even of an 8-byte element.
_LUT_FAST_PATHS = {4: 8, 3: 4, 2: 4}  # What TFLM's int8 decoders load at once, by index width.
# Offsets into the field tables of a Buffer and an OperatorCode.
_DATA_FIELD, _BUILTIN_CODE_FIELD = 4, 10
_REWRITE = "`tflpack compress` and `decompress` write a sound layout."


def check_file_layout(data: bytes, model: Model, findings: Findings) -> None:
    """`model` is the graph read from `data`, so every offset is known to be in bounds."""
    raw = RawModel.GetRootAs(data, 0)
    needed = _alignments(model)
    tables = {t for op in _decodes(model) for t in op.inputs[1::2]}
    loose = 0
    for subgraph, index, tensor in model.tensors():
        if tensor.data is None:
            continue
        buffer = raw.Buffers(raw.Subgraphs(subgraph).Tensors(index).Buffer())
        where = describe(subgraph, index, tensor)
        if not buffer.DataLength():
            findings.problems.append(
                f"{where}: its values lie after the flatbuffer, where TFLM never looks. {_REWRITE}"
            )
            continue
        position = _position(buffer)
        if position % needed[tensor]:
            findings.problems.append(
                f"{where} starts at byte {position}, but needs {needed[tensor]}-byte alignment; "
                f"cores that trap on unaligned loads will fault. {_REWRITE}"
            )
        elif tensor in tables and position % _DOCUMENTED_ALIGNMENT:
            loose += 1
    if loose:
        findings.warnings.append(
            f"{loose} decode tables lack the 16-byte alignment that TFLM documents. {_REWRITE}"
        )
    findings.problems += _unplanned_calls(raw)


def buffer_positions(data: bytes) -> dict[bytes, int]:
    """Map the content of each buffer inside a sound file to where it starts."""
    raw = RawModel.GetRootAs(data, 0)
    buffers = (each for each in map(raw.Buffers, range(raw.BuffersLength())) if each.DataLength())
    return {buffer.DataAsNumpy().tobytes(): _position(buffer) for buffer in buffers}


def _position(buffer: RawBuffer) -> int:
    return int(buffer._tab.Vector(buffer._tab.Offset(_DATA_FIELD)))


def _unplanned_calls(raw: RawModel) -> Iterator[str]:
    """TFLM's memory planner reads only the newer of an operator's two code fields."""
    numbers = member_numbers("BuiltinOperator")
    for code in map(raw.OperatorCodes, range(raw.OperatorCodesLength())):
        newer = code._tab.GetSlot(_BUILTIN_CODE_FIELD, 0, Int32Flags)
        for kind in "IF", "WHILE":
            if code.DeprecatedBuiltinCode() == numbers[kind] > newer:
                yield (
                    f"{kind} has only its deprecated code, so TFLM lets the tensors of its "
                    f"subgraphs overwrite others. {_REWRITE}"
                )


def _decodes(model: Model) -> Iterator[Operator]:
    return (op for graph in model.subgraphs for op in graph.operators if is_decode(op))


def _alignments(model: Model) -> dict[Tensor, int]:
    needed = {}
    for _, _, tensor in model.tensors():
        table = tensor.value_table
        needed[tensor] = _lut_stream(tensor, table.index_bits) if table else _element(tensor)
    for operator in _decodes(model):
        pairs = zip(operator.inputs[::2], operator.inputs[1::2], operator.outputs, strict=False)
        for stream, table_tensor, output in pairs:
            if stream and table_tensor and len(header := table_tensor.data or b"") >= HEADER_BYTES:
                is_lut = header[0] == DECODE_TYPES["lut"]
                width = LutHeader.unpack(header).index_bits
                needed[stream] = max(
                    needed[stream], _lut_stream(output, width) if is_lut else _WORD
                )
                needed[table_tensor] = _element(output) if is_lut else _WORD
    for graph in model.subgraphs:
        for operator in graph.operators:
            if operator.name == "ethos-u":
                needed |= dict.fromkeys(filter(None, operator.inputs), _DOCUMENTED_ALIGNMENT)
    return needed


def _element(tensor: Tensor) -> int:
    return min(max((tensor.type.bits or 8) // 8, 1), _WORD)


def _lut_stream(output: Tensor, index_bits: int) -> int:
    """HiFi 5's general decoder loads 16 bits at a time."""
    return _LUT_FAST_PATHS.get(index_bits, 2) if output.type is TensorType.INT8 else 2
