"""How large an input may be. docs/limits.md lists these, and a test holds the two together.

Each is checked on what a file claims, before the memory or the time is spent.
"""

from dataclasses import dataclass

from .errors import TflpackError

_KIB, _MIB = 1 << 10, 1 << 20
_DAMAGED = "Check that the file is sound, and meant for a microcontroller."
_WRONG_FILE = "Check that the path names the right file."


class LimitError(TflpackError):
    """The input may be sound, but tflpack will not find out."""


@dataclass(frozen=True)
class Limit:
    most: int
    what: str
    advice: str = _DAMAGED

    def check(self, amount: int) -> None:
        if amount > self.most:
            raise self.exceeded(f"{amount:,}" if amount < 10**21 else "far more")

    def exceeded(self, amount: str = "more") -> LimitError:
        return LimitError(
            f"the limit is {self.most:,} {self.what}, and it has {amount}. {self.advice}"
        )


MODEL_FILE = Limit(256 * _MIB, "bytes in a model, C array or NNR file", _WRONG_FILE)
TEXT_FILE = Limit(4 * _MIB, "bytes in a spec, CSV file or profiler log", _WRONG_FILE)
PROFILE_FILE = Limit(64 * _KIB, "bytes in a target profile", _WRONG_FILE)

CONSTANTS = Limit(256 * _MIB, "bytes of constants, once decoded")
ACTIVATION = Limit(64 * _MIB, "bytes in one computed tensor or sample")
ACTIVATIONS = Limit(1024 * _MIB, "bytes in all computed tensors")
PADDING = Limit(4 * _MIB, "values of padding around an image")
WORKSPACE = Limit(16 * _MIB, "bytes of working memory for a decoder")

ENTRIES = Limit(500_000, "tensors, operators, buffers and other entries, or NNR units")
AXES = Limit(32, "axes in a tensor")
NESTING = Limit(16, "levels in a spec or profile, or in a chain of bases", "Write it out flat.")
CALL_DEPTH = Limit(100, "nested calls", "If a subgraph calls itself, convert it without recursion.")
CALL_STEPS = Limit(1_000_000, "operators, counted once for each call of their subgraph")
LOOP_TURNS = Limit(100_000, "turns of a WHILE loop", "Check the input.")
