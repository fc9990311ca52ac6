"""The draft's annex A: an NNEF model in a bitstream, and bitstreams in an NNEF folder."""

import io
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

from ...schema.errors import TflpackError, about
from ...schema.files import read_bytes
from ...schema.nnr.bits import BitReader, BitWriter, damaged
from ...schema.nnr.reader import is_stream
from ...schema.nnr.units import (
    Opaque,
    QuantizationData,
    Start,
    StorageFormat,
    Topology,
    Unit,
    UnitType,
    documents,
    inflate,
)
from ...schema.nnr.writer import write_units
from ...schema.tensor_types import Array
from ..extras import import_extra
from .checksum import Sealed, seal
from .tensors import (
    EMBEDDED_PARAMETERS,
    Contents,
    TensorDecoder,
    TensorEncoder,
    joined_values,
    own_units,
)

Folder = Mapping[str, bytes]  # Files by their path inside it.

_GRAPH, _QUANTIZATION = "graph.nnef", "graph.quant"
_HEADER_BYTES = 128
_BLANK_VERSION = 1
_WEIGHTS_INPUTS = {
    **dict.fromkeys(("conv", "deconv", "linear"), ("filter",)),
    **dict.fromkeys(("separable_conv", "separable_deconv"), ("plane_filter", "point_filter")),
    "matmul": ("A", "B"),
}


@dataclass(frozen=True)
class _Variable:
    label: str
    shape: tuple[int, ...]
    is_weights: bool

    @property
    def path(self) -> str:
        return f"{self.label.removeprefix('/')}.dat"


class _Memory(io.BytesIO):
    def seekable(self) -> bool:
        """nnef takes a file that can seek for one on disk."""
        return False


def read(path: Path) -> Folder:
    """Read the files that the graph names. `path` is the folder, or the graph's file."""
    graph = path / _GRAPH if path.is_dir() else path
    files = {_GRAPH: read_bytes(graph)}
    if (quantization := graph.with_name(_QUANTIZATION)).exists():
        files[_QUANTIZATION] = read_bytes(quantization)
    variables, _ = _parse(files)
    return files | {each.path: read_bytes(graph.parent / each.path) for each in variables}


def pack(files: Folder, encoder: TensorEncoder) -> Contents:
    head: list[Unit] = [Topology.of(StorageFormat.NNEF, files[_GRAPH])]
    if _QUANTIZATION in files:
        head.append(QuantizationData.of(StorageFormat.NNEF, files[_QUANTIZATION]))
    variables, layers = _parse(files)
    tensors, checked = {}, {}
    for each in variables:
        tensors[each.label], checked[each.label] = _units(each, files[each.path], encoder)
    return Contents(head, tensors, layers, joined_values(checked))


def unpack(topology: bytes, units: Sequence[Unit]) -> tuple[Folder, bytes]:
    """Return the files, and what they are checked by."""
    files = {_GRAPH: topology}
    for content in documents(units, QuantizationData, StorageFormat.NNEF):
        files[_QUANTIZATION] = content
    variables, _ = _parse(files)
    files |= _tensor_files(variables, units)
    return files, joined_values({v.label: files[v.path][_HEADER_BYTES:] for v in variables})


def embed(files: Folder, encoder: TensorEncoder) -> tuple[Folder, int]:
    """Return the folder with a bitstream in each tensor file that gains, and how many do."""
    streams = {}
    for variable in _parse(files)[0]:
        units, checked = _units(variable, files[variable.path], encoder)
        stream = seal(write_units([Start(), encoder.parameters(units, False), *units]), checked)
        plain = files[variable.path]
        if len(stream) < len(plain) or checked != plain[_HEADER_BYTES:]:
            streams[variable.path] = stream
    if not streams:
        raise TflpackError("no tensor file of it gets smaller. Add --qp N, or leave --embed out.")
    return {**files, **streams}, len(streams)


def extract(files: Folder) -> tuple[Folder, bool]:
    """Undo `embed`. Return the files, and whether every bitstream had a checksum."""
    plain, all_sealed = dict(files), True
    for variable in _embedded(files):
        with about(variable.path):
            sealed = Sealed.read(files[variable.path])
            plain |= _tensor_files([variable], sealed.units)
            sealed.check(plain[variable.path][_HEADER_BYTES:])
            all_sealed &= sealed.crc32 is not None
    return plain, all_sealed


def embedded_units(files: Folder) -> bytes:
    return b"".join(files[variable.path] for variable in _embedded(files))


def _embedded(files: Folder) -> list[_Variable]:
    if found := [each for each in _parse(files)[0] if is_stream(files[each.path])]:
        return found
    raise TflpackError("no tensor of it is NNR-coded. `tflpack nnr encode --embed` does that.")


def _parse(files: Folder) -> tuple[list[_Variable], list[list[str]]]:
    """Return the variables, and the labels of those that each operation reads."""
    nnef = import_extra("nnef")
    try:
        graph = nnef.parse_string(files[_GRAPH].decode(), files.get(_QUANTIZATION, b"").decode())
    except (nnef.Error, ValueError) as error:
        raise TflpackError(f"nnef refuses its graph: {error}. Export the model again.") from None
    declared = {
        op.outputs["output"]: op.attribs for op in graph.operations if op.name == "variable"
    }
    weights, layers = set(), []
    for operation in graph.operations:
        inputs = {
            role: declared[name]["label"]
            for role, name in operation.inputs.items()
            if isinstance(name, str) and name in declared
        }
        weights |= {inputs.get(role) for role in _WEIGHTS_INPUTS.get(operation.name, ())}
        layers.append(list(inputs.values()))
    shapes = {each["label"]: tuple(each["shape"]) for each in declared.values()}
    variables = [_Variable(label, shape, label in weights) for label, shape in shapes.items()]
    for variable in variables:
        # A Windows path takes both kinds of slash, and drives.
        if (path := PureWindowsPath(variable.path)).anchor or ".." in path.parts:
            raise TflpackError(f"the label {variable.label!r} leads out of the folder. Rename it.")
    return variables, layers


def _units(variable: _Variable, file: bytes, encoder: TensorEncoder) -> tuple[list[Unit], bytes]:
    """Return a tensor file's units, and the bytes after its header as they will be decoded."""
    with about(variable.path):
        if is_stream(file):
            raise TflpackError("it is NNR-coded already. Run `tflpack nnr decode` first.")
        values = _read_tensor(file, variable)
    if variable.is_weights:
        values = encoder.approximate(variable.label, values)
    if not (units := encoder.units(variable.label, values)):
        return [_blank_unit(variable, file)], file[_HEADER_BYTES:]
    header = file[:_HEADER_BYTES]
    as_decoded = values if values.dtype.kind == "f" else values.astype("<i4")
    if not _tensor_file(as_decoded).startswith(header):
        units = [_blank_unit(variable, header + bytes(values.nbytes)), *units]
    return units, values.tobytes()


def _blank_unit(variable: _Variable, file: bytes) -> Opaque:
    """Carry a tensor file that is not plain float32 or int32, blank where a data unit fills it."""
    bits = BitWriter()
    bits.unsigned(_BLANK_VERSION, 8)
    bits.string(variable.label)
    return Opaque(UnitType.TENSOR_FILE, payload=bytes(bits.data) + zlib.compress(file, 9))


def _blanks(units: Sequence[Unit]) -> Iterator[tuple[str, bytes]]:
    total = 0
    for unit in own_units(units, UnitType.TENSOR_FILE):
        bits = BitReader(unit.payload)
        if (version := bits.unsigned(8)) != _BLANK_VERSION:
            raise TflpackError(f"its tensor file unit has version {version}. Upgrade tflpack.")
        label, file = bits.string(), inflate(bits.rest(), unit, total)
        total += len(file)
        yield label, file


def _tensor_files(variables: Sequence[_Variable], units: Sequence[Unit]) -> dict[str, bytes]:
    decoder, blanks, files = TensorDecoder(units, EMBEDDED_PARAMETERS), dict(_blanks(units)), {}
    for variable in variables:
        if (file := blanks.get(variable.label)) is None:
            file = _tensor_file(decoder.values(variable.label, variable.shape))
        elif variable.label in decoder:
            dtype = _read_tensor(file, variable).dtype
            values = decoder.values(variable.label, variable.shape, dtype.kind == "f")
            file = file[:_HEADER_BYTES] + values.astype(dtype).tobytes()
        files[variable.path] = file
    return files


def _read_tensor(file: bytes, variable: _Variable) -> Array:
    memory = _Memory(file)
    try:
        values: Array = import_extra("nnef").read_tensor(memory)
        if values.shape != variable.shape or memory.read(1):
            raise ValueError(f"it does not hold the graph's shape {list(variable.shape)}")
    except (ValueError, OverflowError) as error:
        raise TflpackError(f"nnef refuses the tensor: {error}. Export the model again.") from None
    return values


def _tensor_file(values: Array) -> bytes:
    memory = _Memory()
    try:
        import_extra("nnef").write_tensor(memory, values)
    except ValueError as error:
        raise damaged(f"nnef cannot write one of its tensors: {error}") from None
    return memory.getvalue()
