"""The batched path: parts of graphs, chunks, threads and streams."""

import numpy as np
import pytest

from support import emulation, graphs, needs
from tflpack import TflpackError
from tflpack.runtime import batch
from tflpack.runtime.batch import Evaluator, evaluate
from tflpack.schema.source import graph_of, load
from tflpack.schema.writer import write_model

VISION = needs.ROOT / "tests/fixtures/converted/vision_int8.tflite"


def loaded(source, count):
    model = graph_of(load(source))
    return model, model.subgraphs[0], emulation.stacked(graphs.random_steps(model, count))[0]


def test_chunks_and_threads_do_not_change_results(monkeypatch):
    monkeypatch.setattr(batch, "_CHUNK_BYTES", 4000)
    monkeypatch.setattr(batch, "_cores", lambda: 3)
    model, main, samples = loaded(VISION, 41)
    results = evaluate(model, {main.inputs[0]: samples}, main.outputs)
    emulation.assert_same(results, emulation.stepped(VISION, [[sample] for sample in samples]))
    assert evaluate(model, {main.inputs[0]: samples[:0]}, main.outputs)[0].shape == (0, 1, 5)


def test_the_rest_of_a_graph_runs_from_cached_values_and_sees_new_weights():
    model, main, samples = loaded(VISION, 9)
    dense = next(operator for operator in main.operators if operator.kind == "FULLY_CONNECTED")
    features, before = evaluate(
        model, {main.inputs[0]: samples}, [dense.inputs[0], dense.outputs[0]]
    )
    dense.inputs[1].data = (dense.inputs[1].values() // 2).tobytes()
    expected = emulation.stepped(write_model(model), [[sample] for sample in samples])
    main.operators[0].kind = "NO_SUCH_KERNEL"
    *outputs, after = evaluate(
        model, {dense.inputs[0]: features}, [*main.outputs, dense.outputs[0]]
    )
    emulation.assert_same(outputs, expected)
    assert not np.array_equal(before, after)


@pytest.mark.parametrize(
    "name", ["wakeword_streaming_int8", "dtln_lstm_int8", "keyword_scrambled_8bit"]
)
def test_a_stream_carries_over_batches_and_resumes_from_any_layer(name):
    model, main, samples = loaded(needs.shared_model(name), 12)
    layers = [op.outputs[0] for op in main.operators if op.kind in ("CONV_2D", "FULLY_CONNECTED")]
    whole = evaluate(model, {main.inputs[0]: samples}, layers)
    evaluator = Evaluator(model, main.inputs, layers)
    parts = [evaluator([samples[:5]]), evaluator([samples[5:]])]
    emulation.assert_same([np.concatenate(pair) for pair in zip(*parts, strict=True)], whole)
    emulation.assert_same(evaluate(model, {layers[0]: whole[0]}, layers[-1:]), whole[-1:])


def test_an_error_on_any_thread_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(batch, "_CHUNK_BYTES", 4)
    monkeypatch.setattr(batch, "_cores", lambda: 3)
    divisor, quotient = (graphs.activation([1], np.int32) for _ in range(2))
    divide = graphs.operator("DIV", [graphs.constant(np.int32([6])), divisor], [quotient])
    model = graphs.model([divide], [divisor], [quotient])
    with pytest.raises(TflpackError, match="divides by zero"):
        evaluate(model, {divisor: np.arange(-30, 9, dtype=np.int32)[:, None]}, [quotient])


def test_values_that_are_missing_or_misshapen_are_refused():
    model, main, samples = loaded(VISION, 2)
    with pytest.raises(TflpackError, match="nothing gives values"):
        evaluate(model, {}, main.outputs)
    with pytest.raises(TflpackError, match=r"\[2, 12, 12, 3\].*\[2, 1, 12, 12, 3\]"):
        evaluate(model, {main.inputs[0]: samples[:, 0]}, main.outputs)
