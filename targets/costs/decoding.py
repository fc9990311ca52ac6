"""The work of decoding, by TFLM's own decoders or by ours."""

from dataclasses import dataclass, replace

from ...runtime.decoders import decode
from ...schema.containers import OWN_DECODE_OPERATOR, decode_outputs, is_decode, metadata_encoding
from ...schema.encoding import STOCK_CODECS, Encoded, LutHeader, channels_of
from ...schema.graph import Operator, Tensor
from ...schema.operators import decodes_value_table
from ..decode_costs import decode_instructions, huffman_look_ups
from ..figures import FLASH_RATE
from ..profiles import Target
from .work import Units

# Instructions of TFLM 90b983c's portable decoders, from GCC 12 at -O2 for Cortex-M4 under QEMU.
_CALL = 100
_HUFFMAN_WEIGHT, _HUFFMAN_LOOK_UP = 5.8, 20.8
_PRUNE_WEIGHT = 17
_LUT_WEIGHT = 25
# Its int8 fast paths, by index bits: the weights in a block, and the instructions for each.
_LUT_BLOCKS = {2: (16, 3.4), 3: (32, 4.0), 4: (16, 3.4)}
_LUT_CHANNEL, _LUT_LEFT_OVER_WEIGHT = 30, 20

_MOST_REMEMBERED = 1 << 14
# Counting may decode the tensor, and a search asks about the same encoding again and again.
_remembered: dict[tuple[object, ...], int] = {}


@dataclass(frozen=True)
class Decoding:
    weights: int = 0
    instructions: int = 0  # These include its loads and stores.
    flash_read: int = 0
    ram_written: int = 0

    def __add__(self, other: "Decoding") -> "Decoding":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Decoding(*map(sum, pairs))

    @property
    def units(self) -> Units:
        return {"cycles.decode_instruction": self.instructions, FLASH_RATE: self.flash_read}


def decoded_inputs(operator: Operator) -> list[Tensor]:
    """Return the inputs that its own kernel decodes from the metadata container."""
    return [
        tensor
        for position, tensor in enumerate(operator.inputs)
        if tensor and tensor.value_table and decodes_value_table(operator, position)
    ]


def operator_decoding(operator: Operator, target: Target) -> Decoding:
    if is_decode(operator):
        # Whatever bytes the file holds for an output say nothing of its stream.
        jobs = [(replace(t, data=None), encoded) for t, encoded in decode_outputs(operator)]
    else:
        jobs = [(tensor, metadata_encoding(tensor)) for tensor in decoded_inputs(operator)]
    ours = operator.name == OWN_DECODE_OPERATOR
    return sum((tensor_decoding(*job, target, ours) for job in jobs), Decoding())


def counted_instruction_set(target: Target) -> str:
    """Our C code is counted on two instruction sets. Thumb-2 stands in for all others."""
    return "xtensa" if target.instruction_set == "xtensa" else "thumb2"


def tensor_decoding(tensor: Tensor, encoded: Encoded, target: Target, ours: bool) -> Decoding:
    """With `ours`, our firmware library decodes it even if TFLM could."""
    instruction_set = None
    if ours or encoded.codec not in STOCK_CODECS:
        instruction_set = counted_instruction_set(target)
    q = tensor.quantization
    channels = q and (q.scale.size, q.axis, bool(q.zero_point.any()))
    key = hash(encoded), tensor.shape, tensor.type, channels, instruction_set
    if key not in _remembered:
        if len(_remembered) >= _MOST_REMEMBERED:
            _remembered.clear()
        _remembered[key] = _instructions(encoded, tensor, instruction_set)
    stored = len(encoded.stream) + len(encoded.ancillary)
    return Decoding(tensor.count, _remembered[key], stored, tensor.dense_bytes)


def _instructions(encoded: Encoded, tensor: Tensor, instruction_set: str | None) -> int:
    if tensor.count <= 0:
        return _CALL
    # Counting trusts the header and the tables, so the decoder must accept them first. A LUT's
    # count holds even for one that TFLM misreads.
    if encoded.codec != "lut" and tensor.data is None:
        tensor = replace(tensor, data=decode(encoded, tensor))
    if instruction_set:
        return decode_instructions(encoded, tensor, instruction_set)
    return round(_CALL + _stock_instructions(encoded, tensor))


def _stock_instructions(encoded: Encoded, tensor: Tensor) -> float:
    count = tensor.count
    if encoded.codec == "huffman":
        return _HUFFMAN_WEIGHT * count + _HUFFMAN_LOOK_UP * huffman_look_ups(encoded, tensor)
    if encoded.codec == "prune":
        return _PRUNE_WEIGHT * count
    channels, bits = channels_of(tensor), LutHeader.unpack(encoded.ancillary).index_bits
    if tensor.dense_bytes > count or channels.last or bits not in _LUT_BLOCKS:
        return _LUT_WEIGHT * count
    block, each = _LUT_BLOCKS[bits]
    left_over = count // channels.count % block * channels.count
    in_blocks = each * (count - left_over)
    return in_blocks + _LUT_LEFT_OVER_WEIGHT * left_over + _LUT_CHANNEL * channels.count
