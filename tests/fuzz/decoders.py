"""A libFuzzer program for each C decoder, under ASan and UBSan, and sound jobs to start it from."""

import subprocess

from support import decoder_programs as programs
from support import needs
from support.apc_cases import apc_cases
from support.cer_layers import synthetic_jobs
from support.decoder_cases import SYNTHETIC, cases
from tflpack.converter.codecs import CODECS
from tflpack.runtime.decoders import c_name
from tflpack.targets.decode_costs import DIRECT_LAYER

DECODERS = (*CODECS, DIRECT_LAYER)


def seeds(decoder):
    if decoder == DIRECT_LAYER:
        return [programs.record(job, job.expected) for job in synthetic_jobs(24)]
    found = apc_cases() if decoder == "apc" else cases(decoder, SYNTHETIC)
    return [programs.record(encoded, tensor) for _, encoded, tensor in found]


def build(decoder, folder):
    program = folder / "program"
    sources = (programs.PROGRAMS / "guarded_job.c", programs.source_of(decoder))
    flags = (f"-DDECODE={c_name(decoder)}_decode", f"-I{programs.DECODERS}", "-fsanitize=fuzzer")
    compiler = needs.program("clang", "clang")
    subprocess.run([compiler, *programs.SANITIZERS, *flags, *sources, "-o", program], check=True)
    return program
