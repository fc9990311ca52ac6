"""One parser under atheris. It saves an input for each place that fails, and carries on."""

import random
import resource
import sys
import time
import traceback
import warnings
from contextlib import suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["tflpack"]):
    import tflpack

    from .parsers import PARSERS

    # The package imports its parts on first use, and only what is imported here is traced.
    for sound in PARSERS[sys.argv[1]].some_seeds():
        with suppress(tflpack.TflpackError):
            PARSERS[sys.argv[1]].feed(sound)

MEMORY_CAP = 4 << 30
SLOW_SECONDS = 5


def main():
    program, name, folder, *flags = sys.argv
    parser = PARSERS[name]

    def save(label, data, explanation):
        path = Path(folder, "findings", label)
        if not path.exists():
            path.write_bytes(data)
            print(f"FINDING {path}\n{explanation}", flush=True)

    def feed(data):
        start = time.process_time()
        try:
            parser.feed(data)
        except tflpack.TflpackError:
            pass
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = [f for f in frames if f.filename.startswith(tflpack.__path__[0])][-1]
            label = f"{type(error).__name__}-{Path(last.filename).stem}-{last.lineno}"
            save(label, data, traceback.format_exc())
        if (seconds := time.process_time() - start) > SLOW_SECONDS:
            save(f"slow-{seconds:.0f}s", data, "")

    def mutate(data, max_size, seed):
        rng = random.Random(seed)
        with suppress(tflpack.TflpackError):
            if rng.random() < 0.9:
                return rng.choice(parser.mutations)(data, rng)[:max_size]
        return atheris.Mutate(data, max_size)

    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    warnings.simplefilter("error", RuntimeWarning)  # NumPy's would reach the user's terminal.
    mutator = {"custom_mutator": mutate} if parser.mutations else {}
    atheris.Setup([program, *flags, "-rss_limit_mb=0"], feed, **mutator)
    atheris.Fuzz()


main()
