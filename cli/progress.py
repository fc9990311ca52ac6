"""Progress on stderr: a bar in a terminal, and one line for each stage in a log."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any


@contextmanager
def shown_progress(in_logs: bool = True) -> Iterator[Callable[[str, int, int], None]]:
    """Yield a function that takes a stage's name, its steps done and its steps in all."""
    tasks: dict[str, Any] = {}
    bars: list[Any] = []

    def update(stage: str, done: int, total: int) -> None:
        if not sys.stderr.isatty():
            if in_logs and stage not in tasks:
                tasks[stage] = None
                print(f"{stage}...", file=sys.stderr)
            return
        if not bars:
            from rich.console import Console
            from rich.progress import Progress

            bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
            bars.append(stack.enter_context(bar))
        if stage not in tasks:
            tasks[stage] = bars[0].add_task(stage)
        bars[0].update(tasks[stage], completed=done, total=total)

    with ExitStack() as stack:
        yield update
