"""The Interpreter: its arena, its decoding, its state and its messages."""

from dataclasses import replace

import numpy as np
import pytest

import tflpack
from support import emulation, graphs, needs, oracles
from support.drawing import Draw
from tflpack import Interpreter, TflpackError
from tflpack.runtime import execution
from tflpack.runtime.arena import Region, plan_arena
from tflpack.runtime.expand import expand
from tflpack.runtime.interpreter import ArenaExecution
from tflpack.schema import containers, limits
from tflpack.schema.encoding import LUT_ONE_TABLE, Encoded, LutHeader
from tflpack.schema.graph import Model
from tflpack.schema.source import graph_of, load
from tflpack.schema.writer import write_model

CONVERTED = needs.ROOT / "tests/fixtures/converted"
VISION = CONVERTED / "vision_int8.tflite"


def steps_for(data, count=4):
    return graphs.random_steps(graph_of(load(data)), count)


@pytest.mark.parametrize("path", sorted(CONVERTED.glob("*.tflite")), ids=lambda path: path.stem)
def test_a_model_from_tensorflows_converter_matches_tflm(path):
    data = path.read_bytes()
    emulation.assert_matches_tflm(data, steps_for(data, 12))


def test_a_reshape_may_leave_one_length_open():
    source, open_ended, output = (graphs.activation(s, np.float32) for s in ([12], [2, -1], [2, 6]))
    operators = [
        graphs.operator("RESHAPE", [source], [open_ended]),
        graphs.operator("SOFTMAX", [open_ended], [output], "SoftmaxOptions", beta=1.0),
    ]
    model = graphs.model(operators, [source], [output])
    assert execution.refusals(model) == []
    emulation.assert_matches_tflm(write_model(model), graphs.random_steps(model, 2))


def test_too_small_an_arena_says_what_is_missing():
    required = Interpreter(VISION).arena_required_bytes
    assert Interpreter(VISION, arena_size=required).arena_used_bytes <= required
    with pytest.raises(TflpackError, match=f"48 bytes too small.*at least {required:,}"):
        Interpreter(VISION, arena_size=required - 48)


@pytest.mark.parametrize("container", ["decode", "metadata"])
@pytest.mark.parametrize("regions", [(64,), (3000,), (600, 4096)])
def test_alternate_memory_and_its_fall_back_keep_the_results(container, regions):
    data = needs.shared(f"upstream/kws_{container}.tflite").read_bytes()
    steps = steps_for(data, 2)
    real = oracles.tflm_outputs(data, steps, alt_decompression_memory_size=regions[-1])
    ours = emulation.stepped(data, steps, decompression_memory=regions)
    emulation.assert_same(ours, emulation.stacked(real))


def test_alternate_memory_takes_decoded_weights_out_of_the_arena():
    data = tflpack.compress(needs.shared_model("ad_autoencoder_int8")).data
    inside, outside = Interpreter(data), Interpreter(data, decompression_memory=[96 << 10])
    assert outside.arena_used_bytes < 10_000 < inside.arena_used_bytes


def matrix_chain(offsets):
    """Two dense layers and a residual sum, with an offline plan for the four tensors."""
    draw = Draw(np.float32, 0)
    tensors = [replace(draw.tensor([1, 8]), offline_offset=offset) for offset in offsets]
    operators = [
        graphs.operator("FULLY_CONNECTED", [source, draw.weights([8, 8])], [output])
        for source, output in (tensors[:2], tensors[1:3])
    ]
    operators.append(graphs.operator("ADD", [tensors[0], tensors[2]], [tensors[3]], "AddOptions"))
    return write_model(graphs.model(operators, tensors[:1], tensors[3:]))


def test_tensors_lie_at_their_planned_offsets():
    """The third tensor overwrites the input, which the sum still needs. TFLM goes wrong alike."""
    sound, faulty = matrix_chain([0, 32, 64, 96]), matrix_chain([0, 32, 0, 96])
    steps = steps_for(sound)
    real = emulation.stacked(oracles.tflm_outputs(faulty, steps))
    emulation.assert_same(emulation.stepped(faulty, steps, check_memory=False), real)
    assert not np.array_equal(real, emulation.stepped(sound, steps))


def test_checking_shows_an_output_that_overlaps_its_input_but_allows_work_in_place():
    sound = matrix_chain([0, 32, 64, 96])
    steps = steps_for(sound)
    expected = emulation.stepped(sound, steps)
    assert not np.array_equal(emulation.stepped(matrix_chain([0, 32, 32, 96]), steps), expected)
    emulation.assert_same(emulation.stepped(matrix_chain([0, 32, 64, 0]), steps), expected)


def test_checking_shows_scratch_that_overlaps_a_live_tensor():
    model = graph_of(load(VISION))
    main, plan = model.subgraphs[0], plan_arena(model)
    mean = next(operator for operator in main.operators if operator.kind == "MEAN")
    victim = plan.tensors[mean.inputs[0]]
    assert victim.region is Region.HEAD
    overlapping = [replace(buffer, offset=victim.offset) for buffer in plan.scratch[mean]]
    results = []
    for each in (plan, replace(plan, scratch={**plan.scratch, mean: overlapping})):
        run = ArenaExecution(model, each, check_memory=True)
        run.store(main.inputs[0], graphs.random_steps(model, 1)[0][0])
        run.run(main.operators[: main.operators.index(mean) + 1])
        results.append(run.values[mean.outputs[0]].copy())
    assert not np.array_equal(*results)


def test_one_table_on_per_channel_weights_decodes_as_on_the_device():
    draw = Draw(np.int8, 0)
    source, weights = draw.tensor([1, 8]), draw.weights([4, 8], axis=0)
    output = draw.sums([1, 4], 8)
    layer = graphs.operator("FULLY_CONNECTED", [source, weights], [output])
    steps, models = graphs.random_steps(graphs.model([layer], [source], [output]), 4), []
    for entries in (16, 4):  # With 16, what lies after the table is still part of the file.
        model = graphs.model([layer], [source], [output]).copy()
        table = LutHeader(2, LUT_ONE_TABLE, 4).pack() + draw.rng.bytes(entries)
        encoded = Encoded(draw.rng.bytes(8), table)
        containers.place(model, {model.subgraphs[0].operators[0].inputs[1]: encoded}, "decode")
        models.append(model)
    misread, overrun = map(write_model, models)
    emulation.assert_matches_tflm(misread, steps)
    meant = emulation.stepped(write_model(expand(models[0]).model), steps)
    assert not np.array_equal(emulation.stepped(misread, steps), meant)
    for path in (emulation.stepped, emulation.batched):
        with pytest.raises(TflpackError, match="lut"):
            path(overrun, steps)


def test_a_kernel_that_cannot_decode_the_metadata_container_is_refused():
    source, term, output = (graphs.activation([8], np.int8, 0.1) for _ in range(3))
    model = graphs.model([graphs.operator("ADD", [source, term], [output])], [source], [output])
    encoded = Encoded(b"\x55", LutHeader(1, LUT_ONE_TABLE, 2).pack() + b"\1\2")
    containers.place(model, {term: encoded}, "metadata")
    for path in (emulation.stepped, emulation.batched):
        with pytest.raises(TflpackError, match="--container decode"):
            path(write_model(model), graphs.random_steps(model, 1))


@pytest.mark.parametrize(
    "name", ["wakeword_streaming_int8", "dtln_lstm_int8", "keyword_scrambled_8bit"]
)
def test_reset_clears_state_as_tflm_does(name):
    data = needs.shared_model(name)
    ours, real = Interpreter(data), oracles.tflm(data)
    for step, (sample,) in enumerate(steps_for(data, 8)):
        for interpreter in (ours, real):
            if step == 5:
                interpreter.reset()
            interpreter.set_input(sample, 0)
            interpreter.invoke()
        np.testing.assert_array_equal(ours.get_output(0), real.get_output(0))


def counter():
    """Adds its input to a resource variable, which CALL_ONCE sets to 10."""

    def handle():
        tensor = replace(graphs.activation([], np.int32), type=graphs.TensorType.RESOURCE)
        options = {"container": "", "shared_name": "total"}
        return tensor, graphs.operator("VAR_HANDLE", [], [tensor], "VarHandleOptions", **options)

    step, before, after = (graphs.activation([1], np.float32) for _ in range(3))
    (total, declare), (same, declare_again) = handle(), handle()
    main = [
        graphs.operator("CALL_ONCE", [], [], "CallOnceOptions", init_subgraph_index=1),
        declare,
        graphs.operator("READ_VARIABLE", [total], [before]),
        graphs.operator("ADD", [before, step], [after], "AddOptions"),
        graphs.operator("ASSIGN_VARIABLE", [total, after], []),
    ]
    start = graphs.operator("ASSIGN_VARIABLE", [same, graphs.constant(np.float32([10]))], [])
    return Model(
        [graphs.subgraph(main, [step], [after]), graphs.subgraph([declare_again, start], [], [])]
    )


def test_call_once_does_not_run_again_after_a_reset():
    data = write_model(counter())
    for interpreter in (Interpreter(data), oracles.tflm(data)):
        totals = []
        for step in range(4):
            if step == 2:
                interpreter.reset()
            interpreter.set_input(np.float32([1]), 0)
            interpreter.invoke()
            totals.append(interpreter.get_output(0).item())
        assert totals == [11, 12, 1, 2]


def test_a_loop_that_never_ends_is_an_error(monkeypatch):
    monkeypatch.setattr(limits, "LOOP_TURNS", limits.Limit(3, "turns"))
    with pytest.raises(TflpackError, match=r"WHILE.*limit is 3 turns"):
        emulation.stepped((CONVERTED / "control_flow_float.tflite").read_bytes(), [[np.zeros(4)]])


def test_control_flow_that_passes_the_wrong_tensors_is_refused():
    model = graph_of(load(CONVERTED / "control_flow_float.tflite"))
    next(op for op in model.subgraphs[0].operators if op.kind == "WHILE").inputs.pop()
    with pytest.raises(TflpackError, match=r"WHILE.*passes"):
        Interpreter(write_model(model))


def test_floats_are_quantized_and_details_match_tflm():
    ours, real = Interpreter(VISION), oracles.tflm(VISION.read_bytes())
    details, theirs = ours.get_input_details(), real.get_input_details(0)
    assert (list(details["shape"]), details["dtype"]) == (list(theirs["shape"]), theirs["dtype"])
    np.testing.assert_equal(details["quantization_parameters"], theirs["quantization_parameters"])
    scale, zero_point, _ = details["quantization_parameters"].values()
    (stored,) = steps_for(VISION, 1)[0]
    ours.set_input((stored[0] - zero_point + 0.3) * scale)
    real.set_input(stored, 0)
    for interpreter in (ours, real):
        interpreter.invoke()
    np.testing.assert_array_equal(ours.get_output(), real.get_output(0))


@pytest.mark.parametrize(
    ("values", "index", "message"),
    [
        (np.zeros((3, 12, 12), np.int8), 0, r"\[3, 12, 12\].*\[1, 12, 12, 3\]"),
        (np.zeros((12, 12, 3), np.uint8), 0, "uint8.*takes int8"),
        (np.full((12, 12, 3), np.nan), 0, "NaN"),
        (np.zeros((12, 12, 3), np.int8), 1, "has 1 input"),
    ],
)
def test_a_wrong_input_is_explained(values, index, message):
    with pytest.raises(TflpackError, match=message):
        Interpreter(VISION).set_input(values, index)
