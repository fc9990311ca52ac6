"""The real TFLM interpreter, from the tflite-micro wheel, in a child process."""

import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ...runtime.arena import plan_arena
from ...schema.containers import OWN_DECODE_OPERATOR
from ...schema.direct_layers import DIRECT_OPERATOR
from ...schema.errors import TflpackError
from ...schema.graph import Model
from ...schema.tensor_types import Array
from .inputs import Samples

TIME_LIMIT_SECONDS = 300
_CHILD = Path(__file__).with_name("wheel_child.py")
_OWN_OPERATORS = {OWN_DECODE_OPERATOR, DIRECT_OPERATOR}
_SPARE_ARENA = 1 << 20  # Another version of the wheel may need more than ours.


class WheelUnavailableError(Exception):
    """The wheel cannot judge this model. The message says why."""


def uses_own_decoders(model: Model) -> bool:
    return any(op.name in _OWN_OPERATORS for g in model.subgraphs for op in g.operators)


def run_on_wheel(data: bytes, model: Model, samples: Samples) -> list[Array]:
    """Return each output for the head of `samples`. Raises TflpackError if the model fails."""
    if find_spec("tflite_micro") is None:
        raise WheelUnavailableError("it is not installed (`pip install tflite-micro`)")
    plan = plan_arena(model, pointer_bits=64)
    absent = {op.name for op in plan.steps} & {"ethos-u", *_OWN_OPERATORS}
    if lacking := sorted({*plan.unknown_operators, *absent}):
        raise WheelUnavailableError(f"it has no kernel for {', '.join(lacking)}")
    outputs = model.subgraphs[0].outputs
    if any(tensor.type.dtype is None for tensor in outputs):
        raise WheelUnavailableError("it cannot return this model's output types")
    numbers = 2 * plan.required_bytes + _SPARE_ARENA, samples.head_count, len(outputs)
    try:
        with tempfile.TemporaryDirectory(prefix="tflpack-") as folder:
            paths = [Path(folder, name) for name in ("model.tflite", "inputs.npz", "outputs.npz")]
            paths[0].write_bytes(data)
            np.savez(paths[1], *samples.head.inputs)
            _run_child([*map(str, paths), *map(str, numbers)])
            with np.load(paths[2]) as archive:
                return list(archive.values())
    except OSError as error:
        raise WheelUnavailableError(f"its temporary files failed ({error.strerror})") from None


def _run_child(arguments: list[str]) -> None:
    try:
        # -P keeps this folder's modules from hiding those of the same name.
        done = subprocess.run(
            [sys.executable, "-P", _CHILD, *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=TIME_LIMIT_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise WheelUnavailableError(f"it did not finish in {TIME_LIMIT_SECONDS} s") from None
    if done.returncode == 0:
        return
    lines = [line.strip() for line in done.stderr.splitlines() if line.strip()]
    if not done.stdout.startswith("started"):
        raise WheelUnavailableError(f"it does not start ({' '.join(lines[-1:])})")
    outcome = f"crashes with signal {-done.returncode}" if done.returncode < 0 else "stops"
    raise TflpackError("; ".join([f"the real TFLM interpreter {outcome}", *lines[-3:]]))
