"""Whole models against the real interpreter, plain and compressed, over streams of steps."""

import numpy as np
import pytest

import tflpack
from support import emulation, graphs, needs, oracles
from tflpack.runtime.batch import evaluate
from tflpack.runtime.execution import missing_kernels, refusals
from tflpack.schema.source import graph_of, load

MODELS = [name for name in oracles.runnable_models() if name != "audio_preprocessor_int8"]
LARGE = "mobilenet_v2_int8"
ARENA = 32 << 20


@pytest.mark.parametrize("name", MODELS)
def test_shared_model_matches_tflm_plain_and_compressed(name):
    data = needs.shared_model(name)
    steps = graphs.random_steps(graph_of(load(data)), 1 if name == LARGE else 6)
    emulation.assert_matches_tflm(data, steps, arena_size=ARENA)
    if name != LARGE:
        emulation.assert_matches_tflm(tflpack.compress(data).data, steps[:3], arena_size=ARENA)


@pytest.mark.parametrize("name", ["kws_decode", "kws_metadata"])
def test_upstream_containers_match_tflm_on_real_data(name):
    samples = np.load(needs.shared("data/kws_calibration.npz"))["x"][:8]
    data = needs.shared(f"upstream/{name}.tflite").read_bytes()
    emulation.assert_matches_tflm(data, [[sample[None]] for sample in samples])


@pytest.mark.parametrize(
    "name", ["ic_resnet8_int8", "vww_mobilenet_int8", "keyword_scrambled_8bit"]
)
def test_every_layer_matches_tflm(name):
    """A saturated softmax would hide a wrong layer."""
    data = needs.shared_model(name)
    model = graph_of(load(data))
    main, steps = model.subgraphs[0], graphs.random_steps(model, 3)
    layers = [operator.outputs[0] for operator in main.operators]
    ours = evaluate(model, {main.inputs[0]: emulation.stacked(steps)[0]}, layers)
    real = oracles.tflm(data, keep_tensors=True)
    for at, (sample,) in enumerate(steps):
        real.set_input(sample, 0)
        real.invoke()
        theirs = [real.GetTensor(main.tensors.index(t), 0)["tensor_data"] for t in layers]
        emulation.assert_same([values[at] for values in ours], theirs)


def test_an_lstm_matches_tflm_over_a_long_stream_that_fades():
    data = needs.shared_model("dtln_lstm_int8")
    loud = graphs.random_steps(graph_of(load(data)), 100)
    steps = [
        [(x * 0.95**at - 128 * (1 - 0.95**at)).astype(np.int8)] for at, (x,) in enumerate(loud)
    ]
    emulation.assert_matches_tflm(data, steps)


def test_a_lacking_operator_is_named():
    data = needs.shared_model("person_detect_vela")
    assert missing_kernels(graph_of(load(data))) == ["ethos-u"]
    with pytest.raises(tflpack.TflpackError, match="no kernel for ethos-u"):
        tflpack.Interpreter(data)


def test_a_hybrid_model_is_refused():
    data = needs.shared_model("kws_dscnn_hybrid")
    assert [index for _, index, _ in refusals(graph_of(load(data)))] == [0, 2, 4, 6, 8]
    with pytest.raises(tflpack.TflpackError, match=r"operator 0 \(CONV_2D\).*hybrid"):
        tflpack.Interpreter(data)
