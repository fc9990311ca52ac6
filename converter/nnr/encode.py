"""`nnr encode`: a model to one bitstream, or to a model with bitstreams in it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from ...schema.errors import TflpackError, about
from ...schema.files import FilePath
from ...schema.nnr import parts
from ...schema.nnr.quantizer import Quantizer
from ...schema.nnr.units import Aggregate, Data, LayerParameters, Start, StorageFormat, Unit
from ...schema.nnr.writer import write_units
from ...schema.source import ModelSource, load
from . import nnef_model, onnx_model, tflite_model
from .approximation import Approximation
from .carriers import Files, Source, read_source, size_of, write_result
from .checksum import seal
from .decode import decode_source
from .tensors import ChangedTensor, Contents, TensorEncoder

_COARSE = 0.15


@dataclass(frozen=True)
class NnrEncodeResult:
    input_bytes: int
    output_bytes: int
    data_units: int  # Tensors without one travel in the topology.
    changed: tuple[ChangedTensor, ...]  # Empty if it is lossless.
    warnings: tuple[str, ...]
    data: Files = field(repr=False)  # For an NNEF folder, the files by their path in it.


def encode_nnr(
    model: ModelSource,
    output: FilePath | None = None,
    *,
    max_unit_bytes: int | None = None,
    aggregate: bool = False,
    codec: str = "cabac",
    embed: bool = False,
    qp: int | None = None,
    qp_density: int | None = None,
    dependent: bool = False,
    relative: bool = False,
    bits: int | None = None,
    low_rank: float | None = None,
    displacement: bool = False,
    reshape_mode: int | None = None,
) -> NnrEncodeResult:
    """Encode a .tflite, ONNX or NNEF model, check that it decodes, and write it to `output`.

    The arguments are those of `tflpack nnr encode`. Values change only for `qp`, `bits` or
    `low_rank`.
    """
    if sum([aggregate, embed, max_unit_bytes is not None]) > 1:
        raise TflpackError("give only one of --aggregate, --max-unit-bytes and --embed.")
    quantizer = Quantizer.asked(qp, qp_density, dependent, relative)
    approximation = Approximation(quantizer, bits, low_rank, displacement, reshape_mode)
    encoder = TensorEncoder(approximation, embed, codec)
    source = read_source(model, "model")
    # Only this can tell a C array of a model from a file that is no model.
    file = b"" if source.format is not None else load(model).data
    with about(source.name):
        if embed:
            files, count = _embedded(source, encoder)
        else:
            files, count = _stream(
                _contents(source, file, encoder), encoder, aggregate, max_unit_bytes
            )
        if encoder.is_lossy and not encoder.changed:
            raise TflpackError(
                "it has no float32 weights that these options can change. Leave out --qp, --bits "
                "and --low-rank; `tflpack compress --bits` bins integer weights."
            )
        _check(files)
    write_result(files, output, source)
    warnings = tuple(_warnings(encoder))
    size = len(file) or source.size
    return NnrEncodeResult(size, size_of(files), count, tuple(encoder.changed), warnings, files)


def _warnings(encoder: TensorEncoder) -> Iterator[str]:
    if encoder.changed:
        yield "weights were changed, and accuracy is unchecked. Decode the result and measure it."
    quantizer = encoder.approximation.quantizer
    for each in encoder.changed:
        if quantizer and not (quantizer.relative or each.rank) and each.relative_error > _COARSE:
            yield (
                f"the step is coarse for tensor {each.ref_id}, whose error is "
                f"{each.relative_error:.0%}. --relative gives each tensor a step that suits it."
            )


def _contents(source: Source, file: bytes, encoder: TensorEncoder) -> Contents:
    if source.format == StorageFormat.ONNX:
        return onnx_model.pack(source.content, encoder)
    if source.format == StorageFormat.NNEF:
        return nnef_model.pack(source.content, encoder)
    return tflite_model.pack(file, encoder)


def _embedded(source: Source, encoder: TensorEncoder) -> tuple[Files, int]:
    if source.format == StorageFormat.NNEF:
        return nnef_model.embed(source.content, encoder)
    if source.format != StorageFormat.ONNX:
        raise TflpackError("--embed is for ONNX and NNEF. Use `tflpack compress --codec cabac`.")
    if encoder.approximation.bits or encoder.approximation.low_rank:
        raise TflpackError("inside ONNX, NNR has no codebooks or factors. Use --qp alone.")
    return onnx_model.embed(source.content, encoder)


def _stream(
    contents: Contents, encoder: TensorEncoder, aggregate: bool, max_unit_bytes: int | None
) -> tuple[bytes, int]:
    """Return the bitstream, and its number of data units."""
    tensors = [unit for units in contents.tensors.values() for unit in units]
    units = [Start(), encoder.parameters(tensors, carries_topology=True), *contents.documents]
    units += _by_layer(contents) if aggregate else tensors
    if max_unit_bytes is not None:
        units = _split(units, max_unit_bytes)
    return seal(write_units(units), contents.checked), sum(isinstance(u, Data) for u in tensors)


def _check(files: Files) -> None:
    """Decode the result, whose checksums were taken from the values before they were coded."""
    try:
        if isinstance(files, bytes):
            decode_source(read_source(files, "the result"))
        else:
            nnef_model.extract(files)
    except TflpackError as error:
        raise TflpackError(
            f"the result does not decode, so nothing was written. This is a fault in tflpack: "
            f"please report it. ({error})"
        ) from None


def _by_layer(contents: Contents) -> Iterator[Unit]:
    """Yield an aggregate for each operator, of the tensors that it is the first to read."""
    left = dict(contents.tensors)
    for ref_ids in contents.layers:
        if units := [unit for ref_id in ref_ids for unit in left.pop(ref_id, ())]:
            yield Aggregate((LayerParameters(), *units))
    for units in left.values():
        yield from units


def _split(units: list[Unit], limit: int) -> list[Unit]:
    needed = max(len(seal(b"", b"")), *map(parts.smallest_limit, units))
    if limit < needed:
        raise TflpackError(
            f"a unit has at most 255 parts, each with a whole header, so {limit} bytes are too "
            f"few. Use --max-unit-bytes {needed} or more."
        )
    return [part for unit in units for part in parts.split(unit, limit)]
