"""The C tables that the self-test and boot decoding walk, so that neither parses a flatbuffer.

sources/tflpack_weights.h declares their rows.
"""

import zlib
from collections.abc import Iterable

import numpy as np

from ...runtime.arena.build import align_up
from ...runtime.decoders import USES_CHANNELS, c_name, job_channels
from ...schema.c_array import format_c_array
from ...schema.encoding import DECODE_TYPES, Encoded
from ...schema.graph import Tensor
from ...schema.nnr.record import constant_reads, weights_checksum
from ..checks.file_layout import buffer_positions
from .image import Image

_ANCILLARY_ALIGNMENT = 8


class Tables:
    def __init__(self, image: Image, name: str) -> None:
        self._image, self._name = image, name
        self._positions = buffer_positions(image.data)
        # What a decoder needs and the model array lacks, or holds without the alignment.
        self._extra = bytearray()
        self._extra_positions: dict[bytes, int] = {}
        encodings = image.encodings
        self.codecs = sorted({e.codec for e in encodings.values()}, key=DECODE_TYPES.__getitem__)
        self._tensors = [self._tensor_row(*each) for each in encodings.items()]
        indices = {tensor: index for index, tensor in enumerate(encodings)}
        self._reads = [
            (indices[tensor], 0) if tensor in indices else self._span(tensor.data)
            for tensor in constant_reads(image.expansion.model)
            if tensor.data
        ]

    @property
    def extra_bytes(self) -> int:
        return len(self._extra)

    def fields(self) -> dict[str, object]:
        """Return their part of the templates."""
        extra = format_c_array(bytes(self._extra), f"{self._name}_extra") if self._extra else ""
        arrays = [
            extra,
            _array("tflpack_tensor tensors", self._tensors),
            _array("tflpack_read reads", self._reads),
        ]
        codecs = [
            (f"{c_name(codec)}_decode", DECODE_TYPES[codec], int(codec in USES_CHANNELS))
            for codec in self.codecs
        ]
        return {
            "tables": "\n".join(filter(None, arrays)),
            "codecs": "\n".join(f"  {_row(row)}" for row in codecs),
            "tensors": "tensors" if self._tensors else "NULL",
            "reads": "reads" if self._reads else "NULL",
            "tensor_count": len(self._tensors),
            "read_count": len(self._reads),
            "data_bytes": len(self._image.data),
            "data_crc32": f"0x{zlib.crc32(self._image.data):08x}u",
            "reads_crc32": f"0x{weights_checksum(self._image.expansion.model):08x}u",
        }

    def _span(self, data: bytes) -> tuple[int, int]:
        return self._positions[data], len(data)

    def _tensor_row(self, tensor: Tensor, encoded: Encoded) -> tuple[object, ...]:
        channels = job_channels(encoded, tensor)
        zero_points = channels.zero_points.astype(np.int8)
        return (
            self._pointer(encoded.stream),
            self._pointer(encoded.ancillary, _ANCILLARY_ALIGNMENT),
            self._pointer(zero_points.tobytes()) if zero_points.any() else "NULL",
            len(encoded.stream),
            len(encoded.ancillary),
            tensor.count,
            channels.count,
            self._image.ram_offsets.get(tensor, 0),
            tensor.dense_bytes // tensor.count,
            int(channels.last),
        )

    def _pointer(self, data: bytes, alignment: int = 1) -> str:
        position = self._positions.get(data)
        if position is not None and position % alignment == 0:
            return f"{self._name}_tflite + {position}"
        if data not in self._extra_positions:
            self._extra_positions[data] = len(self._extra)
            self._extra += data.ljust(align_up(len(data), _ANCILLARY_ALIGNMENT), b"\0")
        return f"{self._name}_extra + {self._extra_positions[data]}"


def _row(values: Iterable[object]) -> str:
    return f"  {{{', '.join(map(str, values))}}},"


def _array(declaration: str, rows: Iterable[Iterable[object]]) -> str:
    """C has no empty arrays."""
    body = "\n".join(map(_row, rows))
    return body and f"static const {declaration}[] = {{\n{body}\n}};\n"
