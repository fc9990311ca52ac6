"""The draft's annex B: an ONNX model in a bitstream, and data units in an ONNX model."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...schema.errors import TflpackError
from ...schema.nnr.bits import damaged
from ...schema.nnr.reader import read_first_unit
from ...schema.nnr.units import Data, QuantizationData, StorageFormat, Topology, Unit, documents
from ...schema.nnr.writer import write_unit
from ...schema.tensor_types import Array
from ..extras import import_extra
from .tensors import EMBEDDED_PARAMETERS, Contents, TensorDecoder, TensorEncoder, joined_values

NNR_DATA_TYPE = 15938  # The draft names ISO_IEC_15938_17, but gives it no number.

_CHECKSUM_KEY = "tflpack.nnr.v1.crc32"
_WEIGHTS_INPUTS = {
    **dict.fromkeys(("Conv", "ConvTranspose"), slice(1, 2)),
    **dict.fromkeys(("Gemm", "MatMul"), slice(0, 2)),
    **dict.fromkeys(("GRU", "LSTM", "RNN"), slice(1, 3)),
}
# The numbers that TensorProto gives to the types that some payload holds.
_DTYPES = {1: "<f4", 2: "u1", 3: "i1", 4: "<u2", 5: "<i2", 6: "<i4", 7: "<i8", 12: "<u4", 13: "<u8"}
_FLOAT = 1
_VALUE_FIELDS = ("raw_data", "float_data", "int32_data", "int64_data", "uint64_data")


def read(file: bytes, folder: Path | None) -> tuple[Any, list[Path]]:
    """Return the model with its external data taken in from `folder`, and that data's files."""
    onnx = import_extra("onnx")
    with _refusals():
        model = onnx.load_model_from_string(file)
        if folder is not None:
            entries = (entry for t in model.graph.initializer for entry in t.external_data)
            others = sorted({folder / e.value for e in entries if e.key == "location"})
            onnx.load_external_data_for_model(model, str(folder))
            return model, [path for path in others if path.is_file()]
    if any(tensor.external_data for tensor in model.graph.initializer):
        raise TflpackError("its tensors lie in other files. Give its path rather than its bytes.")
    return model, []


def pack(model: Any, encoder: TensorEncoder) -> Contents:
    tensors, checked = {}, {}
    for tensor, values in _initializers(model, encoder):
        if units := encoder.units(tensor.name, values):
            tensors[tensor.name], checked[tensor.name] = units, values.tobytes()
            _clear_values(tensor)
    annotations = type(model.graph)(quantization_annotation=model.graph.quantization_annotation)
    model.graph.ClearField("quantization_annotation")
    head: list[Unit] = [Topology.of(StorageFormat.ONNX, _serialized(model))]
    if content := _serialized(annotations):
        head.append(QuantizationData.of(StorageFormat.ONNX, content))
    layers = [list(node.input) for node in model.graph.node]
    return Contents(head, tensors, layers, joined_values(checked))


def unpack(topology: bytes, units: Sequence[Unit]) -> tuple[bytes, bytes]:
    """Return the file, and what it is checked by."""
    onnx, decoder, checked = import_extra("onnx"), TensorDecoder(units), {}
    annotations = documents(units, QuantizationData, StorageFormat.ONNX)
    with _refusals():
        model = onnx.load_model_from_string(topology)
        for content in annotations:
            model.graph.MergeFromString(content)
    for tensor in model.graph.initializer:
        if tensor.name in decoder and tensor.data_type in _DTYPES:
            values = decoder.values(tensor.name, tuple(tensor.dims), tensor.data_type == _FLOAT)
            _clear_values(tensor)
            checked[tensor.name] = values.astype(_DTYPES[tensor.data_type]).tobytes()
            tensor.raw_data = checked[tensor.name]
    return _checked_file(model), joined_values(checked)


def embed(model: Any, encoder: TensorEncoder) -> tuple[bytes, int]:
    """Return the file with a data unit in each float tensor that gains, and how many do."""
    checked = {}
    for tensor, values in _initializers(model, encoder):
        unit = encoder.uniform_unit(tensor.name, values) if tensor.data_type == _FLOAT else None
        if unit and len(stored := write_unit(replace(unit, dimensions=None))) < values.nbytes:
            _clear_values(tensor)
            tensor.data_type, tensor.raw_data = NNR_DATA_TYPE, stored
            checked[tensor.name] = values.tobytes()
    if not checked:
        raise TflpackError(
            "inside ONNX, NNR holds only float weights that are multiples of a step, and it has "
            "none large enough to gain. Add --qp N, or leave --embed out."
        )
    model.metadata_props.add(key=_CHECKSUM_KEY, value=_checksum(checked))
    return _serialized(model), len(checked)


def extract(model: Any) -> tuple[bytes, bool]:
    """Undo `embed`. Return the file, and whether it had a checksum."""
    checked = {}
    for tensor, unit in _embedded(model):
        decoder = TensorDecoder([replace(unit, ref_ids=(tensor.name,))], EMBEDDED_PARAMETERS)
        checked[tensor.name] = decoder.values(tensor.name, tuple(tensor.dims), True).tobytes()
        tensor.data_type, tensor.raw_data = _FLOAT, checked[tensor.name]
    entries = [entry for entry in model.metadata_props if entry.key == _CHECKSUM_KEY]
    for entry in entries:
        if entry.value != _checksum(checked):
            raise damaged("the decoded weights do not match their checksum")
        model.metadata_props.remove(entry)
    return _checked_file(model), bool(entries)


def embedded_units(model: Any) -> bytes:
    return b"".join(write_unit(unit) for _, unit in _embedded(model))


def _embedded(model: Any) -> Iterator[tuple[Any, Data]]:
    tensors = [each for each in model.graph.initializer if each.data_type == NNR_DATA_TYPE]
    if not tensors:
        raise TflpackError("no tensor of it is NNR-coded. `tflpack nnr encode --embed` does that.")
    for tensor in tensors:
        # External data may give an offset and no length, and other units then follow.
        if not isinstance(unit := read_first_unit(tensor.raw_data), Data) or unit.part:
            raise damaged(f"tensor {tensor.name} does not hold a whole data unit")
        yield tensor, unit


def _initializers(model: Any, encoder: TensorEncoder) -> Iterator[tuple[Any, Array]]:
    """Yield the main graph's initializers that a payload may hold, weights changed as asked."""
    if any(tensor.data_type == NNR_DATA_TYPE for tensor in model.graph.initializer):
        raise TflpackError("it holds NNR-coded tensors already. Run `tflpack nnr decode` first.")
    _checked_file(model)
    to_array = import_extra("onnx").numpy_helper.to_array
    weights = {
        name
        for node in model.graph.node
        for name in node.input[_WEIGHTS_INPUTS.get(node.op_type, slice(0))]
    }
    for tensor in model.graph.initializer:
        if tensor.data_type not in _DTYPES or "\0" in tensor.name:
            continue
        with _refusals():
            given = np.asarray(to_array(tensor), _DTYPES[tensor.data_type])
        values = encoder.approximate(tensor.name, given) if tensor.name in weights else given
        if values is not given:
            _clear_values(tensor)
            tensor.raw_data = values.tobytes()
        yield tensor, values


def _clear_values(tensor: Any) -> None:
    for name in _VALUE_FIELDS:
        tensor.ClearField(name)


def _checksum(tensors: dict[str, bytes]) -> str:
    return f"{zlib.crc32(joined_values(tensors)):08x}"


def _serialized(message: Any) -> bytes:
    with _refusals():
        return bytes(message.SerializeToString(deterministic=True))


def _checked_file(model: Any) -> bytes:
    file = _serialized(model)
    with _refusals():
        import_extra("onnx").checker.check_model(file)
    return file


@contextmanager
def _refusals() -> Iterator[None]:
    """The errors of onnx and protobuf have no base class of their own."""
    try:
        yield
    except Exception as error:
        reason = " ".join(str(error).split()).rstrip(".")
        raise TflpackError(
            f"onnx refuses the model: {reason}. Check that it is whole, or export it again."
        ) from None
