"""A compressed model back to plain weights."""

from dataclasses import dataclass, field

import numpy as np

from ..schema import containers
from ..schema.encoding import LUT_ONE_TABLE, ONE_CHANNEL, Channels, Encoded, LutHeader, channels_of
from ..schema.errors import about
from ..schema.graph import Model, Tensor, describe
from .decoders import decode


@dataclass(frozen=True)
class Expansion:
    model: Model  # No decode operators and no value tables.
    encodings: dict[Tensor, Encoded]  # How its tensors were stored.
    # Tensors whose LUT header and quantization disagree, so that TFLM decodes them wrongly.
    # They hold the values that the header describes.
    misread_by_tflm: set[Tensor] = field(default_factory=set)


def expand(model: Model) -> Expansion:
    """Decode every compressed tensor of a copy of `model`."""
    plain = model.copy()
    expansion = Expansion(plain, containers.lift(plain))
    for subgraph, index, tensor in plain.tensors():
        if encoded := expansion.encodings.get(tensor):
            with about(describe(subgraph, index, tensor)):
                intended = _channels_if_misread(encoded, tensor)
                tensor.data = decode(encoded, tensor, intended) or None
            if intended is not None:
                expansion.misread_by_tflm.add(tensor)
    return expansion


def _channels_if_misread(encoded: Encoded, tensor: Tensor) -> Channels | None:
    """Return the channels that a LUT header describes, where they are not TFLM's."""
    if encoded.codec != "lut":
        return None
    header, actual = LutHeader.unpack(encoded.ancillary), channels_of(tensor)
    rank = len(tensor.shape)
    if header.stride == 0:
        return None
    if header.axis == LUT_ONE_TABLE:
        return ONE_CHANNEL if actual.count > 1 else None
    # Converters older than the axis field leave it 0, whatever the tables follow.
    if rank == 0 or header.axis not in (0, rank - 1):
        return None
    count, last = tensor.shape[header.axis], header.axis > 0
    table_bits = count * header.stride * (tensor.type.bits or 0)
    if table_bits != 8 * (len(encoded.ancillary) - len(header.pack())):
        return None
    if count == actual.count and (count == 1 or not last or actual.last):
        return None
    return Channels(count, last, np.zeros(count, np.int64))
