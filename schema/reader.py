""".tflite bytes to a graph, with every index checked."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from . import attachments, indexed_metadata, limits
from .claims import check_claims
from .errors import TflpackError
from .flat_reader import damaged, read_root, too_new
from .graph import Model, Operator, Quantization, Signature, Subgraph, Tensor, describe
from .layouts import Record, member_names
from .tensor_types import TensorType

IDENTIFIER = b"TFL3"
UNKNOWN_OPERATOR_PREFIX = "BUILTIN_"

_Item = TypeVar("_Item")

_OTHER_FORMATS = {
    b"version https://git-lfs": "a Git LFS pointer. Run `git lfs pull` to get the model",
    b"PK\x03\x04": "a zip archive, such as a .keras file. Unpack or convert it to .tflite",
    b"\x89HDF": "an HDF5 (Keras) file. Convert it with tf.lite.TFLiteConverter",
    b"\x1f\x8b": "gzip-compressed. Unpack it first",
    b"\x08": "a protocol buffer, such as an ONNX model or a SavedModel. Convert it to .tflite",
}


def read_model(data: bytes) -> Model:
    """Parse a .tflite file. Decode operators stay in the graph as they are in the file."""
    _check_identifier(data)
    root = read_root(data, "Model")
    _check_outside_bytes(root, len(data))
    buffers = [
        _outside(data, buffer["offset"], buffer["size"]) or buffer["data"] or None
        for buffer in root["buffers"] or []
    ]
    codes = root["operator_codes"] or []
    subgraphs = [_subgraph(record, buffers, codes, data) for record in root["subgraphs"] or []]
    if not subgraphs:
        raise damaged("the model has no subgraph")
    model = Model(
        subgraphs,
        description=root["description"],
        metadata=[
            (entry["name"] or "", _pick(buffers, entry["buffer"], "metadata buffer") or b"")
            for entry in root["metadata"] or []
        ],
        signatures=[_signature(record, subgraphs) for record in root["signature_defs"] or []],
        version=root["version"],
        unnamed_metadata=[
            buffer or b"" for buffer in _pick_all(buffers, root["metadata_buffer"], "buffer")
        ],
        external_buffer_groups=root["external_buffer_groups"],
        external_buffers=root["external_buffers"],
        attachments=attachments.detach(data, buffers),
    )
    indexed_metadata.move_to_tensors(model, buffers)
    check_claims(model)
    _check_tensor_sizes(model)
    _check_subgraph_references(model)
    return model


def _check_identifier(data: bytes) -> None:
    if data[4:8] == IDENTIFIER:
        return
    if not data:
        raise TflpackError("the file is empty. Copy or convert the model again.")
    for magic, advice in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise TflpackError(f"not a .tflite model: it looks like {advice}.")
    raise TflpackError(
        "not a .tflite model: bytes 4 to 7 are not 'TFL3'. "
        "Give a .tflite file, or a C array of one as `xxd -i` writes it."
    )


def _check_outside_bytes(root: Record, file_bytes: int) -> None:
    """Each is copied, and all may name the same bytes. `_outside` refuses those beyond the file."""
    operators = (each for graph in root["subgraphs"] or [] for each in graph["operators"] or [])
    sizes = [buffer["size"] for buffer in root["buffers"] or []]
    sizes += [operator["large_custom_options_size"] for operator in operators]
    limits.CONSTANTS.check(sum(size for size in sizes if size <= file_bytes))


def _outside(data: bytes, offset: int, size: int) -> bytes | None:
    """Fetch bytes stored after the flatbuffer. Offsets 0 and 1 both mean that there are none."""
    if offset <= 1:
        return None
    if offset + size > len(data):
        raise damaged(f"a buffer lies at bytes {offset}..{offset + size} of {len(data)}")
    return data[offset : offset + size]


def _pick(items: Sequence[_Item], index: int, what: str) -> _Item:
    if not 0 <= index < len(items):
        raise damaged(f"{what} {index} is named, but there are only {len(items)}")
    return items[index]


def _pick_all(items: Sequence[_Item], indices: Any, what: str) -> list[_Item]:
    return [_pick(items, index, what) for index in _numbers(indices)]


def _numbers(vector: Any) -> tuple[Any, ...]:
    return () if vector is None else tuple(vector.tolist())


def _subgraph(
    record: Record, buffers: list[bytes | None], codes: list[Record], data: bytes
) -> Subgraph:
    tensors = [_tensor(each, buffers) for each in record["tensors"] or []]
    for tensor in tensors:
        _link_detail_tensors(tensor, tensors)
    return Subgraph(
        tensors,
        operators=[_operator(each, tensors, codes, data) for each in record["operators"] or []],
        inputs=_pick_all(tensors, record["inputs"], "input tensor"),
        outputs=_pick_all(tensors, record["outputs"], "output tensor"),
        name=record["name"] or "",
        debug_metadata_index=record["debug_metadata_index"],
    )


def _tensor(record: Record, buffers: list[bytes | None]) -> Tensor:
    try:
        element_type = TensorType(record["type"])
    except ValueError:
        raise too_new(f"tensor type {record['type']}") from None
    signature = record["shape_signature"]
    return Tensor(
        shape=_numbers(record["shape"]),
        type=element_type,
        data=_pick(buffers or [None], record["buffer"], "buffer"),
        name=record["name"] or "",
        quantization=_quantization(record["quantization"]),
        is_variable=record["is_variable"],
        shape_signature=None if signature is None else _numbers(signature),
        has_rank=record["has_rank"],
        sparsity=record["sparsity"],
        variant_tensors=record["variant_tensors"],
        external_buffer=record["external_buffer"],
    )


def _quantization(record: Record | None) -> Quantization | None:
    if record is None or not record.fields:
        return None
    scale, zero_point = record["scale"], record["zero_point"]
    return Quantization(
        scale=np.zeros(0, np.float32) if scale is None else scale,
        zero_point=np.zeros(0, np.int64) if zero_point is None else zero_point,
        axis=record["quantized_dimension"],
        min=record["min"],
        max=record["max"],
        details=record["details"],
    )


def _link_detail_tensors(tensor: Tensor, tensors: list[Tensor]) -> None:
    q = tensor.quantization
    if q is not None and q.details is not None and q.details.table != "CustomQuantization":
        indices = {name: q.details[name] for name in ("scales", "zero_points")}
        links = {name: _pick(tensors, at, "tensor") for name, at in indices.items() if at >= 0}
        tensor.quantization = replace(q, detail_tensors=links)


def _operator(record: Record, tensors: list[Tensor], codes: list[Record], data: bytes) -> Operator:
    code = _pick(codes, record["opcode_index"], "operator code")
    # Older converters set only the deprecated field, and newer ones cap it at 127.
    number = max(code["builtin_code"], code["deprecated_builtin_code"])
    kind = member_names("BuiltinOperator").get(number, f"{UNKNOWN_OPERATOR_PREFIX}{number}")
    if record["builtin_options"] and record["builtin_options2"]:
        raise too_new(f"a {kind} operator with both builtin_options and builtin_options_2")
    large_options = _outside(
        data, record["large_custom_options_offset"], record["large_custom_options_size"]
    )
    return Operator(
        kind,
        inputs=[
            None if index == -1 else _pick(tensors, index, "tensor")
            for index in _numbers(record["inputs"])
        ],
        outputs=_pick_all(tensors, record["outputs"], "tensor"),
        options=record["builtin_options"] or record["builtin_options2"],
        version=code["version"],
        custom_code=code["custom_code"],
        custom_options=large_options or record["custom_options"],
        custom_options_format=record["custom_options_format"],
        intermediates=_pick_all(tensors, record["intermediates"], "tensor"),
        mutating_variable_inputs=_numbers(record["mutating_variable_inputs"]),
        debug_metadata_index=record["debug_metadata_index"],
    )


def _signature(record: Record, subgraphs: list[Subgraph]) -> Signature:
    tensors = _pick(subgraphs, record["subgraph_index"], "subgraph").tensors
    inputs, outputs = (
        [(each["name"], _pick(tensors, each["tensor_index"], "tensor")) for each in maps or []]
        for maps in (record["inputs"], record["outputs"])
    )
    return Signature(
        record["signature_key"], record["subgraph_index"], inputs, outputs, record["deprecated_tag"]
    )


def _check_tensor_sizes(model: Model) -> None:
    for subgraph, index, tensor in model.tensors():
        if tensor.data is None or tensor.sparsity is not None:
            continue
        needed = tensor.dense_bytes
        if tensor.value_table is not None:
            needed = (tensor.count * tensor.value_table.index_bits + 7) // 8
        if min(tensor.shape, default=0) < 0 or len(tensor.data) < needed:
            raise damaged(
                f"{describe(subgraph, index, tensor)} has shape {list(tensor.shape)}, "
                f"which its {len(tensor.data)} bytes do not fill"
            )


def _check_subgraph_references(model: Model) -> None:
    for graph in model.subgraphs:
        for options in (operator.options for operator in graph.operators if operator.options):
            for name, value in options.fields.items():
                if "subgraph" in name or name == "called_computations":
                    _pick_all(model.subgraphs, np.atleast_1d(value), "subgraph")
