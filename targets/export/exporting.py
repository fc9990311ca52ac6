"""The steps of `export`, and its result."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ...runtime.arena import ArenaPlan, plan_arena
from ...runtime.arena.planner import resource_key
from ...runtime.expand import Expansion
from ...schema.containers import container_of
from ...schema.errors import TflpackError, about, unknown_name
from ...schema.files import FilePath
from ...schema.graph import Model
from ...schema.source import ModelSource, graph_of, load, path_of
from ..checks.findings import Findings
from ..profiles import DEFAULT_TARGET, Target, find_target
from ..verification import check_statically
from .c_text import check_name, default_name, quoted
from .folder import MANIFEST, Leftovers, write_folder
from .image import Image, as_run_by_own_decoder, boot_image, inference_image
from .project import interface_comment, project_files
from .resolver import Resolver
from .tables import Tables

DECODE_TIMES = ("inference", "boot")


@dataclass(frozen=True)
class Footprint:
    decode: str
    flash_bytes: int  # The model array and the decoders' data, without any code.
    arena_bytes: int
    weight_ram_bytes: int


@dataclass(frozen=True)
class Export:
    name: str
    target: str
    decode: str
    flash_bytes: int
    arena_bytes: int
    weight_ram_bytes: int
    alternative: Footprint | None  # Decoding at the other time; None for a plain model.
    operators: tuple[str, ...]
    decoders: tuple[str, ...]
    files: tuple[str, ...]
    removed: tuple[str, ...]  # Files that only an earlier export had.
    warnings: tuple[str, ...]


def export(
    model: ModelSource,
    output: FilePath,
    *,
    target: str = DEFAULT_TARGET,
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
        expansion = _sound_expansion(loaded.data, graph, findings)
        if own_decoder and decode == "inference" and container_of(graph) == "metadata":
            raise TflpackError(
                "in the metadata container TFLM's kernels do the decoding, so --own-decoder "
                "cannot. Use --decode boot, or compress it again with --container decode."
            )
        images = {"inference": inference_image(loaded.data, graph, expansion)}
        if images["inference"].encodings:
            images["boot"] = boot_image(expansion)
        tables = {time: Tables(image, name) for time, image in images.items()}
        footprints = {
            time: Footprint(
                time,
                len(image.data) + tables[time].extra_bytes,
                _plan(image, profile, own_decoder).required_bytes,
                image.ram_bytes,
            )
            for time, image in images.items()
        }
    time = decode if decode in images else "inference"  # A plain model has nothing to decode.
    image, footprint = images[time], footprints.pop(time)
    resolver = Resolver(image.graph, own_decoder)
    handles = (op for sub in graph.subgraphs for op in sub.operators if op.kind == "VAR_HANDLE")
    fields = {
        **tables[time].fields(),
        **resolver.fields(),
        "interface": interface_comment(graph.subgraphs[0]),
        "target": quoted(profile.name),
        "arena_bytes": footprint.arena_bytes,
        "weight_ram_bytes": image.ram_bytes,
        "scratch_bytes": image.scratch_bytes,
        "resource_variables": len(set(map(resource_key, handles))),
    }
    files = project_files(name, image.data, tables[time].codecs, resolver.kernels, fields)
    leftovers = write_folder(Path(output), files, path_of(model))
    return Export(
        name=name,
        target=profile.name,
        decode=decode,
        flash_bytes=footprint.flash_bytes,
        arena_bytes=footprint.arena_bytes,
        weight_ram_bytes=footprint.weight_ram_bytes,
        alternative=next(iter(footprints.values()), None),
        operators=tuple(resolver.operators),
        decoders=tuple(tables[time].codecs),
        files=(*files, MANIFEST),
        removed=leftovers.removed,
        warnings=(*dict.fromkeys(findings.warnings), *_warnings(resolver, leftovers)),
    )


def _sound_expansion(data: bytes, graph: Model, findings: Findings) -> Expansion:
    expansion = check_statically(data, graph, findings)
    if expansion is None or findings.problems:
        more = len(findings.problems) - 1
        others = f" `tflpack verify` lists {more} more problem(s)." if more else ""
        raise TflpackError(f"it would not work in firmware: {findings.problems[0]}{others}")
    return expansion


def _plan(image: Image, profile: Target, own_decoder: bool) -> ArenaPlan:
    graph = as_run_by_own_decoder(image.graph) if own_decoder else image.graph
    return plan_arena(graph, pointer_bits=profile.pointer_bits, backend=profile.library.needs)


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
