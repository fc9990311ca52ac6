"""Fuzz the parsers and decoders in turn: `make fuzz`, or `make fuzz FUZZ='-s 60 model rans'`.

Each has a folder with its corpus, its log and what it found, and a later run goes on from there.
"""

import argparse
import os
import re
import subprocess
import sys
from pathlib import Path

from . import decoders
from .parsers import PARSERS

NAMES = (*PARSERS, *decoders.DECODERS)


def fuzz(name, folder, limit):
    """Run libFuzzer until `limit`, one of its flags. Return the executions and the findings."""
    corpus, findings = folder / "corpus", folder / "findings"
    for each in (corpus, findings):
        each.mkdir(parents=True, exist_ok=True)
    if name in PARSERS:
        seeds, command = PARSERS[name].seeds(), [sys.executable, "-m", "fuzz.traced", name, folder]
    else:
        seeds, command = decoders.seeds(name), [decoders.build(name, folder)]
    for index, seed in enumerate(seeds):
        (corpus / f"seed-{index}").write_bytes(seed)
    # A busy machine makes any input slow, so only one that hangs counts.
    flags = (
        limit,
        "-timeout=300",
        "-report_slow_units=300",
        "-print_final_stats=1",
        f"-artifact_prefix={findings}/",
    )
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(sys.path),
        "OPENBLAS_NUM_THREADS": "1",
        "ASAN_OPTIONS": "detect_leaks=0",
    }
    with (folder / "log").open("wb") as log:
        subprocess.run([*command, corpus, *flags], stdout=log, stderr=log, env=environment)
    executions = re.search(rb"number_of_executed_units: (\d+)", (folder / "log").read_bytes())
    if executions is None:
        sys.exit(f"{name} did not run: see {folder / 'log'}")
    return int(executions[1]), sorted(findings.iterdir())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(NAMES)}")
    parser.add_argument("-s", "--seconds", type=int, default=600, help="for each")
    parser.add_argument("--folder", type=Path, default=Path("build/fuzz"))
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"there is no fuzzer for {', '.join(unknown)}")
    failed = False
    for name in arguments.names or NAMES:
        before, limit = os.times().children_user, f"-max_total_time={arguments.seconds}"
        executions, findings = fuzz(name, arguments.folder / name, limit)
        minutes = (os.times().children_user - before) / 60
        summary = f"{executions:,} executions in {minutes:.1f} CPU minutes"
        print(f"{name}: {summary}, {len(findings)} findings", *findings, sep="\n  ", flush=True)
        failed |= bool(findings)
    sys.exit(failed)


if __name__ == "__main__":
    main()
