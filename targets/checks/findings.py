"""What the checks report."""

from dataclasses import dataclass, field

from ...schema.graph import Model, Operator, describe_operator


@dataclass
class Findings:
    problems: list[str] = field(default_factory=list)  # The model would break.
    warnings: list[str] = field(default_factory=list)  # It may, or something went unchecked.


def operator_places(model: Model) -> dict[Operator, str]:
    """Name every operator for a message, in the file's order."""
    return {
        operator: describe_operator(subgraph, index, operator)
        for subgraph, graph in enumerate(model.subgraphs)
        for index, operator in enumerate(graph.operators)
    }
