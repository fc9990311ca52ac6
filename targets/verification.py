"""`verify`: would this model work on TFLM, and does it still compute what its original did?"""

from dataclasses import dataclass

from ..runtime.datasets import Dataset
from ..runtime.expand import Expansion, expand
from ..schema.errors import TflpackError, about
from ..schema.files import FilePath
from ..schema.flat_reader import read_root
from ..schema.graph import Model
from ..schema.limits import LimitError
from ..schema.nnr.record import read_record
from ..schema.reader import IDENTIFIER
from ..schema.source import ModelSource, graph_of, load, model_bytes, parse_model
from .checks.comparison import Comparer, Comparison, interface_fault
from .checks.direct_kernels import check_direct_kernels
from .checks.file_layout import check_file_layout
from .checks.findings import Findings
from .checks.graph_rules import check_graph
from .checks.inputs import Samples
from .checks.memory_plan import check_memory_plan
from .checks.streams import check_streams
from .checks.trial import Subject, Trial
from .obstacles import check_target
from .profiles import find_target


@dataclass(frozen=True)
class Verification:
    ok: bool
    problems: tuple[str, ...]
    warnings: tuple[str, ...] = ()  # Doubts, and what went unchecked.
    decoded_tensors: int = 0
    samples: int = 0  # How many it was run on.
    seeded_inputs: bool = False  # Whether those were noise, for want of data.
    tflm_samples: int = 0  # How many of them the real interpreter ran.
    accuracy: float | None = None
    comparison: Comparison | None = None


def verify(
    model: ModelSource,
    *,
    original: ModelSource | None = None,
    data: FilePath | None = None,
    lossy: bool = False,
    target: FilePath | None = None,
) -> Verification:
    """Check a plain or compressed model before flashing. Faults go in `problems`.

    Any difference from `original` is one, unless `lossy` or the model's own NNR metadata says
    that it is intended. So is anything that the kernels of `target` cannot run. With no target,
    warnings name the built-in ones that the model's compression rules out.
    """
    if lossy and original is None:
        raise TflpackError("--lossy needs a model to compare with. Give it with --original.")
    profile = None if target is None else find_target(target)
    reference = None if original is None else _reference(original)
    name, content = model_bytes(model)
    try:
        loaded = parse_model(name, content)
    except TflpackError as error:
        if isinstance(error, LimitError) or not _is_whole_flatbuffer(content):
            raise
        return Verification(ok=False, problems=(str(error),))
    graph, findings = graph_of(loaded), Findings()
    dataset = None if data is None else Dataset(data, graph.subgraphs[0].inputs)
    expansion = check_statically(loaded.data, graph, findings)
    runnable = not findings.problems  # With the reference kernels, which are the ones we run.
    check_target(graph, profile, findings)
    if expansion is None:
        return Verification(False, tuple(findings.problems), tuple(findings.warnings))

    subject = Subject("it", loaded.data, graph, expansion.model)
    trial = Trial(findings)
    comparer = comparison = None
    if reference and (fault := interface_fault(reference.plain, subject.plain)):
        findings.problems.append(fault)
    elif reference:
        comparer = Comparer(reference.plain, subject.plain)
    if any(tensor.type.dtype is None for tensor in subject.main.inputs):
        findings.warnings.append("it was not run, since its inputs are not arrays of numbers.")
    elif runnable:
        trial.run(Samples(subject.plain, dataset), subject, reference, comparer)
    if comparer and reference:
        intended = lossy or _records_more_changes(graph, reference.graph)
        comparison = comparer.result(trial.accuracy(reference), intended, findings)
    seeded = trial.count > 0 and data is None
    if seeded:
        findings.warnings.append(
            "it was run on seeded random inputs, which saturate many layers and so prove little "
            "about outputs. Give real samples with --data."
        )
    return Verification(
        ok=not findings.problems,
        problems=tuple(findings.problems),
        warnings=tuple(dict.fromkeys(findings.warnings)),
        decoded_tensors=len(expansion.encodings),
        samples=trial.count,
        seeded_inputs=seeded,
        tflm_samples=trial.wheel_count,
        accuracy=trial.accuracy(subject),
        comparison=comparison,
    )


def check_statically(data: bytes, graph: Model, findings: Findings) -> Expansion | None:
    """Make every check that needs no run. Return the decoded model, if it decodes."""
    check_file_layout(data, graph, findings)
    expansion = check_streams(graph, findings)
    check_graph(graph, expansion.model if expansion else graph, findings)
    if expansion and not findings.problems:
        check_direct_kernels(graph, expansion.model, findings)
    if not findings.problems:
        check_memory_plan(graph, findings)
    return expansion


def _reference(original: ModelSource) -> Subject:
    loaded = load(original)
    graph = graph_of(loaded)
    with about(loaded.name):
        return Subject("the original", loaded.data, graph, expand(graph).model)


def _records_more_changes(model: Model, original: Model) -> bool:
    try:
        after, before = (
            [change for change in record.changes if change.method != "edited"] if record else []
            for record in map(read_record, (model, original))
        )
    except TflpackError:
        return False
    return len(after) > len(before)


def _is_whole_flatbuffer(data: bytes) -> bool:
    """Such a file is a model with a fault, such as a short stream, rather than bad input."""
    try:
        return data[4:8] == IDENTIFIER and bool(read_root(data, "Model")["subgraphs"])
    except TflpackError:
        return False
