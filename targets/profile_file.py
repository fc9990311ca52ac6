"""Profiles as TOML text. See docs/targets.md for the format."""

import json
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from ..schema.errors import TflpackError, about, unknown_name
from ..schema.limits import NESTING
from .backends import LIBRARIES
from .figures import LIMITS, ORIGINS, Figure

FORMAT = 1
# The settings that are not figures, each with its valid values if it has a fixed set.
SETTINGS: dict[str, Collection[object]] = {
    "name": (),
    "description": (),
    "backend": LIBRARIES,
    "pointer_bits": (32, 64),
    "instruction_set": ("thumb2", "xtensa", "other"),
    "basis": ("calibrated", "data sheet"),
    "evidence": (),
}
_KEYS = ("format", "base", *SETTINGS, *LIMITS)
_KEY = re.compile(r"^[^=#\n]*(?==)", re.MULTILINE)
_TABLES = {key.partition(".")[0] for key in LIMITS if "." in key}


def parse_profile(text: str) -> dict[str, Any]:
    """Return the settings and figures that a file gives, by their dotted keys."""
    # tomllib takes memory quadratic in the parts of a dotted key.
    NESTING.check(max((key.count(".") for key in _KEY.findall(text)), default=0))
    try:
        document = tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))
    except (ValueError, RecursionError) as error:
        raise TflpackError(
            f"it is not a TOML profile: {error}. `tflpack targets generic32` prints a valid one."
        ) from None
    entries = list(_flatten(document))
    found: dict[str, Any] = {}
    # The version goes first, since a later format may have keys that this one does not.
    for written, value in sorted(entries, key=lambda entry: entry[0].lower() != "format"):
        key = written.lower().replace("-", "_")
        with about(f"line {_line_of(text, written)}"):
            if key in found:
                raise TflpackError(f"{key} is given twice. Remove one.")
            found[key] = _read(key, value)
    if not found:
        raise TflpackError("it is empty. `tflpack targets generic32` prints a profile to edit.")
    return found


def format_profile(settings: Mapping[str, object], figures: Mapping[str, Figure]) -> str:
    lines = [f"format = {FORMAT}", *(f"{key} = {_quoted(settings[key])}" for key in SETTINGS)]
    current = ""
    for key in LIMITS:
        table, _, name = key.rpartition(".")
        if table != current:
            lines += ["", f"[{table}]"]
            current = table
        figure = figures[key]
        note = f"{figure.origin} = {_quoted(figure.note)}"
        lines.append(f"{name} = {{ value = {figure.value:.12g}, {note} }}")
    return "\n".join(lines) + "\n"


def _quoted(value: object) -> str:
    """JSON's strings are TOML's, but for DEL and for the lone surrogates of odd file names."""
    text = json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return text.encode(errors="replace").decode()


def _flatten(document: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in document.items():
        is_figure = key.lower().replace("-", "_") in LIMITS
        if isinstance(value, dict) and not is_figure and "value" not in value:
            yield from ((f"{key}.{name}", each) for name, each in value.items())
        else:
            yield key, value


def _line_of(text: str, written: str) -> int:
    """tomllib keeps no positions, so look for each part of the key after the one before."""
    at = 0
    for part in written.split("."):
        key = re.compile(rf"""^[^#\n"']*?(?<![\w-])["']?({re.escape(part)})["']?\s*[=.\]]""", re.M)
        if match := key.search(text, text.rfind("\n", 0, at) + 1):
            at = match.start(1)
    return text.count("\n", 0, at) + 1


def _read(key: str, value: Any) -> Any:
    if key not in _KEYS:
        table, _, name = key.rpartition(".")
        if name in _KEYS:
            raise TflpackError(f"{name} stands under [{table}]. Move it above the first table.")
        near = [each for each in _KEYS if table not in _TABLES or each.startswith(f"{table}.")]
        raise unknown_name("key", key, near)
    if key in LIMITS:
        return _figure(key, value)
    if key == "format":
        if value not in (FORMAT, str(FORMAT)):
            raise TflpackError(
                f"its format is {value!r}, and this tflpack reads {FORMAT}. Upgrade tflpack."
            )
    elif choices := SETTINGS.get(key):
        by_spelling = {str(choice): choice for choice in choices}
        if (spelling := str(value).strip().lower()) not in by_spelling:
            raise unknown_name(key, value, by_spelling)
        return by_spelling[spelling]
    elif not isinstance(value, str) or (key != "description" and not value.strip()):
        raise TflpackError(f"{key} is {value!r}. Give some text in quotes, or remove the line.")
    return value


def _figure(key: str, written: Any) -> Figure:
    fields = {"value": written}
    if isinstance(written, dict):
        fields = {name.lower(): each for name, each in written.items()}
    if stray := sorted(fields.keys() - {"value", *ORIGINS}):
        raise unknown_name(f"field of {key}", stray[0], ("value", *ORIGINS))
    value, (least, most) = fields.pop("value", None), LIMITS[key]
    if isinstance(value, bool) or not isinstance(value, int | float) or not least <= value <= most:
        given = "has no value" if value is None else f"is {value!r}"
        raise TflpackError(f"{key} {given}. Give a number from {least:g} to {most:g}.")
    if len(fields) > 1:
        raise TflpackError(f"{key} is both {' and '.join(fields)}. Keep one of them.")
    origin, note = fields.popitem() if fields else ("assumed", "no source given")
    return Figure(float(value), origin, str(note))
