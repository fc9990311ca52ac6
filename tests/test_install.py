"""Each way of installing gives a command that works outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig

import pytest

from support import needs

OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir"]


def run(*command, **options):
    # Unoptimised C builds faster, and this is not about speed.
    environment = {**os.environ, "CFLAGS": "-O0", **options.pop("env", {})}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def copy_of_checkout(folder):
    if not (needs.ROOT / ".git").exists():
        needs.missing("needs a git checkout")
    listed = run("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=needs.ROOT)
    for name in listed.splitlines():
        if (needs.ROOT / name).exists():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(needs.ROOT / name, folder / name)
    return folder


@pytest.mark.parametrize("form", ["wheel", "sdist", "git"])
def test_install(tmp_path, form):
    needs.program("git", "git")
    source = copy_of_checkout(tmp_path / "source")
    if form == "git":
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        for step in (["init", "-q"], ["add", "."], [*identity, "commit", "-qm", "test"]):
            run("git", *step, cwd=source)
        package = f"git+{source.as_uri()}"
    else:
        run(sys.executable, "-m", "build", f"--{form}", "--no-isolation", source, cwd=tmp_path)
        (package,) = (source / "dist").iterdir()
    site = tmp_path / "site"
    run(sys.executable, "-m", "pip", "install", *OFFLINE, "--target", site, package)
    shutil.rmtree(source)
    assert not (site / "tflpack/setup.py").exists() and not (site / "tflpack/tests").exists()

    # -S leaves out the editable install, which would hide a file missing from the package.
    libraries = os.pathsep.join([str(site), *map(sysconfig.get_path, ("purelib", "platlib"))])

    def tflpack(*arguments):
        command = [sys.executable, "-S", site / "bin/tflpack", *arguments, "--json"]
        return json.loads(run(*command, cwd=tmp_path, env={"PYTHONPATH": libraries}))

    report = tflpack("compress", needs.ROOT / "examples/gestures_int8.tflite", "-o", "small.tflite")
    assert report["output_bytes"] < report["input_bytes"]
    assert tflpack("inspect", "small.tflite")["file_bytes"] == report["output_bytes"]
