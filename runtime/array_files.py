"""NumPy's .npy and .npz files, read and written some rows at a time. Nothing is ever unpickled."""

import io
import math
import os
import shutil
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from ..schema import limits
from ..schema.errors import TflpackError
from ..schema.files import FilePath, is_stream, write_atomically, writing
from ..schema.tensor_types import Array

_HEADER_BYTES = 1 << 14
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, RuntimeError),
    *(ValueError, TypeError, SyntaxError, tokenize.TokenError),  # From parsing a header.
)


@dataclass(frozen=True)
class StoredArray:
    path: FilePath
    member: str | None  # Its file in a .npz archive.
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    by_column: bool
    start: int

    @property
    def row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    def rows(self, count: int) -> Iterator[Array]:
        """Yield the array in parts of `count` rows."""
        total, row_shape = self.shape[0], self.shape[1:]
        with _opened(self.path, self.member) as stream, ExitStack() as stack:
            if self.by_column and self.member:  # An archive cannot seek cheaply.
                unpacked = stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(stream, unpacked)
                stream = unpacked
            stream.seek(self.start)
            for first in range(0, total, count):
                rows = min(count, total - first)
                if not self.by_column:
                    data = stream.read(rows * self.row_bytes)
                    yield np.frombuffer(data, self.dtype).reshape(rows, *row_shape)
                    continue
                columns = bytearray()
                for column in range(math.prod(row_shape)):
                    stream.seek(self.start + (column * total + first) * self.dtype.itemsize)
                    columns += stream.read(rows * self.dtype.itemsize)
                yield np.frombuffer(columns, self.dtype).reshape(*row_shape[::-1], rows).T


@contextmanager
def _opened(path: FilePath, member: str | None) -> Iterator[IO[bytes]]:
    try:
        if is_stream(path):
            raise TflpackError("samples are read more than once, so they must be in a plain file.")
        with Path(path).open("rb") as file:
            if member is None:
                yield file
            else:
                with zipfile.ZipFile(file) as archive, archive.open(member) as stream:
                    yield stream
    except OSError as error:
        raise TflpackError(f"cannot read it: {error.strerror or error}. Check the path.") from None
    except _DAMAGE as error:
        raise TflpackError(f"it is damaged or cut short ({error}). Save it again.") from None


def members(path: FilePath) -> dict[str, str | None]:
    """Return the archive member of each array by name. A .npy file has the one array `x`."""
    with _opened(path, None) as file:
        magic = file.read(len(npy.MAGIC_PREFIX))
        if magic == npy.MAGIC_PREFIX:
            return {"x": None}
        if not magic.startswith(b"PK"):
            raise TflpackError("not a .npz or .npy file. Save the samples with numpy.savez.")
        with zipfile.ZipFile(file) as archive:
            return {name.removesuffix(".npy"): name for name in archive.namelist()}


def stored_array(path: FilePath, member: str | None) -> StoredArray:
    with _opened(path, member) as stream:
        first_version = npy.read_magic(stream) == (1, 0)
        read = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        # NumPy would read as many bytes as the header claims to have, before it checks them.
        start, head = stream.tell(), io.BytesIO(stream.read(_HEADER_BYTES))
        shape, by_column, dtype = read(head)
        if dtype.kind not in "biuf":
            raise TflpackError(f"it holds {dtype.name} values. Save plain arrays of numbers.")
        if not shape or shape[0] < 1 or min(shape) < 0:
            raise TflpackError(f"its shape {list(shape)} holds no samples. Save at least one.")
        array = StoredArray(path, member, shape, dtype, by_column, start + head.tell())
        limits.ACTIVATION.check(array.row_bytes)
        if array.start + shape[0] * array.row_bytes > _stored_bytes(path, member):
            raise EOFError(f"its bytes do not fill the shape {list(shape)}")
        return array


def _stored_bytes(path: FilePath, member: str | None) -> int:
    if member is None:
        return Path(path).stat().st_size
    with zipfile.ZipFile(path) as archive:
        return archive.getinfo(member).file_size


def write_archive(
    path: FilePath,
    layouts: Mapping[str, tuple[tuple[int, ...], np.dtype[Any]]],
    batches: Iterator[Sequence[Array]],
) -> None:
    """Write a .npz file, whole or not at all, from batches with some rows of each array."""
    with writing(path), ExitStack() as stack:
        # The usual temporary folder may be held in memory.
        folder = None if is_stream(path) else Path(os.path.realpath(path)).parent
        spools = [stack.enter_context(tempfile.TemporaryFile(dir=folder)) for _ in layouts]
        for spool, (shape, dtype) in zip(spools, layouts.values(), strict=True):
            header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
            npy.write_array_header_1_0(spool, header)
        for batch in batches:
            for spool, rows in zip(spools, batch, strict=True):
                spool.write(rows.data)
        write_atomically({path: lambda file: _pack(file, dict(zip(layouts, spools, strict=True)))})


def _pack(file: IO[bytes], spools: Mapping[str, IO[bytes]]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, spool in spools.items():
            spool.seek(0)
            # A bare ZipInfo is dated 1980, so the same outputs give the same bytes.
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                shutil.copyfileobj(spool, member)
