"""Reading what users give us, and writing results without ever leaving half a file."""

import codecs
import os
import secrets
import stat
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from .errors import TflpackError, about
from .limits import MODEL_FILE, Limit

FilePath = str | os.PathLike[str]
# A file's bytes, or a function that writes them, if they are too many to hold.
Content = bytes | Callable[[IO[bytes]], None]

_CHUNK_BYTES = 1 << 20

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: FilePath, limit: Limit = MODEL_FILE) -> bytes:
    """Read a file whole. A device or a pipe has no size and may never end, so it is counted."""
    try:
        with Path(path).open("rb") as file, about(os.fspath(path)):
            limit.check(size := os.fstat(file.fileno()).st_size)
            chunks, total = [], 0
            while chunk := file.read(max(size - total, _CHUNK_BYTES)):
                chunks.append(chunk)
                if (total := total + len(chunk)) > limit.most:
                    raise limit.exceeded()
            return b"".join(chunks)
    except (OSError, ValueError) as error:  # The latter for a path with a NUL in it.
        reason = error.strerror if isinstance(error, OSError) else error
        raise TflpackError(f"cannot read {path}: {reason}. Check the path.") from None


def decode_text(data: bytes) -> str:
    """Decode a text file as any editor or shell saves it, with newlines made plain."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Our syntax is ASCII, so a legacy code page can only touch comments and names.
    text = data.decode(encoding or "utf-8-sig", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def is_stream(path: FilePath) -> bool:
    """Whether it is a device, a pipe, or anything else that exists and is no plain file."""
    return Path(path).exists() and not Path(path).is_file()


def write_atomically(outputs: Mapping[FilePath, Content]) -> None:
    """Write every file whole. None is replaced until all of them are safely on disk."""
    staged: list[tuple[FilePath, Path, Path]] = []
    try:
        for path, data in outputs.items():
            with writing(path):
                if is_stream(path):  # It must not be renamed over.
                    with Path(path).open("wb") as file:
                        _fill(file, data)
                    continue
                target = Path(os.path.realpath(path))
                draft = target.with_name(f".tflpack-{secrets.token_hex(6)}.tmp")
                staged.append((path, draft, target))
                _write_draft(draft, data, target)
        for path, draft, target in staged:
            with writing(path):
                draft.replace(target)
    finally:
        for _, draft, _ in staged:
            if draft.exists():
                draft.unlink()


def write_with_folders(outputs: Mapping[FilePath, bytes]) -> None:
    """The same, making any folders that are missing. After a failure they are gone again."""
    created: list[Path] = []
    try:
        for parent in sorted({parent for path in outputs for parent in Path(path).parents}):
            if not parent.is_dir():
                _make_folder(parent)
                created.append(parent)
        write_atomically(outputs)
    except BaseException:
        for parent in reversed(created):
            with suppress(OSError):
                parent.rmdir()
        raise


def refuse_overwrite(inputs: list[FilePath | None], outputs: list[FilePath | None]) -> None:
    """Refuse an output that is one of the inputs, or another of the outputs."""
    taken = {os.path.realpath(path) for path in inputs if path is not None}
    for path in outputs:
        if path is not None:
            if os.path.realpath(path) in taken:
                raise TflpackError(
                    f"{path} is given twice, and writing it would lose what it holds. "
                    "Choose another name for the output."
                )
            taken.add(os.path.realpath(path))


def _make_folder(path: Path) -> None:
    try:
        path.mkdir()
    except OSError as error:
        raise TflpackError(
            f"cannot make the folder {path}: {error.strerror}. Name another folder."
        ) from None


def _fill(file: IO[bytes], data: Content) -> None:
    if callable(data):
        data(file)
    else:
        file.write(data)


def _write_draft(draft: Path, data: Content, target: Path) -> None:
    with draft.open("xb") as file:
        _fill(file, data)
        file.flush()
        os.fsync(file.fileno())
    if target.exists():
        draft.chmod(stat.S_IMODE(target.stat().st_mode))


@contextmanager
def writing(path: FilePath) -> Iterator[None]:
    """Report a failure of the system inside as one to write `path`."""
    try:
        yield
    except OSError as error:
        raise TflpackError(
            f"cannot write {path}: {error.strerror}. Name a file in a folder that exists, "
            "is writable and has room."
        ) from None
