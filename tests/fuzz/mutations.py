"""Changes that leave a file readable far more often than libFuzzer's own do."""

import re

import numpy as np

from tflpack.schema.flat_reader import read_root
from tflpack.schema.flat_writer import write_root
from tflpack.schema.layouts import Kind, Record, layout
from tflpack.schema.reader import IDENTIFIER

EDGES = (0, 1, 2, 3, 4, 7, 8, 16, 127, 128, 255, 256, 1 << 16, 1 << 24, 2**31 - 1, 2**31, 2**32 - 1)
REALS = (0, -1, 1e-45, 1e-20, 1, 1e20, 3e38, np.inf, np.nan)
WORDS = (
    *(str(number) for number in (*EDGES, *REALS, 0.5, 0.999999, 5e-324, 1.7e308, 10**30)),
    *("1.0e-30", "1.0e+30", "1.0e-320", "1.0e+308", ".inf", ".nan", "9" * 400, "9" * 5000),
    *("true", "null", "[]", "{}", '""', '"\\u0000"', "2026-01-01"),
)


def overwrite(data, rng):
    """Change a few numbers where they stand, since moving bytes spoils every offset."""
    changed = bytearray(data)
    for _ in range(rng.choice((1, 1, 2, 4))):
        width = rng.choice((1, 1, 2, 4, 4))
        at = rng.randrange(len(data) // width + 1) * width
        new = _integer(int.from_bytes(data[at : at + width], "little"), rng)
        changed[at : at + width] = (new % 256**width).to_bytes(width, "little")
    return bytes(changed)


def rebuild(data, rng):
    """Change, add or drop a field or two of a model, and write a sound flatbuffer again."""
    root = read_root(data, "Model")
    records = list(_records(root))
    for record in rng.choices(records, k=rng.choice((1, 1, 2, 3))):
        fields = layout(record.table)
        names = list(record.fields if rng.random() < 0.8 and record.fields else fields)
        if not names:
            continue
        field = fields[rng.choice(names)]
        if rng.random() < 0.1:
            record.fields.pop(field.name, None)
        elif (value := _changed(field, record[field.name], rng)) is not None:
            record.fields[field.name] = value
    return write_root(root, IDENTIFIER)


def reword(data, rng):
    """Swap a number or word of a text file for an extreme or another of its own, or move a line."""
    for _ in range(rng.choice((1, 1, 2, 4))):
        numbers = list(re.finditer(rb"(?<![\w.])\d[\d.]*", data))
        words = list(re.finditer(rb"[\w.-]+", data))
        if words and rng.random() < 0.85:
            old = rng.choice(numbers if numbers and rng.random() < 0.7 else words)
            new = rng.choice(WORDS).encode() if rng.random() < 0.8 else rng.choice(words)[0]
            data = data[: old.start()] + new + data[old.end() :]
        else:
            data = b"".join(_resized(data.splitlines(keepends=True), rng))
    return data


def _records(record):
    yield record
    for value in record.fields.values():
        for each in value if isinstance(value, list) else [value]:
            if isinstance(each, Record):
                yield from _records(each)


def _integer(old, rng):
    return rng.choice((rng.choice(EDGES), old + rng.randint(-2, 2), rng.randrange(20), old * 2, -1))


def _number(old, field, rng):
    dtype = np.dtype(field.number.name)
    if dtype.kind == "f":
        return rng.choice(REALS)
    return np.array(_integer(int(old or 0), rng) % 2**64, np.uint64).astype(dtype).item()


def _resized(items, rng):
    at = rng.randrange(len(items) + 1)
    return rng.choice((items[:at], items[at:], items[:at] + items[-1:] + items[at:], items[::-1]))


def _changed(field, value, rng):
    if field.kind is Kind.SCALAR:
        return _number(value, field, rng)
    if isinstance(value, bytes) and rng.random() < 0.7:
        return overwrite(value, rng)
    if isinstance(value, list | str | bytes):
        return _resized(value, rng)
    if field.kind is not Kind.VECTOR:
        return None
    items = [1] if value is None or not len(value) else value.tolist()
    if rng.random() < 0.3:
        return _resized(items, rng)
    at = rng.randrange(len(items))
    return [*items[:at], _number(items[at], field, rng), *items[at + 1 :]]
