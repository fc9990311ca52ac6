import csv
import itertools
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tflpack
from support import graphs, kernel_zoo, needs, oracles
from support.kernel_zoo import F32, I8, single, value
from tflpack.runtime.arena import Region, plan_arena
from tflpack.runtime.arena.builtin_kernels import BUILTIN_KERNELS
from tflpack.runtime.arena.reference import reference_needs
from tflpack.schema.containers import OWN_DECODE_OPERATOR, is_decode, place
from tflpack.schema.encoding import Encoded, header
from tflpack.schema.graph import Model
from tflpack.schema.reader import read_model
from tflpack.schema.tensor_types import TensorType
from tflpack.schema.writer import write_model


def assert_like_the_wheel(data, capfd, region=0, name=""):
    """The wheel allocates in the required size, with the same head and tail."""
    plan = plan_arena(
        read_model(data), pointer_bits=64, decompression_memory=[region] * (region > 0)
    )
    capfd.readouterr()
    oracles.tflm(
        data, plan.required_bytes, alt_decompression_memory_size=region
    ).print_allocations()
    head, tail = map(int, re.findall(r"allocation (?:head|tail) (\d+)", capfd.readouterr().err))
    assert (plan.non_persistent_bytes, plan.persistent_bytes) == (head, tail), name
    return plan


def assert_no_overlap(plan):
    for a, b in itertools.combinations(plan.buffers, 2):
        spaces = [each.bank if each.region is Region.ALTERNATE else "arena" for each in (a, b)]
        if spaces[0] == spaces[1] and a.first <= b.last and b.first <= a.last:
            assert a.offset + a.size <= b.offset or b.offset + b.size <= a.offset, (a, b)


def test_every_measured_32_bit_arena_is_exact():
    rows = list(csv.DictReader(needs.shared("hardware/arena-32bit.csv").read_text().splitlines()))
    assert rows
    for row in rows:
        plan = plan_arena(read_model(needs.shared(row["model"]).read_bytes()))
        measured = int(row["used_bytes"]), int(row["required_bytes"])
        assert (plan.used_bytes, plan.required_bytes) == measured, row["model"]


@pytest.mark.parametrize("name", oracles.runnable_models())
def test_shared_models_match_the_wheel(name, capfd):
    assert_no_overlap(assert_like_the_wheel(needs.shared_model(name), capfd))


def test_every_builtin_kernel_matches_the_wheel(capfd):
    kinds = set()
    for name, model in kernel_zoo.models():
        assert not assert_like_the_wheel(write_model(model), capfd, name=name).unknown_operators
        kinds |= {op.kind for graph in model.subgraphs for op in graph.operators}
    assert kinds == {*BUILTIN_KERNELS, "CUSTOM"}


@pytest.mark.parametrize("region", [0, 600, 4096, 5000])
@pytest.mark.parametrize("name", ["kws_decode", "kws_metadata"])
def test_decoding_matches_the_wheel(name, region, capfd):
    data = needs.shared(f"upstream/{name}.tflite").read_bytes()
    plan = assert_like_the_wheel(data, capfd, region)
    assert any(buffer.region is Region.ALTERNATE for buffer in plan.buffers) == (region > 0)
    assert_no_overlap(plan)


def sparse_layer(codec):
    layer = kernel_zoo.weighted("CONV_2D", channels=200)
    weights = layer.inputs[1]
    zero_points = np.arange(200) % 3
    weights.quantization = replace(weights.quantization, zero_point=zero_points)
    weights.data = zero_points.astype(I8).repeat(72).tobytes()
    data = tflpack.compress(write_model(single(layer)), codec=codec, smallest=True).data
    assert any(map(is_decode, read_model(data).subgraphs[0].operators))
    return data


@pytest.mark.parametrize("codec", ["lut", "huffman", "prune"])
def test_each_stock_decoder_matches_the_wheel(codec, capfd):
    assert_like_the_wheel(sparse_layer(codec), capfd)


def test_our_decode_operator_borrows_the_largest_workspace():
    layer = kernel_zoo.weighted("CONV_2D")
    model = single(layer)
    encodings = {
        tensor: Encoded(bytes(4), header("cabac", workspace_bytes=size))
        for tensor, size in zip(layer.inputs[1:], (300, 700), strict=True)
    }
    place(model, encodings, "decode")
    plan, decode = plan_arena(model), model.subgraphs[0].operators[0]
    assert [(b.size, b.first, b.last) for b in plan.scratch[decode]] == [(700, 1, 1)]


def test_our_decode_operator_keeps_little_state_and_uses_alternate_memory():
    model = read_model(sparse_layer("huffman"))
    decode = model.subgraphs[0].operators[0]
    decode.custom_code = OWN_DECODE_OPERATOR
    plan = plan_arena(model, decompression_memory=[16, 20_000])
    assert not plan.unknown_operators
    assert 0 <= plan.operator_persistent_bytes[decode] - 16 * len(decode.outputs) < 16
    largest = plan.tensors[max(decode.outputs, key=lambda tensor: tensor.count)]
    assert (largest.region, largest.bank) == (Region.ALTERNATE, 1)


@st.composite
def tangled_models(draw):
    """Concatenations of earlier tensors, with few distinct sizes and some offline offsets."""
    tensors = [value((draw(st.integers(1, 40)),), I8) for _ in range(2)]
    operators = []
    for _ in range(draw(st.integers(1, 12))):
        parts = draw(st.lists(st.sampled_from(tensors), min_size=1, max_size=3))
        tensors.append(value((sum(part.count for part in parts),), I8))
        operators.append(graphs.operator("CONCATENATION", parts, tensors[-1:]))
    model = graphs.model(operators, tensors[:2], [draw(st.sampled_from(tensors))])
    model.subgraphs[0].tensors += [value((50,), I8) for _ in range(draw(st.integers(0, 2)))]
    if draw(st.booleans()):
        draw(st.sampled_from(tensors)).offline_offset = 16 * draw(st.integers(0, 20))
    return model


@given(tangled_models())
def test_any_graph_matches_the_wheel(capfd, model):
    assert_no_overlap(assert_like_the_wheel(write_model(model), capfd))


def test_a_variable_with_an_offline_offset_moves_to_the_head(capfd):
    model = next(model for name, model in kernel_zoo.models() if name.startswith("SVDF"))
    variable = model.subgraphs[0].operators[0].inputs[4]
    assert plan_arena(model).tensors[variable].region is Region.TAIL
    variable.offline_offset = 320
    assert plan_arena(model).tensors[variable].offset == 320
    assert_like_the_wheel(write_model(model), capfd)


def test_the_planners_own_memory_is_required_to_the_last_16_bytes(capfd):
    data = needs.shared_model("hello_world_int8")
    plan = assert_like_the_wheel(data, capfd)
    assert plan.required_bytes > plan.used_bytes + 256
    with pytest.raises(RuntimeError):
        oracles.tflm(data, plan.required_bytes - 16)


def test_a_long_chain_needs_two_buffers():
    tensors = [value((100,)) for _ in range(5001)]
    steps = [graphs.operator("RELU", [a], [b]) for a, b in itertools.pairwise(tensors)]
    assert plan_arena(graphs.model(steps, tensors[:1], tensors[-1:])).non_persistent_bytes == 800


def test_a_backend_adds_its_own_buffers():
    def backend(operator, build):
        result = reference_needs(operator, build)
        result.scratch.append(1000)
        result.prepare.append(64)
        return result

    model = single(kernel_zoo.weighted("CONV_2D"))
    plain, optimized = plan_arena(model), plan_arena(model, backend=backend)
    assert optimized.non_persistent_bytes == plain.non_persistent_bytes + 1008
    assert optimized.persistent_bytes >= plain.persistent_bytes + 64


def test_unknown_operators_are_named_and_their_tensors_planned():
    plan = plan_arena(single(kernel_zoo.custom("Mine", [value()], [value()])))
    assert plan.unknown_operators == ("Mine",) and plan.non_persistent_bytes == 1024


def calls_itself():
    call = graphs.operator("CALL_ONCE", [], [], "CallOnceOptions", init_subgraph_index=0)
    return Model([graphs.subgraph([call], [], [])])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (calls_itself(), "calls itself"),
        (
            single(graphs.operator("CONV_2D", [value()], [value()])),
            r"\(CONV_2D\): it has no input 1",
        ),
        (single(graphs.operator("RELU", [value((-1, 4))], [value()])), "tensor 0: .* fixed shapes"),
        (single(graphs.operator("RELU", [value((1 << 30, 4), F32)], [value()])), "cannot allocate"),
        (single(kernel_zoo.custom("SignalDelay", [value()], [value()])), "lack delay_length"),
        (
            single(graphs.operator("RELU", [replace(value(), type=TensorType.STRING)], [value()])),
            "no STRING tensors",
        ),
    ],
)
def test_graphs_that_cannot_be_planned_say_why(model, message):
    with pytest.raises(tflpack.TflpackError, match=message):
        plan_arena(model)
