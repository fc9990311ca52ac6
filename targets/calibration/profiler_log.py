"""The output of TFLM's MicroProfiler, pasted with whatever else the console showed."""

import re
from collections import defaultdict
from statistics import median

from ...runtime.arena.builtin_kernels import BUILTIN_KERNELS
from ...schema.errors import TflpackError
from ...schema.graph import Operator
from .timings import TimedModel, Timing, operators_named

_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_TAG = r"(?P<tag>[A-Za-z][\w-]*)"
# Log(), LogCsv() and LogTicksPerTagCsv(). A console may put a time stamp in front.
_EVENTS = (
    re.compile(rf"{_TAG} took (?P<ticks>\d{{1,15}}) ticks(?: \((?P<ms>\d{{1,15}}) ms\))?", re.I),
    re.compile(rf"(?:^|\s)\d+, ?{_TAG}, ?(?P<ticks>\d{{1,15}})\s*$"),
)
_TOTAL = re.compile(rf"(?:^|\s){_TAG}, ?(?P<ticks>\d{{1,15}})\s*$")
_FEWEST_MS = 20  # Each event's milliseconds are rounded down, so short ones tell little.


def is_profiler_log(text: str) -> bool:
    return any(_matches(text, pattern) for pattern in (*_EVENTS, _TOTAL))


def read_profiler_log(
    text: str, model: TimedModel, clock_mhz: float, ticks_per_second: float | None
) -> list[Timing]:
    """Take each operator's median over the inferences that the log holds in full."""
    named: dict[str, list[Operator]] = defaultdict(list)
    for graph in model.graph.subgraphs:
        for operator in graph.operators:
            named[operator.name.upper()].append(operator)

    def of_model(pattern: re.Pattern[str]) -> list[re.Match[str]]:
        """Pass over the user's own tags, but not over an operator that the model lacks."""
        matches = _matches(text, pattern)
        for tag in sorted({match["tag"] for match in matches} & BUILTIN_KERNELS.keys()):
            operators_named(model, tag)
        return [match for match in matches if match["tag"].upper() in named]

    events = next(filter(None, map(of_model, _EVENTS)), [])
    operators = model.graph.subgraphs[0].operators
    totals: dict[str, list[int]] = defaultdict(list)
    for match in of_model(_TOTAL):
        totals[match["tag"].upper()].append(int(match["ticks"]))
    ticks: dict[tuple[str, tuple[Operator, ...]], float]
    if runs := _inferences(events, operators):
        ticks = {
            (f"{index} {operator.name}", (operator,)): median(run[index] for run in runs)
            for index, operator in enumerate(operators)
        }
    elif totals and totals.keys() >= {operator.name.upper() for operator in operators}:
        ticks = {(tag, tuple(named[tag])): median(each) for tag, each in totals.items()}
    else:
        raise TflpackError(
            f"it holds no whole inference of {model.path}, whose {len(operators)} operators start "
            f"with {', '.join(operator.name for operator in operators[:3])}. Give the model that "
            "was run, and paste all of the log."
        )
    cycles_per_tick = clock_mhz * 1e6 / (ticks_per_second or _tick_rate(events, clock_mhz))
    return [Timing(model, *what, count * cycles_per_tick) for what, count in ticks.items()]


def _matches(text: str, pattern: re.Pattern[str]) -> list[re.Match[str]]:
    lines = _COLOUR.sub("", text).split("\n")
    return [match for line in lines if (match := pattern.search(line[-200:]))]


def _inferences(events: list[re.Match[str]], operators: list[Operator]) -> list[list[int]]:
    """Find the main subgraph's operators in order. CALL_ONCE's first run has others between."""
    wanted = [operator.name.upper() for operator in operators]
    tags = [event["tag"].upper() for event in events]
    runs, at = [], 0
    while wanted and at < len(tags):
        if tags[at : at + len(wanted)] == wanted:
            runs.append([int(event["ticks"]) for event in events[at : at + len(wanted)]])
            at += len(wanted)
        else:
            at += 1
    # With events left over, these may be the operators of a larger model.
    calls_subgraphs = any(name in ("CALL_ONCE", "IF", "WHILE") for name in wanted)
    return runs if calls_subgraphs or len(tags) < (len(runs) + 1) * len(wanted) else []


def _tick_rate(events: list[re.Match[str]], clock_mhz: float) -> float:
    """Work out the ticks in a second from the milliseconds that Log() prints beside them."""
    pairs = [(int(e["ticks"]), int(e["ms"])) for e in events if e.groupdict().get("ms")]
    if max((ms for _, ms in pairs), default=0) * len(pairs) >= _FEWEST_MS:
        lowest = max(1000 * ticks / (ms + 1) for ticks, ms in pairs)
        highest = min(1000 * ticks / ms for ticks, ms in pairs if ms)
        for usual in clock_mhz * 1e6, 1e6, 1e3:
            if lowest <= usual <= highest:
                return usual
        if lowest <= highest <= 1.05 * lowest and lowest > 0:
            return (lowest + highest) / 2
    raise TflpackError(
        "it does not show how long a tick is. Give --ticks-per-second: the clock in Hz if ticks "
        "are cycles, or 1000000 if they are microseconds."
    )
