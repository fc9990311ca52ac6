"""Operator times as CSV, however a spreadsheet or a shell saved them."""

import csv
import difflib
import io
import math
import re
from collections.abc import Iterator
from pathlib import Path

from ...schema.errors import TflpackError, about, unknown_name
from .timings import TimedModel, Timing, operators_named

_MICROSECONDS = {"total_us": 1, "total_ms": 1000}
_TIMES = (*_MICROSECONDS, "cycles")
_COLUMNS = ("model", "operator", *_TIMES, "index", "clock_mhz", "energy_uj")
_WHOLE_MODEL = "total"
_MISSING = ("", "n/a", "na", "null", "none", "-")
_GROUPED = r"[1-9]\d{0,2}(?:MARK\d{3})+"
_LARGEST = 1e15


def is_times_table(text: str) -> bool:
    return _find_header(text) is not None


def read_csv_times(text: str, folder: Path, clock_mhz: float) -> list[Timing]:
    """Model paths are relative to `folder`. A row's own clock overrides `clock_mhz`."""
    models: dict[Path, TimedModel] = {}
    rows = list(_rows(text))
    numbers = _Numbers([row.get(key, "") for _, row in rows for key in (*_TIMES, "energy_uj")])
    timings = []
    for line, row in rows:
        with about(f"line {line}"):
            path = folder / row["model"].replace("\\", "/")
            if path not in models:
                models[path] = TimedModel.read(path)
            timings.append(_timing(row, models[path], clock_mhz, numbers))
    return timings


def _column(cell: str) -> str:
    plain = cell.lower().replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u")
    return re.sub(r"[\W_]+", "_", plain).strip("_")


def _find_header(text: str) -> tuple[int, str] | None:
    """Return the header's line, which may follow a title, and the delimiter."""
    for at, line in enumerate(text.split("\n")):
        for delimiter in ",;\t|":
            cells = set(map(_column, line.split(delimiter)))
            if len(cells & set(_COLUMNS)) >= 2:
                return at, delimiter
    return None


def _rows(text: str) -> Iterator[tuple[int, dict[str, str]]]:
    found = _find_header(text)
    assert found is not None
    start, delimiter = found
    body = io.StringIO(text.rstrip("\x1a").split("\n", start)[-1])
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    try:
        header = [_column(cell) for cell in next(reader)]
        with about(f"line {start + 1}"):
            _check_header([name for name in header if name])
        for written in reader:
            line, cells = start + reader.line_num, [cell.strip() for cell in written]
            if not any(cells) or cells[0].startswith("#") or list(map(_column, cells)) == header:
                continue
            row = dict(zip(header, cells, strict=False))
            row = {name: cell for name, cell in row.items() if cell.lower() not in _MISSING}
            if any(cells[len(header) :]) or "model" not in row or "operator" not in row:
                raise TflpackError(
                    f"line {line}: it does not have the columns {', '.join(filter(None, header))}. "
                    "Fill in each, and put a cell in quotes if it holds the delimiter."
                )
            yield line, row
    except csv.Error as error:
        raise TflpackError(f"line {start + reader.line_num}: {error}. Save it as CSV.") from None


def _check_header(names: list[str]) -> None:
    """Other columns are passed over, unless one looks like a misspelling."""
    absent = [name for name in _COLUMNS if name not in names]
    for name in names:
        if name not in _COLUMNS and difflib.get_close_matches(name, absent, cutoff=0.7):
            raise unknown_name("column", name, _COLUMNS)
        if name in _COLUMNS and names.count(name) > 1:
            raise TflpackError(f"the column {name} is there twice. Remove one.")
    if not {"model", "operator"} <= set(names) or not set(names) & set(_TIMES):
        raise TflpackError("a column is missing. The header must hold model, operator, total_us.")


class _Numbers:
    """Reads 1,234.5 and 1.234,5 alike, going by the file's other numbers where one is unclear."""

    def __init__(self, cells: list[str]) -> None:
        self.decimal_marks = {mark for cell in cells if (mark := self._decimal_mark(cell))}
        # Plain digits beside 1.234 show that thousands are not grouped.
        self.ungrouped = any(re.match(r"\d{4}", cell) for cell in cells)

    @staticmethod
    def _decimal_mark(cell: str) -> str | None:
        marks = re.findall("[.,]", cell)
        if len(marks) > 1 and len(set(marks)) == 1:
            return "," if marks[0] == "." else "."
        unclear = re.fullmatch(_GROUPED.replace("MARK", "[.,]"), cell) and len(marks) == 1
        return None if unclear or not marks else marks[-1]

    def read(self, name: str, written: str) -> float:
        cell = re.sub(r"(?<=\d)[\s'\u2019_](?=\d{3})", "", written)
        mark, marks = self._decimal_mark(cell), re.findall("[.,]", cell)
        if marks and not mark:
            if len(self.decimal_marks) == 1:
                (mark,) = self.decimal_marks
            elif marks == ["."] and (self.ungrouped or name in ("total_ms", "energy_uj")):
                mark = "."
            else:
                raise TflpackError(
                    f"{name} is {written}, which may hold decimals or thousands. Write it without "
                    "a thousands separator, and with other than three decimals."
                )
        plain = cell.replace(".", "").replace(",", ".") if mark == "," else cell.replace(",", "")
        try:
            number = float(plain)
        except ValueError:
            number = math.nan
        if not 0 <= number < _LARGEST:
            raise TflpackError(f"{name} is {written!r}. Give a number, 0 or more, with no unit.")
        return number


def _timing(row: dict[str, str], model: TimedModel, clock_mhz: float, numbers: _Numbers) -> Timing:
    given = {
        name: numbers.read(name, row[name])
        for name in (*_TIMES, "index", "clock_mhz", "energy_uj")
        if name in row
    }
    unit = next((name for name in _TIMES if name in given), None)
    if unit is None:
        raise TflpackError("it has no time. Fill it in, or remove the row.")
    per_unit = 1 if unit == "cycles" else _MICROSECONDS[unit] * given.get("clock_mhz", clock_mhz)
    cycles, name = given[unit] * per_unit, row["operator"]
    if name.lower() == _WHOLE_MODEL:
        return Timing(model, _WHOLE_MODEL, None, cycles, given.get("energy_uj"))
    operators = operators_named(model, name)
    label = operators[0].name
    if "index" in given:
        index = int(given["index"])
        chosen = tuple(model.graph.subgraphs[0].operators[index : index + 1])
        if not set(chosen) & set(operators):
            raise TflpackError(
                f"operator {index} of {model.path} is not {label}. Count from 0, as "
                "`tflpack estimate` does."
            )
        operators, label = chosen, f"{index} {label}"
    return Timing(model, label, operators, cycles, given.get("energy_uj"))
