"""The steps of `export`, and its result."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

from ...schema.containers import container_of
from ...schema.errors import TflpackError, about, unknown_name
from ...schema.files import FilePath
from ...schema.graph import Model
from ...schema.nnr.record import weights_checksum
from ...schema.source import ModelSource, graph_of, load, path_of
from ..checks.findings import Findings
from ..obstacles import check_backend, compressed_inputs, decode_obstacle
from ..profiles import DEFAULT_TARGET, Target, find_target, plan_for, recommended_arena_bytes
from ..verification import check_statically
from .c_text import check_name, default_name, quoted
from .folder import MANIFEST, Leftovers, write_folder
from .image import Image, as_run_by_own_decoder, boot_images, inference_image
from .project import interface_comment, project_files
from .resolver import Resolver
from .tables import Tables

DECODE_TIMES = ("inference", "boot")


@dataclass(frozen=True)
class Footprint:
    decode: str
    flash_bytes: int  # The model array and the decoders' data, without any code.
    arena_bytes: int  # What is exported: the next, plus what other TFLM versions are known to add.
    required_arena_bytes: int
    weight_ram_bytes: int


@dataclass(frozen=True)
class Export(Footprint):
    name: str
    target: str
    alternative: Footprint | None  # Decoding at the other time; None for a plain model.
    operators: tuple[str, ...]
    decoders: tuple[str, ...]
    files: tuple[str, ...]
    removed: tuple[str, ...]  # Files that only an earlier export had.
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class _Variant:
    """The model made ready for one time of decoding."""

    image: Image
    tables: Tables
    footprint: Footprint


def export(
    model: ModelSource,
    output: FilePath,
    *,
    target: FilePath = DEFAULT_TARGET,
    name: str | None = None,
    decode: str = "inference",
    own_decoder: bool = False,
) -> Export:
    """Write what firmware needs to run a plain or compressed model into the folder `output`.

    The arguments are those of `tflpack export`. Raises TflpackError on bad input, and then
    leaves every file as it was.
    """
    profile = find_target(target)
    if decode not in DECODE_TIMES:
        raise unknown_name("time to decode", decode, DECODE_TIMES)
    loaded = load(model)
    name = default_name(loaded.name) if name is None else name
    check_name(name)
    graph, findings = graph_of(loaded), Findings()
    with about(loaded.name):
        expansion = check_statically(loaded.data, graph, findings)
        _refuse_problems(findings)
        assert expansion is not None
        variant = partial(_variant, name, profile, own_decoder)
        variants = {
            "inference": variant("inference", inference_image(loaded.data, graph, expansion))
        }
        if at_boot := [variant("boot", image) for image in boot_images(graph, expansion)]:
            variants["boot"] = min(at_boot, key=lambda each: each.footprint.arena_bytes)
        # A plain model has nothing to decode at boot.
        chosen = variants.pop(decode if decode in variants else "inference")
        _check_runnable(chosen.image.graph, profile, own_decoder, findings)
    resolver = Resolver(chosen.image.graph, own_decoder)
    fields = {
        **chosen.tables.fields(),
        **resolver.fields(),
        **asdict(chosen.footprint),
        "interface": interface_comment(graph.subgraphs[0]),
        "weights_crc32": f"0x{weights_checksum(expansion.model):08x}u",
        "target": quoted(profile.name),
        "scratch_bytes": chosen.image.scratch_bytes,
    }
    files = project_files(name, chosen.image.data, chosen.tables.codecs, resolver.kernels, fields)
    leftovers = write_folder(Path(output), files, path_of(model))
    return Export(
        **asdict(chosen.footprint),
        name=name,
        target=profile.name,
        alternative=next((each.footprint for each in variants.values()), None),
        operators=tuple(resolver.operators),
        decoders=tuple(chosen.tables.codecs),
        files=(*files, MANIFEST),
        removed=leftovers.removed,
        warnings=(*dict.fromkeys(findings.warnings), *_warnings(resolver, leftovers)),
    )


def _variant(name: str, profile: Target, own_decoder: bool, time: str, image: Image) -> _Variant:
    tables = Tables(image, name)
    plan = plan_for(as_run_by_own_decoder(image.graph) if own_decoder else image.graph, profile)
    footprint = Footprint(
        decode=time,
        flash_bytes=len(image.data) + tables.extra_bytes,
        arena_bytes=recommended_arena_bytes(plan, profile),
        required_arena_bytes=plan.required_bytes,
        weight_ram_bytes=image.ram_bytes,
    )
    return _Variant(image, tables, footprint)


def _check_runnable(graph: Model, profile: Target, own_decoder: bool, findings: Findings) -> None:
    if own_decoder and container_of(graph) == "metadata":
        raise TflpackError(
            "in the metadata container TFLM's kernels do the decoding, so --own-decoder "
            "cannot. Use --decode boot, or compress it again with --container decode."
        )
    check_backend(graph, profile, findings)
    has_obstacles = any(decode_obstacle(profile, *each) for each in compressed_inputs(graph))
    _refuse_problems(findings, " Or export it with --decode boot." if has_obstacles else "")


def _refuse_problems(findings: Findings, advice: str = "") -> None:
    if findings.problems:
        first, *others = findings.problems
        more = f" `tflpack verify` lists {len(others)} more." if others else ""
        raise TflpackError(f"it would not work in firmware: {first}{advice}{more}")


def _warnings(resolver: Resolver, leftovers: Leftovers) -> Iterator[str]:
    if resolver.foreign:
        yield (
            f"the resolver has room for {', '.join(resolver.foreign)}; add them with AddCustom. "
            "The arena size leaves out their kernels' own memory."
        )
    if leftovers.kept:
        yield (
            f"this export no longer uses {', '.join(leftovers.kept)}, but left that in place: "
            "it was edited, or cannot be removed."
        )
