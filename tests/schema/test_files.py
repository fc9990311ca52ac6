import os
import subprocess

import pytest

import tflpack
from support import needs
from tflpack.schema.files import write_atomically

EXAMPLE = needs.ROOT / "examples/gestures_int8.tflite"


def xxd(*arguments, **options):
    command = [needs.program("xxd", "xxd"), "-i", *arguments]
    return subprocess.run(command, capture_output=True, check=True, **options).stdout


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.upper().encode(),
        lambda text: (
            f"// {{0x01}}\nnamespace a {{ /* 1, */ int dims[] = {{1, 2}};\n{text}}}".encode()
        ),
    ],
)
def test_a_c_array_reads_as_the_model(saved):
    assert tflpack.load(saved(xxd(EXAMPLE).decode())).data == EXAMPLE.read_bytes()


def test_bare_numbers_from_a_pipe_read_as_the_model():
    assert tflpack.load(xxd(input=EXAMPLE.read_bytes())).data == EXAMPLE.read_bytes()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:5000], "no closing brace"),
        (lambda text: text + text, "holds 2 models"),
        (lambda text: text.replace(b"0xff", b"0x1ff", 1), "'0x1ff', which is not a byte"),
        (lambda text: text.replace(b"0xff, ", b"", 1), "length constant says"),
    ],
)
def test_a_damaged_c_array_is_refused(damage, message):
    with pytest.raises(tflpack.TflpackError, match=message):
        tflpack.load(damage(xxd(EXAMPLE)))


@pytest.mark.parametrize(("compiler", "suffix"), [("gcc", ".c"), ("g++", ".cc")])
def test_an_output_named_like_c_source_compiles_to_the_model(tmp_path, compiler, suffix):
    source = tmp_path / f"2-small{suffix}"
    data = tflpack.compress(EXAMPLE, source).data
    assert tflpack.load(source).data == data
    command = [needs.program(compiler, "build-essential"), "-Wall", "-Werror", "-c", source]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert data in source.with_suffix(".o").read_bytes()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:00\n", "Git LFS"),
        (b"\x08\x07\x12\x07pytorch", "ONNX"),
        (b"PK\x03\x04\x14\0\0\0", "zip"),
        (b"hello, world", "TFL3"),
    ],
)
def test_other_files_are_recognised(content, message):
    with pytest.raises(tflpack.TflpackError, match=message):
        tflpack.load(content)


def test_a_failed_write_leaves_every_old_file_whole(tmp_path, monkeypatch):
    old = tmp_path / "old"
    old.write_bytes(b"old")
    with pytest.raises(tflpack.TflpackError, match="cannot write"):
        write_atomically({old: b"new", tmp_path / "no" / "folder": b"new"})

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(tflpack.TflpackError, match="No space left"):
        write_atomically({old: b"new"})
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"old": b"old"}


def test_writing_keeps_a_link_and_the_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.write_bytes(b"old")
    target.chmod(0o640)
    link.symlink_to(target)
    write_atomically({link: b"new"})
    assert link.is_symlink()
    assert (target.read_bytes(), target.stat().st_mode & 0o777) == (b"new", 0o640)
