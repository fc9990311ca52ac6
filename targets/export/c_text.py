"""Names in C source."""

import re
import string
from pathlib import Path

from ...schema.c_array import c_identifier
from ...schema.errors import TflpackError

# Without these others, nothing can end a string, a comment or a line, or form a trigraph.
_SAFE = frozenset((string.ascii_letters + string.digits + " _-+=.,:;/()[]<>").encode())
_OUR_PREFIX = "tflpack"
_LONGEST_NAME = 64
_NAME = re.compile(rf"(?!{_OUR_PREFIX})[a-z][a-z0-9_]{{0,{_LONGEST_NAME - 1}}}")


def quoted(text: str) -> str:
    """Return a string literal that is also harmless inside either kind of comment."""
    data = text.encode(errors="surrogateescape")
    return '"' + "".join(chr(byte) if byte in _SAFE else f"\\{byte:03o}" for byte in data) + '"'


def default_name(path: str) -> str:
    stem = Path(path).stem.lower()
    name = c_identifier(f"model_{stem}" if stem.startswith(_OUR_PREFIX) else stem)
    return re.sub("_+", "_", name)[:_LONGEST_NAME].rstrip("_")


def check_name(name: str) -> None:
    if not _NAME.fullmatch(name):
        raise TflpackError(
            f"{name!r} cannot start the names of C files and symbols. Use up to {_LONGEST_NAME} "
            f"lower-case letters, digits and underscores, with a letter first, and not "
            f"'{_OUR_PREFIX}' at the start."
        )
