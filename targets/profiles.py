"""The targets that a model can be estimated for."""

from dataclasses import dataclass

from ..runtime.arena.needs import Backend
from ..runtime.arena.reference import reference_needs
from ..schema.errors import unknown_name

DEFAULT_TARGET = "generic32"


@dataclass(frozen=True)
class Target:
    name: str
    pointer_bits: int
    backend: Backend = reference_needs


_BUILT_IN = {target.name: target for target in (Target(DEFAULT_TARGET, 32), Target("x86-64", 64))}


def find_target(name: str) -> Target:
    if str(name).lower() not in _BUILT_IN:
        raise unknown_name("target", name, _BUILT_IN)
    return _BUILT_IN[name.lower()]
