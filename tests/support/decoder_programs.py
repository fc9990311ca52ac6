"""Building the C decoders as firmware would, and running them under QEMU or the sanitizers."""

import os
import re
import struct
import subprocess
import tempfile
from collections import Counter
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from support import needs
from tflpack.runtime.decoders import c_name
from tflpack.schema.encoding import channels_of

DECODERS = needs.ROOT / "runtime" / "decoders"
PROGRAMS = needs.ROOT / "tests" / "firmware"
STRICT = ("-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Werror")
SANITIZERS = ("-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")
STATUSES = 7


@dataclass(frozen=True)
class InstructionSet:
    prefix: str
    package: str
    flags: tuple[str, ...]
    emulator: tuple[str, ...]

    def tool(self, name):
        return needs.program(f"{self.prefix}-{name}", self.package)


INSTRUCTION_SETS = {
    "xtensa": InstructionSet(
        "xtensa-lx106-elf", "gcc-xtensa-lx106", (), ("qemu-xtensa", "-cpu", "lx106")
    ),
    "thumb2": InstructionSet(
        "arm-none-eabi", "gcc-arm-none-eabi", ("-mthumb", "-mcpu=cortex-m4"), ("qemu-arm",)
    ),
}


@dataclass(frozen=True)
class Run:
    status: int
    stack_bytes: int
    output: bytes
    instructions: int | None


def record(encoded, tensor):
    """Return a job as tests/firmware/job_record.h reads it. These also seed a fuzzer."""
    channels = channels_of(tensor)
    zero_points = channels.zero_points.astype("i1").tobytes() if channels.zero_points.any() else b""
    parts = (encoded.stream, encoded.ancillary, zero_points)
    shape = (tensor.count, tensor.type.dtype.itemsize, channels.count, channels.last)
    return struct.pack("<8I", *map(len, parts), *shape, encoded.workspace_bytes) + b"".join(parts)


def source_of(codec):
    """What is no decoder has a wrapper among the programs."""
    wrapper = PROGRAMS / f"{c_name(codec)}.c"
    return wrapper if wrapper.exists() else DECODERS / wrapper.name


@cache
def _scratch():
    return tempfile.TemporaryDirectory(prefix="tflpack-firmware-")


def _output_of(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, **options)
    assert done.returncode == 0, f"{command}: {done.returncode}\n{done.stderr.decode()}"
    return done.stdout


def _build(name, compiler, codec, *arguments):
    path = Path(_scratch().name, f"{codec}-{name}")
    choice = f"-DDECODE={c_name(codec)}_decode"
    _output_of(compiler, choice, f"-I{DECODERS}", *arguments, "-o", path)
    return path


@cache
def cross_object(codec, isa, level="-O2"):
    core = INSTRUCTION_SETS[isa]
    flags = (*core.flags, level, *STRICT, "-ffreestanding", "-c")
    return _build(f"{isa}{level}.o", core.tool("gcc"), codec, *flags, source_of(codec))


def section_bytes(codec, isa, level="-O2"):
    """Return the bytes of code and constants, and those of mutable globals."""
    report = _output_of(INSTRUCTION_SETS[isa].tool("size"), cross_object(codec, isa, level))
    text, data, zeroed = map(int, report.splitlines()[1].split()[:3])
    return text, data + zeroed


@cache
def _bare_program(codec, isa, level):
    """Linked with no library at all, so a call to memset or to a division routine fails here."""
    core = INSTRUCTION_SETS[isa]
    flags = (*core.flags, "-O1", "-ffreestanding", "-nostdlib", "-static", "-Wl,-Ttext=0x400000")
    inputs = (PROGRAMS / "bare_main.c", cross_object(codec, isa, level))
    return _build(f"{isa}{level}", core.tool("gcc"), codec, *flags, *inputs)


def _count_instructions(trace):
    """QEMU lists each block of straight code once, and then names it each time that it runs."""
    lengths, total = {}, 0
    for name, listing in re.findall(rb"^IN: (\S*)\n((?:0x.*\n)+)", trace, re.MULTILINE):
        lengths[int(listing.split(b":")[0], 16)] = 0 if name == b"_start" else listing.count(b"\n")
    for address, runs in Counter(re.findall(rb" \[\w+/(\w+)/", trace)).items():
        total += runs * lengths[int(address, 16)]
    return total


def emulate(encoded, tensor, isa, level="-O2", count=False):
    """Decode under QEMU. With `count`, trace the instructions, which is much slower."""
    name, *options = INSTRUCTION_SETS[isa].emulator
    emulator = needs.program(name, "qemu-user")
    program = _bare_program(encoded.codec, isa, level)
    with tempfile.NamedTemporaryFile(dir=_scratch().name) as trace:
        if count:
            options += ["-d", "in_asm,exec,nochain", "-D", trace.name]
        result = _output_of(emulator, *options, program, input=record(encoded, tensor))
        instructions = _count_instructions(trace.read()) if count else None
    return Run(*struct.unpack_from("<2I", result), result[8:], instructions)


@cache
def _sanitized_program(codec):
    sources = (PROGRAMS / "mutating_main.c", PROGRAMS / "guarded_job.c", source_of(codec))
    compiler = needs.program("gcc", "build-essential")
    return _build("sanitized", compiler, codec, *STRICT, *SANITIZERS, *sources)


def sanitize(encoded, tensor, rounds):
    """Decode under ASan and UBSan, and then decode `rounds` damaged copies.

    Returns the output, and how often each status came back from the copies.
    """
    # The leak checker needs ptrace, which containers often refuse, and decoders have no heap.
    environment = {**os.environ, "ASAN_OPTIONS": "detect_leaks=0"}
    program, job = _sanitized_program(encoded.codec), record(encoded, tensor)
    result = _output_of(program, rounds, input=job, env=environment, timeout=60 + rounds / 100)
    return result[: -4 * STATUSES], struct.unpack(f"<{STATUSES}I", result[-4 * STATUSES :])
