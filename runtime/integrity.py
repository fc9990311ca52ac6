"""Checking a model against its own NNR metadata, with no original at hand."""

from ..schema.errors import TflpackError
from ..schema.nnr.record import NAME, Change, note_change, read_record, weights_checksum
from .expand import Expansion


def record_problems(expansion: Expansion) -> list[str]:
    """Return where a model departs from its record. One that has no record cannot."""
    try:
        record = read_record(expansion.model)
    except TflpackError as error:
        return [str(error)]
    if record is None or (checksum := weights_checksum(expansion.model)) == record.weights_crc32:
        return []
    return [
        f"its weights have the checksum {checksum:08x}, but its {NAME} metadata says "
        f"{record.weights_crc32:08x}: the file was damaged or edited after tflpack wrote it. "
        "Compress the original model again."
    ]


def admit(expansion: Expansion) -> list[str]:
    """Check a model before it is rewritten, so that damage never gets a fresh checksum.

    Other tools do edit plain models, so for those this notes the edit and returns a warning.
    """
    problems = record_problems(expansion)
    if not problems:
        return []
    if expansion.encodings:
        raise TflpackError(problems[0])
    note_change(expansion.model, Change("edited"))
    return [f"its weights are not those that its {NAME} metadata records. It now says so."]
