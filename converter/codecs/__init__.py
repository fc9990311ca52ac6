"""The encoders. A codec turns one tensor's values into bytes, and knows nothing of graphs."""

from collections.abc import Callable
from dataclasses import dataclass

from ...runtime.decoders import ELEMENT_TYPES
from ...schema.encoding import Encoded
from ...schema.errors import TflpackError
from ...schema.spec import Method
from ...schema.tensor_types import TensorType
from . import apc, cabac, cer, huffman, lut, prune, rans, rans_fragments
from .weights import Settings, Weights


@dataclass(frozen=True)
class Codec:
    # Picks the best of whatever the settings leave open. Raises if the values do not suit it.
    encode: Callable[[Weights, Settings], Encoded]
    # The settings that give this very encoding again, for a saved spec.
    settings_of: Callable[[Encoded], Settings] = lambda _: {}
    automatic: bool = True  # If not, it is used only when it is asked for by name.
    # A bound that is far quicker than encoding, for a codec that seldom gains.
    fewest_bytes: Callable[[Weights], int] = lambda _: 0


# Where sizes tie, the planner takes the first: keep them in order of decoding speed.
CODECS = {
    "lut": Codec(lut.encode, lut.settings_of),
    "prune": Codec(prune.encode),
    "cer": Codec(cer.encode_cer, fewest_bytes=cer.fewest_bytes),
    "cser": Codec(cer.encode_cser, fewest_bytes=cer.fewest_bytes),
    "huffman": Codec(huffman.encode),
    "rans": Codec(rans.encode),
    "rans-fragments": Codec(rans_fragments.encode, automatic=False),
    "cabac": Codec(cabac.encode, cabac.settings_of),
    "apc": Codec(apc.encode, apc.settings_of, automatic=False),
}


def check_type(codec: str, weights: Weights) -> None:
    element_type = TensorType.of(weights.values.dtype)
    if element_type not in ELEMENT_TYPES[codec]:
        held = ", ".join(each.name for each in ELEMENT_TYPES[codec])
        raise TflpackError(
            f"it is {element_type.name}, and {codec} holds {held}. Use another codec."
        )


def encode(weights: Weights, method: Method) -> Encoded:
    check_type(method.codec, weights)
    return CODECS[method.codec].encode(weights, method.settings)
