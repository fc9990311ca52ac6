"""Printing. Names come from the model, so nothing here lets text act as markup or control codes."""

import dataclasses
import json
import sys
from collections.abc import Iterable, Sequence
from typing import Any


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def print_json(result: Any) -> None:
    """Print a result dataclass or plain data. Fields declared with repr=False are left out."""
    print(json.dumps(result, indent=2, default=_fields, allow_nan=False))


def _fields(result: Any) -> dict[str, Any]:
    return {f.name: getattr(result, f.name) for f in dataclasses.fields(result) if f.repr}


def print_line(text: str) -> None:
    encoding = sys.stdout.encoding or "ascii"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding))


def print_error(message: str) -> None:
    print(f"error: {printable(message)}", file=sys.stderr)


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {printable(warning)}", file=sys.stderr)


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table whose columns align right if their heading starts with '>'.

    Rows are never wrapped or cut, so they can be searched and piped. Whole numbers get
    thousands separators.
    """
    cells = [[name.removeprefix(">") for name in columns]]
    cells += [[f"{v:,}" if type(v) is int else printable(str(v)) for v in row] for row in rows]
    widths = [max(len(row[at]) for row in cells) for at in range(len(columns))]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        padded = (
            cell.rjust(width) if name.startswith(">") else cell.ljust(width)
            for cell, width, name in zip(row, widths, columns, strict=True)
        )
        print_line("  ".join(padded).rstrip())


def shorten(name: str, limit: int = 32) -> str:
    """Keep the end of a long tensor name, where the converter puts the layer."""
    name = name.split(";")[0]
    return name if len(name) <= limit else f"...{name[3 - limit :]}"


def tensor_id(subgraph: int, index: int) -> str:
    return f"{subgraph}:{index}" if subgraph else str(index)
