"""The zip archive of label files and the like that TFLite's metadata tools append to a model.

Its offsets count from the start of the whole file, so they move when the model's size does.
"""

import struct

_END_MAGIC = b"PK\x05\x06"
_ENTRY_MAGIC = b"PK\x01\x02"
_END = struct.Struct("<4s6xHIIH")  # Magic, entries, directory size and offset, comment length.
_ENTRY = struct.Struct("<4s24xHHH8xI")  # Magic, three lengths, offset of the file's header.
_OFFSET = struct.Struct("<I")
_END_OFFSET_AT = 16
_ENTRY_OFFSET_AT = 42


def detach(file: bytes, buffers: list[bytes | None]) -> bytes:
    """Return the appended archive as a zip file of its own, or nothing."""
    pointers, origin = _find_offsets(file)
    if not pointers:
        return b""
    first = min(_OFFSET.unpack_from(file, at)[0] for at in pointers)
    archive = file[origin + first :]
    # A zip file that is the model's last buffer is no attachment.
    if origin + first <= 0 or any(buffer and buffer.endswith(archive) for buffer in buffers):
        return b""
    return _shifted(archive, -first)


def attach(flatbuffer: bytes, archive: bytes) -> bytes:
    return flatbuffer + _shifted(archive, len(flatbuffer)) if archive else flatbuffer


def _shifted(archive: bytes, distance: int) -> bytes:
    moved = bytearray(archive)
    for at in _find_offsets(archive)[0]:
        _OFFSET.pack_into(moved, at, _OFFSET.unpack_from(archive, at)[0] + distance)
    return bytes(moved)


def _find_offsets(file: bytes) -> tuple[list[int], int]:
    """Return where a trailing archive stores offsets, and the position that they count from."""
    end = file.rfind(_END_MAGIC, max(0, len(file) - _END.size - 0xFFFF))
    if end < 0 or end + _END.size > len(file):
        return [], 0
    _, entries, size, offset, comment = _END.unpack_from(file, end)
    if end + _END.size + comment != len(file) or size > end:
        return [], 0
    pointers, position = [end + _END_OFFSET_AT], end - size
    for _ in range(entries):
        if position + _ENTRY.size > end or not file.startswith(_ENTRY_MAGIC, position):
            return [], 0
        pointers.append(position + _ENTRY_OFFSET_AT)
        position += _ENTRY.size + sum(_ENTRY.unpack_from(file, position)[1:4])
    return pointers, end - size - offset
