"""Measured times, and the models that they belong to."""

from dataclasses import dataclass
from pathlib import Path

from ...schema.errors import TflpackError
from ...schema.files import FilePath
from ...schema.graph import Model, Operator
from ...schema.source import graph_of, load


@dataclass(frozen=True, eq=False)
class TimedModel:
    path: FilePath
    graph: Model

    @classmethod
    def read(cls, path: FilePath) -> "TimedModel":
        return cls(path, graph_of(load(path)))

    @property
    def name(self) -> str:
        return Path(self.path).stem


@dataclass(frozen=True)
class Timing:
    """The time that some of a model's operators take in one inference."""

    model: TimedModel
    label: str
    operators: tuple[Operator, ...] | None  # None stands for the whole model.
    cycles: float
    energy_uj: float | None = None


def operators_named(model: TimedModel, name: str) -> tuple[Operator, ...]:
    operators = [operator for graph in model.graph.subgraphs for operator in graph.operators]
    found = tuple(operator for operator in operators if operator.name.lower() == name.lower())
    if not found:
        raise TflpackError(
            f"{model.path} has no operator {name!r}, only "
            f"{', '.join(dict.fromkeys(operator.name for operator in operators))}. "
            "Check that the times are this model's."
        )
    return found
