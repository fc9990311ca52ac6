"""A graph to .tflite bytes. The same graph always gives the same bytes.

Buffers that lay outside the flatbuffer come back inside it, the only place TFLM looks.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import attachments, indexed_metadata
from .flat_writer import write_root
from .graph import Model, Operator, Quantization, Signature, Subgraph, Tensor
from .layouts import Record, layout, member_numbers
from .reader import IDENTIFIER, UNKNOWN_OPERATOR_PREFIX

_OperatorCode = tuple[str, str | None, int]
_LAST_DEPRECATED_CODE = 127


def write_model(model: Model) -> bytes:
    root = _root(model)
    size_hint = sum(len(buffer["data"] or b"") for buffer in root["buffers"])
    size_hint += 256 * sum(len(graph.tensors) for graph in model.subgraphs)
    return attachments.attach(write_root(root, IDENTIFIER, size_hint), model.attachments)


def same_content(first: Model, second: Model) -> bool:
    """Whether two graphs would be written as the same bytes, without the time of writing them."""
    return first.attachments == second.attachments and _frozen(_root(first)) == _frozen(
        _root(second)
    )


def _frozen(value: Any) -> object:
    if isinstance(value, Record):
        defaults = layout(value.table)
        frozen = {name: _frozen(item) for name, item in value.fields.items()}
        return value.table, {k: v for k, v in frozen.items() if v != _frozen(defaults[k].default)}
    if isinstance(value, np.ndarray):
        return value.tobytes() if value.dtype.kind == "f" else value.tolist()
    if isinstance(value, list | tuple):
        return list(map(_frozen, value))
    return value.hex() if isinstance(value, float) else value  # NaN must equal itself.


def _root(model: Model) -> Record:
    buffers: dict[bytes, int] = {b"": 0}
    codes: dict[_OperatorCode, int] = {}

    def buffer_index(data: bytes | None) -> int:
        return buffers.setdefault(data or b"", len(buffers))

    subgraphs = [_subgraph(graph, buffer_index, codes) for graph in model.subgraphs]
    metadata = [
        _record("Metadata", name=name, buffer=buffer_index(data))
        for name, data in model.metadata + indexed_metadata.from_tensors(model, buffer_index)
    ]
    unnamed_metadata = [buffer_index(data) for data in model.unnamed_metadata]
    return _record(
        "Model",
        # Buffers are built first, so they end up last and the graph stays together in flash.
        buffers=[_record("Buffer", data=data or None) for data in buffers],
        version=model.version,
        operator_codes=[_operator_code(*code) for code in codes],
        subgraphs=subgraphs,
        description=model.description,
        metadata_buffer=unnamed_metadata or None,
        metadata=metadata or None,
        signature_defs=[_signature(each, model) for each in model.signatures] or None,
        external_buffer_groups=model.external_buffer_groups,
        external_buffers=model.external_buffers,
    )


def _record(table: str, **fields: Any) -> Record:
    return Record(table, fields)


def _subgraph(
    graph: Subgraph, buffer_index: Callable[[bytes | None], int], codes: dict[_OperatorCode, int]
) -> Record:
    indices = graph.tensor_indices()
    return _record(
        "SubGraph",
        tensors=[_tensor(each, buffer_index(each.data), indices) for each in graph.tensors],
        operators=[_operator(each, indices, codes) for each in graph.operators],
        inputs=[indices[tensor] for tensor in graph.inputs],
        outputs=[indices[tensor] for tensor in graph.outputs],
        name=graph.name or None,
        debug_metadata_index=graph.debug_metadata_index,
    )


def _tensor(tensor: Tensor, buffer: int, indices: dict[Tensor, int]) -> Record:
    return _record(
        "Tensor",
        shape=tensor.shape,
        type=tensor.type.value,
        buffer=buffer,
        name=tensor.name or None,
        quantization=tensor.quantization and _quantization(tensor.quantization, indices),
        is_variable=tensor.is_variable,
        sparsity=tensor.sparsity,
        shape_signature=tensor.shape_signature,
        has_rank=tensor.has_rank,
        variant_tensors=tensor.variant_tensors,
        external_buffer=tensor.external_buffer,
    )


def _quantization(q: Quantization, indices: dict[Tensor, int]) -> Record:
    links = {name: indices[tensor] for name, tensor in q.detail_tensors.items()}
    return _record(
        "QuantizationParameters",
        zero_point=q.zero_point if q.zero_point.size else None,
        scale=q.scale if q.scale.size else None,
        min=q.min,
        max=q.max,
        details=q.details and Record(q.details.table, {**q.details.fields, **links}),
        quantized_dimension=q.axis,
    )


def _operator(
    operator: Operator, indices: dict[Tensor, int], codes: dict[_OperatorCode, int]
) -> Record:
    code = (operator.kind, operator.custom_code, operator.version)
    options = operator.options
    in_first_union = options is not None and options.table in member_numbers("BuiltinOptions")
    return _record(
        "Operator",
        opcode_index=codes.setdefault(code, len(codes)),
        inputs=[-1 if tensor is None else indices[tensor] for tensor in operator.inputs],
        outputs=[indices[tensor] for tensor in operator.outputs],
        builtin_options=options if in_first_union else None,
        builtin_options2=None if in_first_union else options,
        custom_options=operator.custom_options,
        custom_options_format=operator.custom_options_format,
        mutating_variable_inputs=operator.mutating_variable_inputs or None,
        intermediates=[indices[tensor] for tensor in operator.intermediates] or None,
        debug_metadata_index=operator.debug_metadata_index,
    )


def _operator_code(kind: str, custom_code: str | None, version: int) -> Record:
    number = member_numbers("BuiltinOperator").get(kind)
    if number is None:
        number = int(kind.removeprefix(UNKNOWN_OPERATOR_PREFIX))
    return _record(
        "OperatorCode",
        deprecated_builtin_code=min(number, _LAST_DEPRECATED_CODE),
        custom_code=custom_code,
        version=version,
        builtin_code=number,
    )


def _signature(signature: Signature, model: Model) -> Record:
    indices = model.subgraphs[signature.subgraph].tensor_indices()
    inputs, outputs = (
        [_record("TensorMap", name=name, tensor_index=indices[tensor]) for name, tensor in pairs]
        for pairs in (signature.inputs, signature.outputs)
    )
    return _record(
        "SignatureDef",
        inputs=inputs,
        outputs=outputs,
        signature_key=signature.key,
        deprecated_tag=signature.deprecated_tag,
        subgraph_index=signature.subgraph,
    )
