"""The direct layer's C code under QEMU and the sanitizers, and its kernel in an export."""

import numpy as np
import pytest

import tflpack
from support import decoder_programs as programs
from support import firmware
from support.cer_layers import (
    layer,
    random_layer,
    real_jobs,
    side_by_side,
    sparse_weights,
    stored_file,
    synthetic_jobs,
)
from support.graphs import random_steps
from support.layers import single
from tflpack.runtime.arena.build import Build
from tflpack.runtime.arena.reference import reference_needs
from tflpack.runtime.batch import evaluate
from tflpack.schema.reader import read_model
from tflpack.targets.decode_costs import DIRECT_LAYER, direct_layer_instructions

on_each_core = pytest.mark.parametrize("isa", programs.INSTRUCTION_SETS)


@on_each_core
@pytest.mark.parametrize("level", ["-O2", "-Os"])
def test_it_computes_what_the_ordinary_layer_does(isa, level):
    assert programs.section_bytes(DIRECT_LAYER, isa, level)[1] == 0
    for index, job in enumerate(synthetic_jobs(24)):
        run = programs.emulate(job, job.expected, isa, level)
        assert (run.status, run.output) == (0, job.expected.data), index
        assert 0 < run.stack_bytes <= 512


@on_each_core
def test_the_recorded_costs_hold_on_real_layers(isa):
    """If not, run `benchmarks/bench_decoders.py --write cer-layer`."""
    for job in real_jobs():
        if (estimate := direct_layer_instructions(job.direct, isa)) < 500_000:
            assert estimate == pytest.approx(job.instructions(isa)[0], rel=0.05)


def test_any_bytes_give_a_status():
    statuses = np.zeros(programs.STATUSES, int)
    for job in synthetic_jobs(24):
        output, seen = programs.sanitize(job, job.expected, 300)
        assert output == job.expected.data
        statuses += seen
    assert np.count_nonzero(statuses) == 6, statuses


MAIN = """
#include "m_model.h"
#include "m_operators.h"
int main() {
  static m_resolver resolver;
  if (m_self_test(nullptr, 0) != TFLPACK_PASSED || m_add_operators(resolver)) return 2;
  static tflite::MicroInterpreter interpreter(m_tflite, resolver, nullptr, nullptr);
  if (interpreter.AllocateTensors()) return 1;
  for (size_t index = 0; index < interpreter.inputs_size(); index++) {
    TfLiteTensor *input = interpreter.input(index);
    for (size_t at = 0; at < input->bytes; at++) {
      if (std::scanf("%hhu", input->data.uint8 + at) != 1) return 3;
    }
  }
  if (interpreter.Invoke()) return 4;
  for (size_t index = 0; index < interpreter.inputs_size(); index++) {
    const TfLiteTensor *output = interpreter.output(index);
    for (size_t at = 0; at < output->bytes; at++) {
      std::printf("output %zu %d\\n", index, output->data.uint8[at]);
    }
  }
}
"""


def test_the_exported_kernel_computes_and_allocates_as_the_emulator_says(tmp_path):
    rng = np.random.default_rng(0)
    offset = layer(rng, sparse_weights(rng, (9, 40)), per_channel=False, zero_point=5)
    plain = side_by_side([offset, *map(random_layer, range(40))])
    data, main, [inputs] = stored_file(plain, "cser"), plain.subgraphs[0], random_steps(plain, 1)
    result = tflpack.export(data, tmp_path / "m", name="m")
    assert result.decoders == () and "tflpack_cer_layer.c" in result.files
    (tmp_path / "main.cc").write_text(MAIN)
    program, graph = (
        firmware.build(tmp_path, [tmp_path / "m"], tmp_path / "main.cc"),
        read_model(data),
    )
    words = " ".join(map(str, b"".join(values.tobytes() for values in inputs)))
    log = firmware.mock_log(
        firmware.run(program, input=f"{firmware.mock_input(data, graph)} {words}").stdout
    )
    given = {tensor: values[None] for tensor, values in zip(main.inputs, inputs, strict=True)}
    expected = [list(output.tobytes()) for output in evaluate(plain, given, main.outputs)]
    assert list(log["output"].values()) == expected
    indices = graph.subgraphs[0].tensor_indices()
    for step, operator in enumerate(graph.subgraphs[0].operators):
        needs = reference_needs(operator, Build(np.dtype(np.intp).itemsize, False))
        assert log["prepare"][step] == needs.prepare
        assert log["opened"][step] == [indices[tensor] for tensor in needs.opened]
    assert not log["scratch"]

    graph.subgraphs[0].operators[0].inputs[0].shape = (1, 39)
    refused = firmware.run(program, input=firmware.mock_input(data, graph), expect=1)
    assert "does not decode" in refused.stderr


def test_decoding_at_boot_makes_it_an_ordinary_layer(tmp_path):
    result = tflpack.export(stored_file(single(random_layer(0)), "cer"), tmp_path, decode="boot")
    assert (result.decoders, result.operators) == (("cer",), ("FULLY_CONNECTED", "TFLPACK_BIND"))
    assert result.alternative.weight_ram_bytes == 0 < result.weight_ram_bytes
