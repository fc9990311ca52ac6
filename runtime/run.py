"""A data set through a model, in bounded memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ..schema.errors import TflpackError, about
from ..schema.files import FilePath, refuse_overwrite
from ..schema.graph import Tensor
from ..schema.source import ModelSource, graph_of, load, path_of
from ..schema.tensor_types import Array
from .array_files import write_archive
from .batch import Evaluator, decoded_as_on_device
from .datasets import BATCH_BYTES, Dataset
from .kernels.node import dtype_of
from .samples import count_correct


@dataclass(frozen=True)
class RunResult:
    samples: int
    correct: int | None  # None without labels.


def run(
    model: ModelSource,
    data: FilePath,
    output: FilePath | None,
    progress: Callable[[int, int], None],
) -> RunResult:
    """Write every output for every sample to `output`. `progress` gets (done, total)."""
    refuse_overwrite([path_of(model), data], [output])
    loaded = load(model)
    with about(loaded.name):
        plain = decoded_as_on_device(graph_of(loaded))
        inputs, outputs = plain.subgraphs[0].inputs, plain.subgraphs[0].outputs
        if not outputs or not all(tensor.count for tensor in outputs):
            raise TflpackError("it lacks an output, or has an empty one. Convert it again.")
        evaluator = Evaluator(plain, inputs, outputs)
        shapes = [(_row_shape(tensor), dtype_of(tensor)) for tensor in outputs]
    dataset = Dataset(data, inputs)
    sample_bytes = dataset.sample_bytes + sum(tensor.dense_bytes for tensor in outputs)
    correct = 0

    def results() -> Iterator[list[Array]]:
        nonlocal correct
        done = 0
        progress(done, dataset.count)
        for batch in dataset.batches(min(max(1, BATCH_BYTES // sample_bytes), 4096)):
            with about(loaded.name):
                computed = evaluator(batch.inputs)
            if batch.labels is not None:
                correct += count_correct(computed[0], batch.labels, outputs[0])
            done += len(computed[0])
            progress(done, dataset.count)
            yield computed

    if output is None:
        for _ in results():
            pass
    else:
        layouts = {
            f"output{index}": ((dataset.count, *shape), dtype)
            for index, (shape, dtype) in enumerate(shapes)
        }
        write_archive(output, layouts, results())
    return RunResult(dataset.count, correct if dataset.labelled else None)


def _row_shape(tensor: Tensor) -> tuple[int, ...]:
    """The sample axis takes the place of a batch axis of length 1."""
    return tensor.shape[1:] if len(tensor.shape) > 1 and tensor.shape[0] == 1 else tensor.shape
