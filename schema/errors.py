"""The one exception that tflpack raises on purpose."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class TflpackError(Exception):
    """Bad input or usage. The message names the cause and a way forward."""


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Put `subject`, such as a file or a tensor, in front of any error raised inside."""
    try:
        yield
    except TflpackError as error:
        error.args = (f"{subject}: {error}",)
        raise


def unknown_name(what: str, name: object, valid: Iterable[str]) -> TflpackError:
    """Return the error for a name outside a fixed set, with the nearest valid one."""
    choices = list(valid)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    return TflpackError(f"unknown {what} {name!r}.{hint} Valid: {', '.join(choices)}.")
