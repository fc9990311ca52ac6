"""What the benchmarks share: finding their inputs, timing whole processes, printing tables."""

import os
import subprocess
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TFLPACK = (sys.executable, "-m", "tflpack")

# A child inherits its parent's peak memory, so a small process in between does the measuring.
_MEASURE = """
import os, sys, time
start = time.perf_counter()
quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
child = os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ, file_actions=quiet)
_, status, usage = os.wait4(child, 0)
print(time.perf_counter() - start, usage.ru_maxrss, usage.ru_utime + usage.ru_stime)
sys.exit(os.waitstatus_to_exitcode(status))
"""


def shared(relative: str) -> Path:
    path = Path(os.environ.get("TFLPACK_SHARED", ROOT.parent / "shared"), relative)
    if not path.exists():
        sys.exit(
            f"This benchmark needs shared/{relative} beside the checkout, or in $TFLPACK_SHARED."
        )
    return path


@dataclass(frozen=True)
class Process:
    seconds: float
    peak_megabytes: float
    cpu_seconds: float


def time_process(*command: object, runs: int = 3) -> Process:
    """Return the shortest times and the largest resident memory of several runs."""
    results = []
    for _ in range(runs):
        arguments = [sys.executable, "-S", "-c", _MEASURE, *map(str, command)]
        done = subprocess.run(arguments, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"{command} failed:\n{done.stderr}")
        results.append([float(figure) for figure in done.stdout.split()])
    seconds, kilobytes, cpu_seconds = zip(*results, strict=True)
    return Process(min(seconds), max(kilobytes) / 1024, min(cpu_seconds))


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, ready for the docs."""
    print(f"\n### {title}\n")
    print(f"| {' | '.join(columns)} |\n|---|{'--:|' * (len(columns) - 1)}")
    for row in rows:
        cells = (f"{cell:,}" if type(cell) is int else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
