"""Every kernel against the real interpreter, on seeded random single-operator models."""

import subprocess
from dataclasses import replace

import numpy as np
import pytest

from support import emulation, graphs, layer_cases, movement_cases, needs, oracles
from support.drawing import Draw, integers, like, single
from tflpack import TflpackError
from tflpack.runtime import kernels
from tflpack.runtime.batch import evaluate
from tflpack.runtime.kernels.vectorized import instruction_sets
from tflpack.schema.layouts import Record, layout
from tflpack.schema.tensor_types import TensorType
from tflpack.schema.writer import write_model

CASES = layer_cases.CASES | movement_cases.CASES
TYPES = ("float32", "int8", "int16", "int32", "int64", "uint8", "bool")
ROUNDS = 36
VECTORIZED = ("CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED", "ADD", "MEAN")
# TFLM does not check these, and computes with bytes that mean nothing. We refuse them.
UNCHECKED_BY_TFLM = {("GREATER", "int16")} | {
    (kind, dtype) for kind in ("LOGICAL_AND", "LOGICAL_OR") for dtype in TYPES
}


def job(case, dtype, seed):
    draw = Draw(dtype, seed)
    model = CASES[case](draw)
    inputs = model.subgraphs[0].inputs
    return write_model(model), [[draw.values(t) for t in inputs] for _ in range(3 if inputs else 1)]


def assert_all_match(jobs):
    for each, theirs in zip(jobs, emulation.tflm_in_child(jobs), strict=True):
        assert theirs is not None, "TFLM refuses a model that we run"
        emulation.assert_same(emulation.batched(*each), theirs, tolerance=2e-6)


def test_every_kernel_has_a_case():
    assert {case.split()[0] for case in CASES} == set(kernels.BUILDERS)


@pytest.mark.parametrize("case", CASES)
def test_kernel_runs_the_types_that_tflm_runs_and_gives_its_results(case):
    accepted, refused = [], []
    for dtype in TYPES:
        first = job(case, dtype, 0)
        try:
            emulation.assert_same(emulation.stepped(*first), emulation.batched(*first))
        except TflpackError:
            refused += [first] * ((case, dtype) not in UNCHECKED_BY_TFLM)
        else:
            seeds = 8 if dtype in ("int8", "int16") and case in layer_cases.CASES else 3
            accepted += [job(case, dtype, seed) for seed in range(seeds)]
    assert accepted
    assert_all_match(accepted)
    assert emulation.tflm_in_child(refused) == [None] * len(refused)


@pytest.mark.parametrize("name", ["avx512-vnni", "avx2", "portable"])
def test_each_instruction_set_is_exact(name, monkeypatch):
    if name not in instruction_sets():
        pytest.skip(f"this processor lacks {name}")
    monkeypatch.setenv("TFLPACK_CPU", name)
    seeds = [("int8", seed) for seed in range(100, 130)] + [("float32", 1), ("float32", 2)]
    assert_all_match([job(case, *drawn) for case in VECTORIZED for drawn in seeds])


def test_an_unknown_instruction_set_is_refused(monkeypatch):
    monkeypatch.setenv("TFLPACK_CPU", "neon9")
    with pytest.raises(TflpackError, match=r"TFLPACK_CPU 'neon9'.*portable"):
        emulation.batched(*job("ADD", "int8", 0))


def test_the_c_code_builds_for_aarch64(tmp_path):
    compiler = needs.program("aarch64-linux-gnu-gcc", "gcc-aarch64-linux-gnu")
    sources = sorted((needs.ROOT / "runtime/kernels").glob("*.c"))
    flags = ["-shared", "-fPIC", "-Wall", "-Werror", "-Wl,--no-undefined"]
    subprocess.run([compiler, *flags, *sources, "-o", tmp_path / "kernels.so"], check=True)


def test_space_to_batch_pads_with_the_zero_point_as_litert_does():
    source = graphs.activation([1, 3, 5, 2], np.int8, 0.1, -7)
    inputs = [source, integers([2, 3]), integers([[1, 0], [0, 1]])]
    data = write_model(single("SPACE_TO_BATCH_ND", inputs, [like(source, [6, 2, 2, 2])]))
    sample, real = graphs.random_values(source, np.random.default_rng(0)), oracles.litert(data)
    real.set_tensor(real.get_input_details()[0]["index"], sample)
    real.invoke()
    expected = real.get_tensor(real.get_output_details()[0]["index"])
    emulation.assert_same(emulation.batched(data, [[sample]]), [expected])


@pytest.mark.parametrize(
    ("kind", "second", "message"),
    [("GATHER", 4, "index lies outside"), ("GATHER", -1, "index lies outside"), ("DIV", 0, "zero")],
)
def test_data_that_would_stop_the_device_is_an_error(kind, second, message):
    first = graphs.activation([4], np.float32 if kind == "GATHER" else np.int32)
    data = write_model(single(kind, [first, graphs.activation([4], np.int32)], [like(first, [4])]))
    step = [np.ones(4, first.type.dtype), np.array([1, 1, second, 1], np.int32)]
    with pytest.raises(TflpackError, match=f"{kind}.*{message}"):
        emulation.batched(data, [step])


def damage(draw, operator):
    """Break one thing about an operator, in a way that a file can hold."""
    tensor = draw.pick(*[t for t in operator.inputs + operator.outputs if t])
    fault = draw.pick("size", "rank", "type", "scale", "input", "output", "option", "values")
    if fault in ("size", "rank"):
        shape = list(tensor.shape)
        at = draw.int(0, len(shape))
        shape[at : at + draw.int(fault == "size", 1)] = draw.pick([0], [1], [2], [7], [])
        tensor.shape = tuple(shape)
    elif fault == "type":
        tensor.type = draw.pick(*TensorType)
    elif fault == "scale":
        scale = draw.pick(None, 0.0, -1.0, np.nan, np.inf, 1e-30, 1e30, 1.0, [0.1, 0.2])
        tensor.quantization = graphs.quantization(scale, draw.pick(0, 0, 1 << 40), draw.int(-5, 5))
    elif fault == "input":
        at = draw.int(0, len(operator.inputs))
        operator.inputs[at : at + 1] = draw.pick(
            [], [None], [tensor] * (tensor not in operator.outputs)
        )
    elif fault == "output":
        operator.outputs = draw.pick([], [*operator.outputs, replace(operator.outputs[0])])
    elif fault == "option" and operator.options and operator.options.fields:
        name = draw.pick(*operator.options.fields)
        value = draw.pick(0, -1, 7, 2**31 - 1, -(2**31))
        value = value if layout(operator.options.table)[name].number.bytewidth > 1 else value % 128
        changed = Record(operator.options.table, {**operator.options.fields, name: value})
        operator.options = draw.pick(changed, changed, changed, None, Record("ExpOptions"))
    elif tensor.data and tensor.type is TensorType.INT32:
        values = draw.rng.choice([0, -1, 3, 99, 2**31 - 1, -(2**31)], tensor.count)
        tensor.data = values.astype(np.int32).tobytes()
    if tensor.data is not None:
        tensor.data = tensor.data.ljust(tensor.dense_bytes, b"\1") or None


@pytest.mark.parametrize("case", CASES)
def test_a_malformed_operator_is_refused_or_runs(case):
    refusals = 0
    for seed in range(ROUNDS):
        draw = Draw(("int8", "float32", "int16", "int8", "int32", "bool")[seed % 6], seed)
        model = CASES[case](draw)
        main = model.subgraphs[0]
        damage(draw, main.operators[0])
        given = {t: np.ones((2, *t.shape), t.type.dtype) for t in main.inputs}
        try:
            results = evaluate(model, given, main.operators[0].outputs)
        except TflpackError:
            refusals += 1
        else:
            shapes = [tensor.shape for tensor in main.operators[0].outputs]
            assert [result.shape[1:] for result in results] == shapes
    assert refusals
