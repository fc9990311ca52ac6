"""Partial data: a long unit as several short ones, each with the whole header."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from .bits import damaged
from .units import Aggregate, PayloadUnit, Unit
from .writer import MAX_SHORT_UNIT_BYTES, write_unit

_MAX_PARTS = 255
_LONG_SIZE_EXTRA = 2


def smallest_limit(unit: Unit) -> int:
    """Return the smallest size that `split` can keep the unit's parts to."""
    if not isinstance(unit, PayloadUnit):
        return len(write_unit(unit))
    share = -(-len(unit.payload) // _MAX_PARTS)
    return len(write_unit(replace(unit, payload=unit.payload[:share])))


def split(unit: Unit, limit: int) -> list[Unit]:
    """Return the unit in parts of at most `limit` bytes, which is `smallest_limit` or more."""
    if not isinstance(unit, PayloadUnit) or len(write_unit(unit)) <= limit:
        return [unit]
    header_bytes = len(write_unit(replace(unit, payload=b"")))
    room = limit - header_bytes
    if header_bytes <= MAX_SHORT_UNIT_BYTES < limit:
        room = max(room - _LONG_SIZE_EXTRA, MAX_SHORT_UNIT_BYTES - header_bytes)
    starts = range(0, len(unit.payload), room)
    return [
        replace(unit, payload=unit.payload[start : start + room], part=len(starts) - index)
        for index, start in enumerate(starts)
    ]


def flatten(units: Iterable[Unit]) -> Iterator[Unit]:
    """Yield every unit, an aggregate's members straight after it."""
    for unit in units:
        yield unit
        if isinstance(unit, Aggregate):
            yield from unit.units


def join(units: Iterable[Unit]) -> list[Unit]:
    """Return whole units only, and no aggregates. One sent in parts stands where its last did."""
    whole: list[Unit] = []
    unfinished: dict[PayloadUnit, list[PayloadUnit]] = {}
    for unit in flatten(units):
        if isinstance(unit, PayloadUnit) and unit.part:
            header = replace(unit, payload=b"", part=0)
            parts = unfinished.setdefault(header, [])
            if parts and parts[-1].part != unit.part + 1:
                raise damaged(f"the part at byte {unit.offset} is out of sequence")
            parts.append(unit)
            if unit.part == 1:
                payload = b"".join(part.payload for part in unfinished.pop(header))
                whole.append(replace(parts[0], payload=payload, part=0))
        elif not isinstance(unit, Aggregate):
            whole.append(unit)
    for parts in unfinished.values():
        raise damaged(f"the unit that starts at byte {parts[0].offset} lacks its last parts")
    return whole
