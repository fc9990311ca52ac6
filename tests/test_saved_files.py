"""Specs, profiles and times read the same however an editor or a shell saved them."""

import pickle
import shutil
from dataclasses import replace

import numpy as np
import pytest

import tflpack
from support import needs
from tflpack.schema.spec import read_spec
from tflpack.targets.profiles import find_target

EXAMPLE = needs.ROOT / "examples/gestures_int8.tflite"
SPEC = "container: decode\ntensors:\n- tensor: 1\n  compression:\n  - lut: {index_bitwidth: 2}\n"
PROFILE = 'base = "esp32"\nclock_mhz = 80\n[memory]\nflash_bytes_per_cycle = 0.5\n'
TIMES = "model, operator, total_us\nm, CONV_2D, 12345.5\nm, FULLY_CONNECTED, 2100\n"

READERS = {
    SPEC: lambda path: [replace(entry, line=0) for entry in read_spec(path).entries],
    PROFILE: lambda path: find_target(path).toml(),
    TIMES: lambda path: tflpack.calibrate(path).times,
}
SAVED = {
    "a byte-order mark": lambda text: text.encode("utf-8-sig"),
    "PowerShell": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "blank lines": lambda text: f"\n{text}".replace("\n", " \n\n").encode(),
    "a comment in a code page": lambda text: f"# Gr\xf6\xdfe\n{text}".encode("cp1252"),
    "capitals": lambda text: text.upper().replace("\nM,", "\nm,").encode(),
    "no-break spaces": lambda text: text.replace(" ", "\N{NO-BREAK SPACE}").encode(),
}


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("text", READERS, ids=["spec", "profile", "times"])
def test_it_reads_as_the_clean_file(tmp_path, text, way):
    shutil.copy(EXAMPLE, tmp_path / "m")
    (path := tmp_path / "file").write_text(text)
    clean = READERS[text](path)
    path.write_bytes(SAVED[way](text))
    assert READERS[text](path) == clean


@pytest.mark.parametrize(
    ("text", "key", "line"),
    [(SPEC, "index_bitwidth", 5), (PROFILE, "flash_bytes_per_cycle", 4), (TIMES, "total_us", 1)],
    ids=["spec", "profile", "times"],
)
def test_a_misspelt_key_is_refused_with_its_line_and_the_right_one(tmp_path, text, key, line):
    (path := tmp_path / "file").write_text(text.replace(key, key[:2] + key[3:]))
    with pytest.raises(tflpack.TflpackError, match=rf"line {line}: .*Did you mean '\S*{key}'"):
        READERS[text](path)


class Marker:
    """Unpickling one creates a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize("save", [np.save, lambda file, x: np.savez(file, x=x), pickle.dump])
def test_data_is_never_unpickled(tmp_path, save):
    objects = np.array([Marker(tmp_path / "unpickled")])
    with (tmp_path / "data").open("wb") as file:
        save(objects, file) if save is pickle.dump else save(file, objects)
    for use in (tflpack.verify, tflpack.explore):
        with pytest.raises(tflpack.TflpackError, match="Save"):
            use(EXAMPLE, data=tmp_path / "data")
    assert not (tmp_path / "unpickled").exists()
