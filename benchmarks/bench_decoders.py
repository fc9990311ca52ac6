"""The firmware's decoders on real instruction sets, counted under QEMU, and what rANS achieves.

`--write [CODEC ...]` instead fits targets/decode_costs.toml again, for all codecs or those named.
The fit sees only synthetic tensors, so the real ones test it.
"""

import sys
import time
import tomllib

import numpy as np
from measure import ROOT, print_table, shared

sys.path.insert(0, str(ROOT / "tests"))

from support import cer_layers
from support import decoder_programs as programs
from support.apc_cases import apc_cases
from support.decoder_cases import REAL, SYNTHETIC, cases, encode, tensor_named
from tflpack.converter.codecs import CODECS
from tflpack.converter.codecs.weights import Weights, entropy_bits
from tflpack.runtime.decoders.rans_fragments import run_hardware_decoder
from tflpack.schema.source import graph_of, load
from tflpack.schema.tensor_types import TensorType
from tflpack.targets.cer_work import layer_work
from tflpack.targets.decode_costs import DIRECT_LAYER, decode_instructions, decode_work

COSTS_HEAD = """\
# Instructions for one unit of each kind of work that decode_costs.py counts, with GCC at -O2.
# Fitted to counts under QEMU by `benchmarks/bench_decoders.py --write`; do not edit.
"""
MOST_TRACED_INSTRUCTIONS = 40_000_000  # A trace takes some 10 bytes for each.
SIZED_MODELS = (
    *("ad_autoencoder_int8", "dtln_lstm_int8", "ic_resnet8_int8", "kws_dscnn_int8", "micro_speech"),
    *("person_detect", "vww_mobilenet_int8", "wakeword_streaming_int8", "mobilenet_v2_int8"),
)


def count(encoded, tensor, isa):
    run = programs.emulate(encoded, tensor, isa, count=True)
    if (run.status, run.output) != (0, tensor.data):
        sys.exit(f"{encoded.codec} decodes wrongly on {isa}.")
    return run


def work_and_counts(codec, isa):
    if codec == DIRECT_LAYER:
        jobs = cer_layers.synthetic_jobs(96)
        return [(layer_work(job.direct), job.instructions(isa)[0]) for job in jobs]
    found = apc_cases() if codec == "apc" else cases(codec, SYNTHETIC)
    return [(decode_work(*case), count(*case, isa).instructions) for _, *case in found]


def fit_rates(codec, isa):
    """Least squares on relative error, with no rate below zero."""
    work, counts = zip(*work_and_counts(codec, isa), strict=True)
    shares = np.array([list(each.values()) for each in work]) / np.array(counts)[:, None]
    free = np.ones(shares.shape[1], bool)
    while True:
        rates = np.linalg.lstsq(shares * free, np.ones(len(work)), rcond=None)[0] * free
        if rates.min() >= 0:
            return dict(zip(work[0], np.abs(rates), strict=True))
        free[(rates * shares.mean(axis=0)).argmin()] = False


def write_costs(refitted):
    path = ROOT / "targets" / "decode_costs.toml"
    known, lines = tomllib.loads(path.read_text()), [COSTS_HEAD]
    for isa in programs.INSTRUCTION_SETS:
        for codec in (*CODECS, DIRECT_LAYER):
            rates = fit_rates(codec, isa) if codec in refitted else known[isa][codec]
            lines += [f"[{isa}.{codec}]", *(f"{k} = {rate:.2f}" for k, rate in rates.items()), ""]
    path.write_text("\n".join(lines))


def print_instruction_set(isa):
    speeds, sizes = {name: {} for name in REAL}, []
    for codec in CODECS:
        stack = workspace = error = 0
        for name, encoded, tensor in cases(codec, REAL):
            if decode_instructions(encoded, tensor, isa) > MOST_TRACED_INSTRUCTIONS:
                continue
            run = count(encoded, tensor, isa)
            speeds[name][codec] = f"{run.instructions / tensor.count:.1f}"
            stack, workspace = max(stack, run.stack_bytes), max(workspace, encoded.workspace_bytes)
            predicted = decode_instructions(encoded, tensor, isa)
            error = max(error, abs(predicted / run.instructions - 1))
        code = [programs.section_bytes(codec, isa, level)[0] for level in ("-O2", "-Os")]
        sizes.append((f"`{codec}`", *code, stack, workspace, stack + workspace, f"{error:.0%}"))
    rows = [
        (name, tensor_named(name).count, *(speeds[name].get(codec, "") for codec in CODECS))
        for name in REAL
    ]
    print_table(f"{isa}: instructions per weight", ("Tensor", "Weights", *CODECS), rows)
    columns = ("Codec", "Code, -O2", "Code, -Os", "Stack", "Workspace", "RAM", "Worst estimate")
    print_table(f"{isa}: bytes", columns, sizes)


def hardware_rows():
    for name, encoded, tensor in cases("rans-fragments", REAL):
        if tensor.type is TensorType.INT8:
            run = run_hardware_decoder(encoded.stream, tensor.count)
            yield name, run.fragments, run.flushes, run.cycles, f"{run.cycles / tensor.count:.2f}"


def size_row(name):
    model = graph_of(load(shared(f"models/{name}.tflite")))
    constants = {t.data: t for _, _, t in model.tensors() if t.type is TensorType.INT8 and t.data}
    tensors = [tensor for tensor in constants.values() if tensor.count >= 256]
    entropies = [entropy_bits(Weights(tensor.values()).histogram) / 8 for tensor in tensors]
    start = time.process_time()
    sizes = [len(encode(tensor, "rans").stream) for tensor in tensors]
    seconds = time.process_time() - start
    excesses = [
        s / e - 1 for s, e, t in zip(sizes, entropies, tensors, strict=True) if t.count >> 14
    ]
    fragments = sum(len(encode(tensor, "rans-fragments").stream) for tensor in tensors)
    worst = f"{max(excesses):+.2%}" if excesses else ""
    plain = sum(tensor.count for tensor in tensors)
    return name, plain, round(sum(entropies)), sum(sizes), worst, fragments, f"{seconds:.2f}"


def print_tables():
    shared("models")
    for isa in programs.INSTRUCTION_SETS:
        print_instruction_set(isa)
    columns = ("Tensor", "Fragments", "Flushes", "Cycles", "Cycles per weight")
    print_table("The two-phase hardware decoder", columns, hardware_rows())
    columns = ("Model", "Plain", "Entropy", "rans", "Worst of 16 KB", "rans-fragments", "CPU s")
    print_table("int8 tensors of 256 bytes and up", columns, map(size_row, SIZED_MODELS))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--write"]:
        write_costs(sys.argv[2:] or (*CODECS, DIRECT_LAYER))
    else:
        print_tables()
