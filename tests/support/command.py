"""The `tflpack` command, run as a user runs it."""

import json
import subprocess
import sys


def tflpack(*arguments, expect=0, **options):
    done = subprocess.run(
        [sys.executable, "-m", "tflpack", *map(str, arguments)],
        capture_output=True,
        text=True,
        **options,
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == expect, done.stdout + done.stderr
    return done


def tflpack_json(*arguments, expect=0):
    return json.loads(tflpack(*arguments, "--json", expect=expect).stdout)
