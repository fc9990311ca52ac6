"""Models held as C arrays, as `xxd -i` and TFLM's own scripts write them."""

import re
from collections.abc import Iterator

from .errors import TflpackError
from .files import decode_text

_BINARY = re.compile(r"[\x00-\x08]")
_COMMENT = re.compile(r"//[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)
_INITIALIZER = re.compile(r"\{([^{}]*)(\}|\Z)")
_LENGTH = re.compile(r"_(?:len|length|size)\s*=\s*(\d{1,10})[uUlL]*\s*;", re.IGNORECASE)
_BYTE = re.compile(r"(0[xX][0-9a-fA-F]{1,2}|0[0-3]?[0-7]{0,2}|[1-9]\d{0,2})[uU]?")
_IDENTIFIER_AT = slice(4, 8)
_CHUNK_CHARACTERS = 1 << 20


def parse_c_array(source: bytes, identifier: bytes) -> bytes | None:
    """Return the array whose bytes 4 to 7 are `identifier`, or None if the text has none."""
    if _BINARY.search(decode_text(source[:256])):  # Searching a large one would take a while.
        return None
    text = _COMMENT.sub(" ", decode_text(source))
    # Piped through `xxd -i`, a file comes out as bare numbers.
    bodies = _INITIALIZER.findall(text) or [(text, "}")]
    models = [(body, closed) for body, closed in bodies if _starts_like(body, identifier)]
    if not models:
        return None
    if len(models) > 1:
        raise TflpackError(f"it holds {len(models)} models. Put each array in a file of its own.")
    body, closed = models[0]
    if not closed:
        raise TflpackError(
            "the C array has no closing brace. The file is cut short; copy it again."
        )
    model = b"".join(map(_parse_bytes, _split(body.strip().removesuffix(","))))
    lengths = [int(length) for length in _LENGTH.findall(text)]
    if len(bodies) == 1 and len(lengths) == 1 and len(model) < lengths[0]:
        raise TflpackError(
            f"the C array holds {len(model)} bytes, but its length constant says {lengths[0]}. "
            "Generate it again with `xxd -i`, or correct the constant."
        )
    return model


def _split(body: str) -> Iterator[list[str]]:
    """A string for every item at once would take sixty times the model's size."""
    start = 0
    while (end := body.find(",", start + _CHUNK_CHARACTERS)) >= 0:
        yield body[start:end].split(",")
        start = end + 1
    yield body[start:].split(",")


def _starts_like(body: str, identifier: bytes) -> bool:
    try:
        return _parse_bytes(body.split(",", 8)[:8])[_IDENTIFIER_AT] == identifier
    except TflpackError:
        return False


def _parse_bytes(items: list[str]) -> bytes:
    # A file holds few distinct spellings, however long it is.
    values = {item: _parse_byte(item) for item in dict.fromkeys(items)}
    return bytes(map(values.__getitem__, items))


def _parse_byte(item: str) -> int:
    if match := _BYTE.fullmatch(item.strip()):
        digits = match[1].lower()
        value = int(digits, 16 if digits.startswith("0x") else 8 if digits[0] == "0" else 10)
        if value <= 0xFF:
            return value
    raise TflpackError(
        f"the C array holds {item.strip()[:20]!r}, which is not a byte. "
        "Generate it again with `xxd -i`."
    )


def format_c_array(data: bytes, symbol: str) -> str:
    """Return a source file, valid as C and as C++, that defines `symbol` and `symbol_len`."""
    rows = (data[at : at + 16].hex(" ").replace(" ", ", 0x") for at in range(0, len(data), 16))
    body = "".join(f"  0x{row},\n" for row in rows)
    return (
        f"extern const unsigned char {symbol}[];\n"
        f"extern const unsigned int {symbol}_len;\n\n"
        "/* TFLM's decoders need the alignment. */\n"
        f"const unsigned char {symbol}[] __attribute__((aligned(16))) = {{\n{body}}};\n"
        f"const unsigned int {symbol}_len = {len(data)};\n"
    )


def c_identifier(name: str) -> str:
    identifier = re.sub(r"[^A-Za-z0-9_]", "_", name)
    return identifier if identifier[:1].isalpha() else f"model_{identifier}"
