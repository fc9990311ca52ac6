"""The real TFLM interpreter, LiteRT, and upstream's own schema classes."""

import numpy as np

from support import needs

WHEEL = "tflite-micro==0.dev20261023182759"
# One is hybrid, and one needs an Ethos-U.
NOT_RUNNABLE = ("kws_dscnn_hybrid", "person_detect_vela")


def runnable_models():
    return [name for name in needs.shared_models() if name not in NOT_RUNNABLE]


def tflm_runtime():
    return needs.module("tflite_micro.python.tflite_micro.runtime", WHEEL)


def upstream_schema():
    return needs.module("tflite_micro.tensorflow.lite.micro.python.schema_py_generated", WHEEL)


def upstream_objects(data):
    """Parse a model with flatc's generated object API."""
    return upstream_schema().ModelT.InitFromPackedBuf(bytes(data), 0)


def tflm(data, arena_size=32 << 20, keep_tensors=False, **options):
    """Return the real interpreter. With `keep_tensors`, GetTensor works on every tensor."""
    runtime = tflm_runtime()
    config = runtime.InterpreterConfig
    return runtime.Interpreter.from_bytes(
        bytes(data),
        arena_size=arena_size,
        intrepreter_config=config.kPreserveAllTensors
        if keep_tensors
        else config.kAllocationRecording,
        **options,
    )


def tflm_outputs(data, steps, **options):
    """Feed `steps`, each a list of inputs, as one stream. Return the outputs of each step."""
    interpreter = tflm(data, **options)
    count = len(upstream_objects(data).subgraphs[0].outputs)
    results = []
    for inputs in steps:
        for index, values in enumerate(inputs):
            interpreter.set_input(np.ascontiguousarray(values).reshape(values.shape), index)
        interpreter.invoke()
        results.append([np.array(interpreter.get_output(index)) for index in range(count)])
    return results


def litert(data):
    module = needs.module("ai_edge_litert.interpreter", "ai-edge-litert")
    interpreter = module.Interpreter(model_content=bytes(data))
    interpreter.allocate_tensors()
    return interpreter
