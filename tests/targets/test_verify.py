"""Faults that verify finds in a model alone."""

import struct
import warnings
from dataclasses import replace

import numpy as np
import pytest
import tflite

import tflpack
from support import graphs, kernel_zoo, needs, oracles
from support.command import tflpack as command
from support.command import tflpack_json
from support.kernel_zoo import I8, single, value
from tflpack.schema import containers
from tflpack.schema.encoding import Encoded, LutHeader
from tflpack.schema.graph import ValueTable
from tflpack.schema.reader import read_model
from tflpack.schema.writer import write_model
from tflpack.targets.checks import wheel
from tflpack.targets.checks.findings import Findings
from tflpack.targets.checks.graph_rules import check_graph

EXAMPLE = needs.ROOT / "examples" / "gestures_int8.tflite"


def problems(model):
    result = tflpack.verify(model if isinstance(model, bytes) else write_model(model))
    assert result.ok == (not result.problems)
    return "\n".join(result.problems)


def decodes(model):
    return [op for op in model.subgraphs[0].operators if containers.is_decode(op)]


def upstream_compress(data, tensor, axis=None):
    package = "tflite_micro.tensorflow.lite.micro.compression"
    spec = needs.module(f"{package}.spec", oracles.WHEEL)
    mode = spec.PerTensor() if axis is None else spec.PerChannel(axis)
    entry = spec.Tensor(0, tensor, [spec.LookUpTableCompression(7, mode)])
    with warnings.catch_warnings(action="ignore"):
        return bytes(needs.module(f"{package}.compress", oracles.WHEEL).compress(data, [entry]))


@pytest.mark.parametrize("name", ["kws_decode", "kws_metadata"])
def test_upstreams_sound_files_pass_on_the_real_interpreter(name):
    oracles.tflm_runtime()
    original = needs.shared("upstream/kws_binned.tflite")
    result = tflpack.verify(needs.shared(f"upstream/{name}.tflite"), original=original)
    assert result.problems == () and result.decoded_tensors == 10
    assert result.comparison.identical and result.comparison.constants_compared == 21
    assert result.seeded_inputs and result.tflm_samples == result.samples > 0
    *ruled_out, seeded = result.warnings
    assert "seeded" in seeded and all("will not run on" in each for each in ruled_out)


def test_one_table_on_a_per_channel_tensor_is_caught():
    data = needs.shared("upstream/kws_binned.tflite").read_bytes()
    assert "tensor 5" in (found := problems(upstream_compress(data, 5)))
    assert "do not follow its 64 quantization channel" in found
    assert problems(upstream_compress(data, 5, axis=3)) == ""


def test_scrambled_operator_codes_are_caught():
    scrambled = upstream_compress(needs.shared_model("micro_speech"), 0, axis=0)
    assert "DepthwiseConv2DOptions, so its operator code is wrong" in problems(scrambled)


def test_a_hybrid_model_fails_with_exit_1():
    report = tflpack_json("verify", needs.shared("models/kws_dscnn_hybrid.tflite"), expect=1)
    assert not report["ok"] and "hybrid" in report["problems"][0]


def test_an_npu_model_passes_and_says_what_went_unchecked():
    result = tflpack.verify(needs.shared_model("person_detect_vela"))
    assert result.ok and result.samples == 0 and "ethos-u" in result.warnings[0]


def test_no_model_that_tflm_prepares_breaks_our_own_graph_rules(monkeypatch):
    monkeypatch.setattr("tflpack.targets.checks.graph_rules.refusals", lambda model: [])
    shared = [read_model(needs.shared_model(name)) for name in oracles.runnable_models()]
    for model in [*shared, *(model for _, model in kernel_zoo.models())]:
        check_graph(model, model, findings := Findings())
        assert findings == Findings()


def test_every_stream_that_does_not_decode_is_named():
    model = read_model(needs.shared("upstream/kws_decode.tflite").read_bytes())
    for operator in decodes(model)[:2]:
        stream = operator.inputs[0]
        stream.data, stream.shape = stream.data[:8], (8,)
    assert problems(model).count("stream ends early") == 2


def test_a_short_stream_in_the_metadata_container_is_a_problem_not_bad_input():
    model = read_model(needs.shared("upstream/kws_metadata.tflite").read_bytes())
    tensor = next(tensor for _, _, tensor in model.tensors() if tensor.value_table)
    tensor.data = tensor.data[:-4]
    assert "do not fill" in problems(model)


def test_a_flipped_weight_is_caught_without_the_original():
    model = read_model(tflpack.compress(EXAMPLE, smallest=True).data)
    bias = next(
        t for _, _, t in model.tensors() if t.data and t.type.name == "INT32" and t.count > 4
    )
    bias.data = bytes([bias.data[0] ^ 1]) + bias.data[1:]
    assert "checksum" in problems(model)


def with_buffer_moved(data, tensor, remainder):
    """Append a copy of a tensor's buffer that starts `remainder` past a multiple of 16."""
    root = tflite.Model.GetRootAs(data)
    buffer = root.Buffers(root.Subgraphs(0).Tensors(tensor).Buffer())
    field, content = buffer._tab.Pos + buffer._tab.Offset(4), buffer.DataAsNumpy().tobytes()
    moved = bytearray(data + bytes((remainder - 4 - len(data)) % 16))
    struct.pack_into("<I", moved, field, len(moved) - field)
    return bytes(moved + struct.pack("<I", len(content)) + content)


def test_alignment():
    data = needs.shared("upstream/kws_decode.tflite").read_bytes()
    graph = read_model(data).subgraphs[0]
    four_bit = next(
        op
        for op in graph.operators
        if containers.is_decode(op) and LutHeader.unpack(op.inputs[1].data).index_bits == 4
    )
    stream, table = map(graph.tensors.index, four_bit.inputs)
    assert "needs 8-byte alignment" in problems(with_buffer_moved(data, stream, 4))
    bias = graph.tensors.index(graph.operators[1].inputs[2])
    assert "needs 4-byte alignment" in problems(with_buffer_moved(data, bias, 2))
    loose = tflpack.verify(with_buffer_moved(data, table, 4))
    assert loose.ok and "16-byte alignment" in loose.warnings[0]


def test_a_loop_with_only_its_deprecated_code():
    data = bytearray(write_model(kernel_zoo.control_flow()))
    root = tflite.Model.GetRootAs(data)
    code = root.OperatorCodes(1)._tab
    struct.pack_into("<i", data, code.Pos + code.Offset(10), 0)
    assert "WHILE has only its deprecated code" in problems(bytes(data))


def padding():
    sizes = graphs.constant(np.zeros((4, 2), np.int32))
    return single(graphs.operator("PAD", [value(), sizes], [value()])), sizes


@pytest.mark.parametrize("container", containers.CONTAINERS)
def test_a_compressed_shape_input(container):
    model, sizes = padding()
    encoded = Encoded(bytes(1), LutHeader(1, 15, 2).pack() + bytes(8))
    containers.place(model, {sizes: encoded}, container)
    assert "(PAD): input 1 must stay constant" in problems(model)


def test_a_kernel_that_ignores_the_metadata_container():
    addend = graphs.constant(np.zeros(8, I8), 0.5)
    model = single(graphs.operator("ADD", [value((8,), I8), addend], [value((8,), I8)]))
    addend.data, addend.value_table = bytes(1), ValueTable(1, bytes(2))
    assert "takes the packed indices for values" in problems(model)


def test_a_decode_that_is_not_directly_before_its_consumer_is_doubted():
    model = read_model(needs.shared("upstream/kws_decode.tflite").read_bytes())
    operators = model.subgraphs[0].operators
    operators[1:3] = operators[2], operators[1]
    result = tflpack.verify(write_model(model))
    assert result.ok and "alternate decompression memory" in result.warnings[0]


def chain(*kinds):
    tensors = [value((8,)) for _ in range(len(kinds) + 1)]
    steps = [
        graphs.operator(k, [a], [b]) for k, a, b in zip(kinds, tensors, tensors[1:], strict=False)
    ]
    return graphs.model(steps, tensors[:1], tensors[-1:])


def test_other_things_that_tflm_refuses():
    assert "(GELU): TFLM has no kernel" in problems(chain("GELU"))
    backwards = chain("RELU", "TANH")
    backwards.subgraphs[0].operators.reverse()
    assert "has no values when it is read" in problems(backwards)
    eleven = graphs.operator("CONCATENATION", [value((1,)) for _ in range(11)], [value((11,))])
    assert "CONCATENATION" in problems(single(eleven))
    assert "schema version is 2" in problems(replace(chain("RELU"), version=2))


def test_an_offline_plan_must_keep_live_tensors_apart():
    def planned(kind, offset):
        model = chain(kind)
        source, result = model.subgraphs[0].tensors
        source.offline_offset, result.offline_offset = 0, offset
        return problems(model)

    assert "lays tensor 1 over tensor 0" in planned("RELU", 16)
    assert "unaligned offset 34" in planned("RELU", 34)
    assert planned("RELU", 32) == planned("RELU", 0) == ""


def test_the_real_interpreter_finds_what_only_it_knows():
    oracles.tflm_runtime()
    mismatched = single(kernel_zoo.custom("SignalDelay", [value()], [value()], delay_length=1))
    assert "real TFLM interpreter stops" in problems(mismatched)


@pytest.mark.parametrize(
    ("body", "problem"),
    [
        ("os.abort()", "crashes with signal"),
        ("numpy.savez(sys.argv[3], numpy.full((32, 8), 7, 'f4'))", "disagree on output 0"),
    ],
)
def test_a_crash_or_another_answer_of_the_child_is_a_problem(body, problem, tmp_path, monkeypatch):
    oracles.tflm_runtime()
    child = tmp_path / "child.py"
    child.write_text(f"import os, sys, numpy\nprint('started', flush=True)\n{body}\n")
    monkeypatch.setattr(wheel, "_CHILD", child)
    monkeypatch.chdir(tmp_path)
    assert problem in problems(chain("RELU"))


def test_a_run_that_stops_is_a_problem_only_on_the_users_data(tmp_path):
    data = write_model(single(graphs.operator("RSQRT", [value((8,), I8)], [value((8,), I8)])))
    seeded = tflpack.verify(data)
    assert seeded.ok and "needs --data" in seeded.warnings[0]
    np.save(tmp_path / "x.npy", np.full((2, 8), -5, I8))
    assert "fails when run" in tflpack.verify(data, data=tmp_path / "x.npy").problems[0]


def test_padding_that_tflm_leaves_unset_is_doubted():
    inputs = [
        value((1, 2, 2, 8)),
        kernel_zoo.ints(2, 2),
        graphs.constant(np.ones((2, 2), np.int32)),
    ]
    model = single(graphs.operator("SPACE_TO_BATCH_ND", inputs, [value((4, 2, 2, 8))]))
    check_graph(model, model, findings := Findings())
    assert not findings.problems and "pads with whatever" in findings.warnings[0]


def test_without_the_wheel_it_says_so(monkeypatch):
    monkeypatch.setattr(wheel, "find_spec", lambda name: None)
    result = tflpack.verify(EXAMPLE)
    assert result.ok and result.tflm_samples == 0 and "not installed" in result.warnings[0]


def test_bad_input_exits_2(tmp_path):
    cut = tmp_path / "cut.tflite"
    cut.write_bytes(EXAMPLE.read_bytes()[:500])
    assert "cut short" in command("verify", cut, expect=2).stderr
    with pytest.raises(tflpack.TflpackError, match="--original"):
        tflpack.verify(EXAMPLE, lossy=True)
    np.save(tmp_path / "x.npy", np.zeros((2, 3), I8))
    with pytest.raises(tflpack.TflpackError, match="shape"):
        tflpack.verify(EXAMPLE, data=tmp_path / "x.npy")
