"""The targets that a model can be estimated for: built-in profiles, and users' own."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from ..runtime.arena import ArenaPlan, plan_arena
from ..runtime.arena.build import ALIGNMENT
from ..schema.errors import TflpackError, about, unknown_name
from ..schema.files import FilePath, decode_text, read_bytes
from ..schema.graph import Model
from ..schema.limits import NESTING, PROFILE_FILE
from .backends import LIBRARIES, Library
from .figures import LIMITS, Figure
from .profile_file import SETTINGS, format_profile, parse_profile

DEFAULT_TARGET = "generic32"
BUILT_IN_FOLDER = Path(__file__).with_name("builtin")


@dataclass(frozen=True, eq=False)
class Target:
    name: str
    description: str
    backend: str
    pointer_bits: int
    instruction_set: str  # Whose decoder instruction counts apply.
    basis: str  # "calibrated" or "data sheet".
    evidence: str  # What its latencies rest on, as a sentence or two.
    figures: Mapping[str, Figure]

    def __getitem__(self, key: str) -> float:
        return self.figures[key].value

    @property
    def library(self) -> Library:
        return LIBRARIES[self.backend]

    def toml(self) -> str:
        """Return a whole profile, which needs no base."""
        return format_profile(vars(self), self.figures)


def built_in_targets() -> list[Target]:
    return [_built_in(name) for name in _built_in_names()]


def find_target(name: FilePath) -> Target:
    """Return the built-in target of that name, or else the one in that TOML file."""
    return _find(name, Path(), ())


def profile_path(name: FilePath | None) -> FilePath | None:
    """Return the file that a target is read from, if it is the user's own."""
    return None if name is None or _built_in_name(name) else name


def plan_for(model: Model, target: Target, banks: Sequence[int] = ()) -> ArenaPlan:
    """Plan a raw graph's arena with the buffers that the target's kernels ask for."""
    return plan_arena(
        model,
        pointer_bits=target.pointer_bits,
        decompression_memory=banks,
        backend=target.library.needs,
    )


def recommended_arena_bytes(plan: ArenaPlan, target: Target) -> int:
    """Add to the required bytes what other versions of TFLM are known to take.

    Newer ones have larger FULLY_CONNECTED options, which the 64-bit figures hold already. The
    state of optimized kernels has changed by a few words from version to version.
    """
    operators = plan.operator_persistent_bytes
    dense = sum(operator.kind == "FULLY_CONNECTED" for operator in operators)
    changing = dense * (target.pointer_bits == 32) + len(operators) * bool(target.library.buffers)
    return plan.required_bytes + ALIGNMENT * changing


@cache
def _built_in_names() -> list[str]:
    return sorted(path.stem for path in BUILT_IN_FOLDER.glob("*.toml"))


def _built_in_name(name: FilePath) -> str | None:
    """Letter case and separators do not matter: ESP32S3 is esp32-s3."""
    plain = str.maketrans("", "", "-_ ")
    wanted = name.lower().translate(plain) if isinstance(name, str) else None
    return next((each for each in _built_in_names() if each.translate(plain) == wanted), None)


@cache
def _built_in(name: str) -> Target:
    return _load(BUILT_IN_FOLDER / f"{name}.toml", ())


def _find(name: FilePath, folder: Path, dependants: tuple[str, ...]) -> Target:
    if built_in := _built_in_name(name):
        return _built_in(built_in)
    if isinstance(name, str | os.PathLike):
        path = folder / name
        if path.suffix.lower() == ".toml" or len(Path(name).parts) > 1 or os.path.isfile(path):  # noqa: PTH113
            return _load(path, dependants)
    raise TflpackError(f"{unknown_name('target', name, _built_in_names())} Or give a .toml file.")


def _load(path: Path, dependants: tuple[str, ...]) -> Target:
    text, identity = decode_text(read_bytes(path, PROFILE_FILE)), os.path.realpath(path)
    with about(str(path)):
        NESTING.check(len(dependants))
        if identity in dependants:
            raise TflpackError("it is its own base. Name a built-in target or another file.")
        given: dict[str, Any] = {"name": path.stem, "description": "", **parse_profile(text)}
        if "base" in given or not given.keys() >= {*SETTINGS, *LIMITS}:
            typical = LIBRARIES[given.get("backend", "reference")].typical_target
            base = _find(given.get("base", typical), path.parent, (*dependants, identity))
            borrowed = {"evidence": f"As for {base.name}: {base.evidence}"}
            given = vars(base) | dict(base.figures) | borrowed | given
    settings = {key: given[key] for key in SETTINGS}
    return Target(**settings, figures={key: given[key] for key in LIMITS})
