"""Writing an export into a folder that may hold an earlier one, or a user's own files.

A manifest lists each file of the export with its digest. A file is replaced or removed only if it
is still as the manifest says.
"""

import hashlib
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ...schema.errors import TflpackError
from ...schema.files import FilePath, decode_text, read_bytes, refuse_overwrite, write_with_folders

MANIFEST = "tflpack_export.json"

_VERSION = 1
_PATH_INSIDE = re.compile(r"(\w+/)?\w+\.\w+")


@dataclass(frozen=True)
class Leftovers:
    """The files of an earlier export that this one does not have."""

    removed: tuple[str, ...]
    kept: tuple[str, ...]


def write_folder(folder: Path, files: Mapping[str, bytes], source: FilePath | None) -> Leftovers:
    """Write all of `files`, or change nothing. `source` is the model, which is never touched."""
    try:
        earlier = _read_manifest(folder / MANIFEST)
        digests = {name: _digest(data) for name, data in files.items()}
        found = {name: _digest_on_disk(folder / name) for name in {*files, *earlier}}
    except OSError as error:
        raise TflpackError(f"cannot read {folder}: {error.strerror}. Check the path.") from None
    in_the_way = [n for n in files if found[n] not in (None, earlier.get(n), digests[n])]
    if in_the_way:
        raise TflpackError(
            f"{folder} holds {', '.join(in_the_way)}, which tflpack did not write or someone has "
            "edited since. Move that away, or export into another folder."
        )
    stale = [name for name in sorted(earlier) if name not in files and found[name]]
    unedited = [name for name in stale if found[name] == earlier[name]]
    # A file that stays the same keeps its date, so the firmware is not built again for nothing.
    changed: dict[FilePath, bytes] = {
        folder / name: data for name, data in files.items() if found[name] != digests[name]
    }
    refuse_overwrite([source], [*changed, *(folder / name for name in unedited)])
    manifest = json.dumps({"version": _VERSION, "sha256": digests}, indent=2) + "\n"
    write_with_folders({**changed, folder / MANIFEST: manifest.encode()})
    removed = tuple(name for name in unedited if _remove(folder / name))
    return Leftovers(removed, tuple(name for name in stale if name not in removed))


def _digest(data: bytes) -> str:
    """Version control may have changed the line ends."""
    return hashlib.sha256(data.replace(b"\r\n", b"\n")).hexdigest()


def _digest_on_disk(path: Path) -> str | None:
    if path.is_file():
        return _digest(path.read_bytes())
    return "not a file" if path.exists() or path.is_symlink() else None


def _read_manifest(path: Path) -> dict[str, str]:
    if _digest_on_disk(path) is None:
        return {}
    with suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
        manifest = json.loads(decode_text(read_bytes(path)))
        digests: dict[str, str] = manifest["sha256"]
        is_sound = all(_PATH_INSIDE.fullmatch(n) and type(d) is str for n, d in digests.items())
        if manifest["version"] == _VERSION and is_sound:
            return digests
    raise TflpackError(
        f"{path} is damaged, or comes from a newer tflpack. Delete the earlier export, "
        "or export into another folder."
    )


def _remove(path: Path) -> bool:
    with suppress(OSError):
        path.unlink()
    return not path.exists()
