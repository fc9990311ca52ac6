"""A .tflite file in a bitstream, from which the very same file comes back."""

import zlib
from collections.abc import Sequence

import numpy as np

from ...runtime.expand import expand
from ...runtime.integrity import record_problems
from ...schema.errors import TflpackError
from ...schema.graph import Model, Tensor
from ...schema.nnr.bits import damaged
from ...schema.nnr.record import note_change
from ...schema.nnr.units import QuantizationData, StorageFormat, Topology, Unit, documents
from ...schema.nnr.writer import write_units
from ...schema.reader import read_model
from ...schema.tensor_types import Array, TensorType
from ...schema.writer import write_model
from ..lossy.layers import find_layers
from . import scales
from .places import Constant, find_constants, find_scales
from .skeleton import SCALES, Hole, cut, fill, ref_id_of
from .tensors import Contents, TensorDecoder, TensorEncoder

# A tensor gets a data unit, which NNR tools can read, even where deflate would be a little
# shorter. One that is tiny or repeats itself stays in the topology.
_ALLOWANCE = 1.125
_DTYPES = {kind.value: kind.dtype for kind in TensorType}


def pack(file: bytes, encoder: TensorEncoder) -> Contents:
    graph = read_model(file)
    expansion = expand(graph.copy())
    for problem in record_problems(expansion):
        raise TflpackError(problem)
    if encoder.is_lossy:
        if expansion.encodings:
            raise TflpackError(
                "it is compressed, so its weights cannot be changed here. Give the original "
                "model, or run `tflpack decompress` first."
            )
        file = write_model(_approximated(graph, encoder))
        graph = read_model(file)
    holes: list[Hole] = []
    vectors, tensors = [], {}
    for hole, content in sorted(_places(file, graph).items(), key=lambda each: each[0].start):
        if holes and hole.start < holes[-1].start + holes[-1].size:
            continue  # Tensors may share their bytes.
        if not isinstance(content, Tensor):
            vectors.append(content)
        elif units := _worthwhile_units(hole, content.values(), encoder):
            tensors[hole.ref_id] = units
        else:
            continue
        holes.append(hole)
    head: list[Unit] = [Topology.of(StorageFormat.TFLITE, cut(file, holes))]
    if vectors:
        head.append(QuantizationData.of(StorageFormat.TFLITE, scales.pack_scales(vectors)))
    ref_ids = _ref_ids(graph)
    operators = (operator for subgraph in graph.subgraphs for operator in subgraph.operators)
    layers = [[ref_ids[t] for t in operator.inputs if t] for operator in operators]
    return Contents(head, tensors, layers, file)


def unpack(topology: bytes, units: Sequence[Unit]) -> tuple[bytes, bytes]:
    """Return the file, and what it is checked by: the file again."""
    decoder = TensorDecoder(units)
    contents = documents(units, QuantizationData, StorageFormat.TFLITE)
    vectors = (vector for content in contents for vector in scales.unpack_scales(content))

    def content_of(hole: Hole) -> bytes:
        if hole.type == SCALES:
            return next(vectors, b"")
        if (dtype := _DTYPES.get(hole.type)) is None:
            raise damaged(f"tensor {hole.ref_id} has the unknown type {hole.type}")
        values = decoder.values(hole.ref_id, (hole.size // dtype.itemsize,), dtype.kind == "f")
        return (values + hole.centre if hole.centre else values).astype(dtype).tobytes()

    file = fill(topology, content_of)
    return file, file


def _ref_ids(graph: Model) -> dict[Tensor, str]:
    return {tensor: ref_id_of(subgraph, index) for subgraph, index, tensor in graph.tensors()}


def _approximated(graph: Model, encoder: TensorEncoder) -> Model:
    ref_ids = _ref_ids(graph)
    plain = {t for t in ref_ids if t.is_constant and len(t.data or b"") == t.dense_bytes}
    for layer in find_layers(graph, set(filter(_holds_numbers, plain))):
        weights = layer.weights
        values = encoder.approximate(ref_ids[weights], weights.values(), channels_last=True)
        weights.data = values.tobytes()
    for change in encoder.approximation.changes(any(each.rank for each in encoder.changed)):
        note_change(graph, change)
    return graph


def _places(file: bytes, graph: Model) -> dict[Hole, Tensor | Array]:
    found: dict[Hole, Tensor | Array] = {
        Hole(start, vector.nbytes): vector
        for start, vector in find_scales(file, graph)
        if vector.size >= scales.MIN_LENGTH
    }
    for constant in find_constants(file, graph):
        if _holds_numbers(constant.tensor):
            found[_hole(constant)] = constant.tensor
    return found


def _holds_numbers(tensor: Tensor) -> bool:
    """Whether its bytes are plain values, of a type that some payload can hold."""
    dtype = tensor.type.dtype
    if dtype is None or tensor.value_table or tensor.sparsity is not None or not tensor.count:
        return False
    if tensor.type is TensorType.UINT8:
        return tensor.is_quantized  # Otherwise it is a codec's stream, or an accelerator's.
    return dtype.kind in "iu" or tensor.type is TensorType.FLOAT32


def _hole(constant: Constant) -> Hole:
    tensor, centre = constant.tensor, 0
    if tensor.type is TensorType.UINT8:
        centre = int(np.median(tensor.values()))
    return Hole(
        constant.start, tensor.dense_bytes, tensor.type, centre, constant.subgraph, constant.index
    )


def _worthwhile_units(hole: Hole, values: Array, encoder: TensorEncoder) -> list[Unit]:
    """Return the tensor's units, unless it does much better deflated with the topology."""
    deflated = len(zlib.compress(values.tobytes()))
    centred = values.astype(np.int32) - hole.centre if hole.centre else values
    units = encoder.units(hole.ref_id, centred)
    return units if len(write_units(units)) <= deflated * _ALLOWANCE else []
