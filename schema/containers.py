"""The two ways in which a .tflite file holds encoded tensors.

In the decode container, a custom operator rebuilds a tensor just before each of its
consumers. In the metadata container, the consumer's kernel does, and only LUTs are possible.
The decode container also holds direct layers, whose weights are never decoded.
Placing and lifting both keep a tensor at its index, so one spec fits the model before and after.
"""

from collections.abc import Mapping
from dataclasses import replace

from . import direct_layers
from .encoding import (
    HEADER_BYTES,
    LUT_MAX_BITS,
    LUT_ONE_TABLE,
    STOCK_CODECS,
    Encoded,
    LutHeader,
    channels_of,
)
from .flat_reader import damaged
from .graph import Model, Operator, Subgraph, Tensor, ValueTable
from .tensor_types import TensorType

CONTAINERS = ("decode", "metadata")
DECODE_OPERATOR = "TFLM_DECODE"
# The same inputs and outputs, for any codec. Its kernel comes with `tflpack export`.
OWN_DECODE_OPERATOR = "TFLPACK_DECODE"


def is_decode(operator: Operator) -> bool:
    return operator.kind == "CUSTOM" and operator.name in (DECODE_OPERATOR, OWN_DECODE_OPERATOR)


def container_of(model: Model) -> str | None:
    operators = (operator for graph in model.subgraphs for operator in graph.operators)
    if any(is_decode(operator) or direct_layers.is_direct(operator) for operator in operators):
        return "decode"
    return "metadata" if any(tensor.value_table for _, _, tensor in model.tensors()) else None


def place(model: Model, encodings: Mapping[Tensor, Encoded], container: str) -> None:
    """Replace the plain values of the model's tensors by their encodings."""
    if container == "decode":
        direct = direct_layers.place(model, encodings)
        for graph in model.subgraphs:
            _insert_decodes(graph, {t: each for t, each in encodings.items() if t not in direct})
        return
    for tensor, encoded in encodings.items():
        index_bits = LutHeader.unpack(encoded.ancillary).index_bits
        tensor.data = encoded.stream
        tensor.value_table = ValueTable(index_bits, encoded.ancillary[HEADER_BYTES:])


def lift(model: Model) -> dict[Tensor, Encoded]:
    """Undo `place`, leaving the tensors that were encoded with no values at all."""
    encodings: dict[Tensor, Encoded] = {}
    for _, _, tensor in model.tensors():
        if tensor.value_table is not None:
            encodings[tensor] = metadata_encoding(tensor)
            tensor.data = tensor.value_table = None
    replacements: dict[Tensor, Tensor] = {}
    pinned = model.pinned_tensors()
    for graph in model.subgraphs:
        encodings |= direct_layers.lift(graph)
        _remove_decodes(graph, encodings, replacements, pinned)
    model.substitute(replacements)
    return encodings


def direct_pairs(model: Model, lifted: Model) -> list[tuple[Operator, Operator]]:
    """Return each direct layer of `model` with the ordinary one that it is in `lifted`."""
    stored, ordinary = (
        [
            operator
            for graph in each.subgraphs
            for operator in graph.operators
            if not is_decode(operator)
        ]
        for each in (model, lifted)
    )
    return [pair for pair in zip(stored, ordinary, strict=True) if direct_layers.is_direct(pair[0])]


def decode_outputs(operator: Operator) -> list[tuple[Tensor, Encoded]]:
    """Return each output of a decode operator with what it is decoded from."""
    parts = [tensor.data for tensor in operator.inputs if tensor and tensor.data is not None]
    if not len(parts) == len(operator.inputs) == 2 * len(operator.outputs):
        raise damaged(f"a {operator.name} operator lacks two constant inputs for each output")
    return list(zip(operator.outputs, map(Encoded, parts[::2], parts[1::2]), strict=True))


def metadata_encoding(tensor: Tensor) -> Encoded:
    """Return a metadata-container tensor as the LUT that TFLM takes it for."""
    table = tensor.value_table
    assert table is not None and tensor.data is not None
    channels = channels_of(tensor)
    stride = len(table.values) * 8 // (tensor.type.bits or 8) // channels.count
    if not 1 <= table.index_bits <= LUT_MAX_BITS or stride > 0xFF:
        raise damaged(f"a value table has {table.index_bits}-bit indices and {stride} entries")
    axis = LUT_ONE_TABLE if channels.count == 1 else len(tensor.shape) - 1 if channels.last else 0
    header = LutHeader(table.index_bits, min(axis, LUT_ONE_TABLE), stride)
    return Encoded(tensor.data, header.pack() + table.values)


def _insert_decodes(graph: Subgraph, encodings: Mapping[Tensor, Encoded]) -> None:
    carriers: dict[bytes, Tensor] = {}
    operators = []

    def carrier(data: bytes) -> Tensor:
        if data not in carriers:
            carriers[data] = Tensor((len(data),), TensorType.UINT8, data)
            graph.tensors.append(carriers[data])
        return carriers[data]

    for consumer in graph.operators:
        # One operator decodes all that a consumer needs: the next decode operator reuses the
        # alternate decompression memory. For the same reason each consumer gets its own copy.
        inputs: list[Tensor | None] = []
        outputs: dict[Tensor, Tensor] = {}
        for tensor in consumer.inputs:
            if tensor is None or tensor not in encodings or tensor in outputs:
                continue
            inputs += [carrier(encodings[tensor].stream), carrier(encodings[tensor].ancillary)]
            if tensor.data is None:
                outputs[tensor] = replace(tensor)
                graph.tensors.append(outputs[tensor])
            else:
                outputs[tensor] = tensor
                tensor.data = tensor.offline_offset = None
        if outputs:
            stock = all(encodings[tensor].codec in STOCK_CODECS for tensor in outputs)
            name = DECODE_OPERATOR if stock else OWN_DECODE_OPERATOR
            operators.append(Operator("CUSTOM", inputs, list(outputs.values()), custom_code=name))
            consumer.inputs = [tensor and outputs.get(tensor, tensor) for tensor in consumer.inputs]
        operators.append(consumer)
    graph.operators = operators


def _remove_decodes(
    graph: Subgraph,
    encodings: dict[Tensor, Encoded],
    replacements: dict[Tensor, Tensor],
    pinned: set[Tensor],
) -> None:
    decodes = [operator for operator in graph.operators if is_decode(operator)]
    if not decodes:
        return
    graph.operators = [operator for operator in graph.operators if not is_decode(operator)]
    indices = graph.tensor_indices()
    carriers = {tensor for operator in decodes for tensor in operator.inputs if tensor}
    first_carrier = min((indices[tensor] for tensor in carriers), default=0)
    originals: dict[tuple[object, ...], Tensor] = {}
    streams: dict[Tensor, Tensor] = {}
    for operator in decodes:
        for pair, (output, encoded) in enumerate(decode_outputs(operator)):
            stream = operator.inputs[2 * pair]
            assert stream is not None
            output.offline_offset = None
            original = originals.setdefault((stream, encoded, *_traits(output)), output)
            # Copies for later consumers are listed after the carriers. A tensor listed before
            # them is one of the model's own, however like another it is.
            if original is not output and indices[output] > first_carrier:
                replacements[output] = original
                continue
            encodings[output] = encoded
            if indices[stream] < indices[output]:
                streams.setdefault(stream, output)
    in_use = {t for op in graph.operators for t in (*op.inputs, *op.outputs)}
    unused = carriers - in_use - pinned - encodings.keys()
    # Upstream's converter leaves the stream at the tensor's index, under the tensor's name.
    for stream, output in streams.items():
        if stream in unused and output.name == f"{stream.name}_decoded":
            output.name = stream.name
    graph.tensors = [
        streams[tensor] if tensor in unused else tensor
        for tensor in graph.tensors
        if tensor not in unused or tensor in streams
    ]


def _traits(tensor: Tensor) -> tuple[object, ...]:
    q = tensor.quantization
    scaling = q and (q.scale.tobytes(), q.zero_point.tobytes(), q.axis)
    return tensor.name, tensor.shape, tensor.type, scaling
