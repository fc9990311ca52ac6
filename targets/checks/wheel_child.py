"""Runs a model on the tflite-micro wheel. A script of its own, since a bad model can crash it.

Arguments: the model, a .npz of inputs, the .npz to write, the arena's size, and the counts of
samples and outputs.
"""

import sys

import numpy as np


def main(model: str, inputs: str, outputs: str, arena: str, samples: str, count: str) -> None:
    from tflite_micro.python.tflite_micro import runtime

    print("started", flush=True)
    interpreter = runtime.Interpreter.from_file(model, arena_size=int(arena))
    with np.load(inputs) as archive:
        arrays = list(archive.values())
    rows = []
    for sample in range(int(samples)):
        for index, values in enumerate(arrays):
            interpreter.set_input(np.array(values[sample]), index)
        interpreter.invoke()
        rows.append([np.array(interpreter.get_output(index)) for index in range(int(count))])
    np.savez(outputs, *map(np.stack, zip(*rows, strict=True)))


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except (RuntimeError, ValueError) as error:
        sys.exit(str(error))
