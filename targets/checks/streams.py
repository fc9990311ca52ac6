"""Every stream must decode inside its bounds, to the values that were meant."""

from ...runtime.arena.build import scale_count
from ...runtime.decoders import decode
from ...runtime.expand import Expansion, expand
from ...runtime.integrity import record_problems
from ...schema import containers
from ...schema.errors import TflpackError
from ...schema.graph import Model, describe
from .findings import Findings


def check_streams(model: Model, findings: Findings) -> Expansion | None:
    """Return the decoded model, or None if the device would not get its values."""
    try:
        expansion = expand(model)
    except TflpackError as error:
        findings.problems += _undecodable(model) or [str(error)]
        return None
    misread = [
        f"{describe(subgraph, index, tensor)}: its value tables do not follow its "
        f"{max(scale_count(tensor), 1)} quantization channel(s). TFLM takes one table for each "
        "channel, whatever the header says, and computes wrong outputs with no error. "
        "`tflpack compress` repairs this file."
        for subgraph, index, tensor in expansion.model.tensors()
        if tensor in expansion.misread_by_tflm
    ]
    findings.problems += misread
    if misread:
        return None
    findings.problems += record_problems(expansion)
    return expansion


def _undecodable(model: Model) -> list[str]:
    """Name every stream that fails, where `expand` stops at the first."""
    lifted, faults = model.copy(), []
    try:
        encodings = containers.lift(lifted)
    except TflpackError:
        return []
    for subgraph, index, tensor in lifted.tensors():
        if tensor in encodings:
            try:
                decode(encodings[tensor], tensor)
            except TflpackError as error:
                faults.append(f"{describe(subgraph, index, tensor)} does not decode: {error}")
    return faults
