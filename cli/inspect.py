"""`tflpack inspect`."""

from dataclasses import asdict
from typing import TYPE_CHECKING

from .options import JsonFlag, ModelArgument
from .output import print_json, print_line, print_table, print_warnings, shorten, tensor_id

if TYPE_CHECKING:
    from ..converter.inspection import InspectedTensor
    from ..schema.nnr.units import SparsityPoint


def inspect(model: ModelArgument, json: JsonFlag = False) -> None:
    """Show where a model's bytes go, and what compression can do for each constant."""
    from ..converter.inspection import inspect as run

    result = run(model)
    print_warnings(result.warnings)
    if json:
        print_json(result)
        return
    state = f"{result.container} container" if result.container else "not compressed"
    print_line(f"{model}: {result.file_bytes:,} bytes, {state}")
    print_line(", ".join(f"{name} x{count}" for name, count in result.operators.items()))
    if result.record:
        print_line(f"NNR metadata: {result.record}")
    if result.record and result.record.performance_map:
        print_line("")
        print_table(
            (">zero below", ">non-zero", ">accuracy", "by class, in %"),
            map(_map_row, result.record.performance_map),
        )
    print_line("")
    print_table(
        ("category", ">bytes", ">share"),
        (
            (name, size, f"{size / result.file_bytes:.1%}")
            for name, size in asdict(result.bytes_by_category).items()
        ),
    )
    print_line("")
    print_table(
        ("tensor", "name", "type", "shape", ">distinct", ">entropy", "codec", ">bytes", "best"),
        map(_row, result.tensors),
    )


def _map_row(point: "SparsityPoint") -> tuple[str, ...]:
    classes = ("  -" if each is None else f"{100 * each:3.0f}" for each in point.class_accuracies)
    shares = f"{point.non_zero_ratio:.1%}", f"{point.accuracy:.1%}"
    return f"{point.threshold:.3g}", *shares, " ".join(classes)


def _row(tensor: "InspectedTensor") -> tuple[object, ...]:
    best = f"{tensor.best_codec}, {tensor.best_bytes:,} bytes"
    return (
        tensor_id(tensor.subgraph, tensor.tensor),
        shorten(tensor.name),
        tensor.type.lower(),
        "x".join(map(str, tensor.shape)) or "scalar",
        "-" if tensor.distinct_values is None else tensor.distinct_values,
        "-" if tensor.entropy_bits is None else f"{tensor.entropy_bits:.2f}",
        tensor.codec,
        tensor.stored_bytes,
        f"none: {tensor.reason}" if tensor.reason else best,
    )
