"""The emulator's two paths, fed as `oracles.tflm_outputs` feeds the real interpreter."""

import faulthandler
import os
import pickle
import warnings

import numpy as np

import tflpack
from support import oracles
from tflpack.runtime.batch import decoded_as_on_device, evaluate
from tflpack.schema.source import graph_of, load


def stepped(data, steps, **options):
    """Return each output, stacked over the steps."""
    interpreter = tflpack.Interpreter(data, **{"check_memory": True, **options})
    count = len(graph_of(load(data)).subgraphs[0].outputs)
    results = []
    for inputs in steps:
        for index, values in enumerate(inputs):
            interpreter.set_input(values, index)
        interpreter.invoke()
        results.append([interpreter.get_output(index) for index in range(count)])
    return stacked(results)


def batched(data, steps):
    plain = decoded_as_on_device(graph_of(load(data)))
    main = plain.subgraphs[0]
    return evaluate(plain, dict(zip(main.inputs, stacked(steps), strict=True)), main.outputs)


def stacked(steps):
    return [np.stack(arrays) for arrays in zip(*steps, strict=True)]


def assert_same(ours, theirs, tolerance=0.0):
    for mine, real in zip(ours, theirs, strict=True):
        assert mine.dtype == real.dtype
        if mine.dtype.kind == "f" and tolerance:
            np.testing.assert_allclose(mine, real.reshape(mine.shape), tolerance, tolerance)
        else:
            np.testing.assert_array_equal(mine, real.reshape(mine.shape))


def assert_matches_tflm(data, steps, tolerance=2e-6, arena_size=1 << 20):
    ours = batched(data, steps)
    assert_same(stepped(data, steps), ours)
    assert_same(ours, stacked(oracles.tflm_outputs(data, steps, arena_size=arena_size)), tolerance)


def tflm_in_child(jobs):
    """Return TFLM's outputs for each (model, steps); None where it refuses the model or aborts."""
    oracles.tflm_runtime()
    results = []
    while len(results) < len(jobs):
        reader, writer = os.pipe()
        with warnings.catch_warnings(action="ignore"):  # About forking beside BLAS's threads.
            child = os.fork()
        if child == 0:
            _answer(jobs[len(results) :], writer)
        os.close(writer)
        with os.fdopen(reader, "rb") as pipe:
            while pipe.peek(1):
                results.append(pickle.load(pipe))
        if os.waitpid(child, 0)[1]:
            results.append(None)
    return results


def _answer(jobs, writer):
    status = 1
    try:
        faulthandler.disable()
        for job in jobs:
            try:
                outputs = stacked(oracles.tflm_outputs(*job, arena_size=1 << 20))
            except RuntimeError:
                outputs = None
            os.write(writer, pickle.dumps(outputs))
        status = 0
    finally:
        os._exit(status)
