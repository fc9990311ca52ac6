"""`nnr encode`: a .tflite file to one bitstream, from which the very same file comes back."""

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from ...runtime.expand import expand
from ...runtime.integrity import record_problems
from ...schema.errors import TflpackError, about
from ...schema.files import FilePath, refuse_overwrite, write_atomically
from ...schema.graph import Model, Tensor
from ...schema.nnr import parts
from ...schema.nnr.units import (
    CODEBOOK,
    MAX_U16,
    Aggregate,
    Data,
    LayerParameters,
    ModelParameters,
    PayloadType,
    QuantizationData,
    Start,
    StorageFormat,
    Topology,
    Unit,
)
from ...schema.nnr.writer import write_unit, write_units
from ...schema.source import ModelSource, graph_of, load, path_of
from ...schema.tensor_types import Array, TensorType
from . import payloads, scales
from .checksum import seal
from .decode import decode_stream
from .places import Constant, find_constants, find_scales
from .skeleton import Hole, cut

# A tensor gets a data unit, which NNR tools can read, even where deflate would be a little
# shorter. One that is tiny or repeats itself stays in the topology.
_ALLOWANCE = 1.125


@dataclass(frozen=True)
class EncodeResult:
    input_bytes: int
    output_bytes: int
    data_units: int  # Tensors with a unit of their own. The others travel in the topology.
    data: bytes = field(repr=False)


def encode(
    model: ModelSource,
    output: FilePath | None = None,
    *,
    max_unit_bytes: int | None = None,
    aggregate: bool = False,
) -> EncodeResult:
    """Encode a model, check that it decodes, and write the bitstream if `output` is given."""
    refuse_overwrite([path_of(model)], [output])
    if aggregate and max_unit_bytes is not None:
        raise TflpackError("an aggregate cannot be split. Give --aggregate or --max-unit-bytes.")
    loaded = load(model)
    graph = graph_of(loaded)
    with about(loaded.name):
        for problem in record_problems(expand(graph)):
            raise TflpackError(problem)
        head, tensors = _units(loaded.data, graph)
        units = [*head, *(_by_layer(graph, tensors) if aggregate else tensors.values())]
        if max_unit_bytes is not None:
            units = _split(units, max_unit_bytes)
        stream = seal(write_units(units), loaded.data)
        if decode_stream(stream) != loaded.data:
            raise TflpackError(
                "the bitstream does not decode to the model, so nothing was written. "
                "This is a fault in tflpack: please report it."
            )
    if output is not None:
        write_atomically({output: stream})
    return EncodeResult(len(loaded.data), len(stream), len(tensors), stream)


def _units(file: bytes, graph: Model) -> tuple[list[Unit], dict[Tensor, Data]]:
    """Return the units that describe the model, and the data units."""
    found: dict[Hole, Constant | Array] = {
        Hole(start, vector.nbytes): vector
        for start, vector in find_scales(file, graph)
        if vector.size >= scales.MIN_LENGTH
    }
    for constant in find_constants(file, graph):
        if _holds_numbers(constant.tensor):
            found[_hole(constant)] = constant
    holes: list[Hole] = []
    vectors, tensors = [], {}
    for hole in sorted(found, key=lambda hole: hole.start):
        if holes and hole.start < holes[-1].start + holes[-1].size:
            continue  # Tensors may share their bytes.
        if not isinstance(content := found[hole], Constant):
            vectors.append(content)
        elif unit := _data_unit(hole, content.tensor):
            tensors[content.tensor] = unit
        else:
            continue
        holes.append(hole)
    codebooks = any(unit.payload_type == PayloadType.CODEBOOK for unit in tensors.values())
    head = [
        Start(),
        ModelParameters(carries_topology=True, quantization_methods=CODEBOOK * codebooks),
        Topology.of(StorageFormat.TFLITE, cut(file, holes)),
    ]
    if vectors:
        head.append(QuantizationData.of(StorageFormat.TFLITE, scales.pack_scales(vectors)))
    return head, tensors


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


def _data_unit(hole: Hole, tensor: Tensor) -> Data | None:
    """Return the tensor's shortest unit, unless it does much better deflated with the topology."""
    values = tensor.values()
    deflated = len(zlib.compress(values.tobytes()))
    candidates = []
    if tensor.type is TensorType.FLOAT32:
        candidates.append(payloads.raw_unit(hole.ref_id, values))
        if np.unique(values.view("<u4")).size <= MAX_U16:
            candidates.append(payloads.codebook_unit(hole.ref_id, values))
    elif int(values.min()) >= -(2**31) and int(values.max()) < 2**31:
        candidates.append(payloads.integer_unit(hole.ref_id, values.astype(np.int32) - hole.centre))
    sizes = {unit: len(write_unit(unit)) for unit in candidates}
    best = min(sizes, key=sizes.__getitem__, default=None)
    return best if best and sizes[best] <= deflated * _ALLOWANCE else None


def _by_layer(graph: Model, tensors: Mapping[Tensor, Data]) -> Iterator[Unit]:
    """Yield an aggregate for each operator, of the tensors that it is the first to read."""
    left = dict(tensors)
    for subgraph in graph.subgraphs:
        for operator in subgraph.operators:
            if units := [left.pop(t) for t in operator.inputs if t is not None and t in left]:
                yield Aggregate((LayerParameters(), *units))
    yield from left.values()


def _split(units: list[Unit], limit: int) -> list[Unit]:
    needed = max(len(seal(b"", b"")), *map(parts.smallest_limit, units))
    if limit < needed:
        raise TflpackError(
            f"a unit has at most 255 parts, each with a whole header, so {limit} bytes are too "
            f"few. Use --max-unit-bytes {needed} or more."
        )
    return [part for unit in units for part in parts.split(unit, limit)]
