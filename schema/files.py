"""Reading what users give us, and writing results without ever leaving half a file."""

import codecs
import os
import secrets
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import TflpackError

FilePath = str | os.PathLike[str]

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: FilePath) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise TflpackError(f"cannot read {path}: {error.strerror}. Check the path.") from None


def decode_text(data: bytes) -> str:
    """Decode a text file as any editor or shell saves it, with newlines made plain."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Our syntax is ASCII, so a legacy code page can only touch comments and names.
    text = data.decode(encoding or "utf-8-sig", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def write_atomically(outputs: Mapping[FilePath, bytes]) -> None:
    """Write every file whole. None is replaced until all of them are safely on disk."""
    staged: list[tuple[FilePath, Path, Path]] = []
    try:
        for path, data in outputs.items():
            with _writing(path):
                if Path(path).exists() and not Path(path).is_file():
                    Path(path).write_bytes(data)  # A device or a pipe must not be renamed over.
                    continue
                target = Path(os.path.realpath(path))
                draft = target.with_name(f".tflpack-{secrets.token_hex(6)}.tmp")
                staged.append((path, draft, target))
                _write_draft(draft, data, target)
        for path, draft, target in staged:
            with _writing(path):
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


def _write_draft(draft: Path, data: bytes, target: Path) -> None:
    with draft.open("xb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    if target.exists():
        draft.chmod(stat.S_IMODE(target.stat().st_mode))


@contextmanager
def _writing(path: FilePath) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise TflpackError(
            f"cannot write {path}: {error.strerror}. Name a file in a folder that exists, "
            "is writable and has room."
        ) from None
