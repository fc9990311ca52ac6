"""What `export` writes, and how it treats the folder."""

import json
import os
import re
import shutil

import numpy as np
import pytest
import yaml

import tflpack
from support import command, kernel_zoo, layers, needs, oracles
from support.firmware import mixed_file, mixed_model, packed
from tflpack import TflpackError, export
from tflpack.runtime.expand import expand
from tflpack.schema import files as schema_files
from tflpack.schema.nnr.record import read_record
from tflpack.schema.reader import read_model
from tflpack.schema.writer import write_model

EXAMPLE = needs.ROOT / "examples/gestures_int8.tflite"


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def macro(folder, name):
    text = "".join(header.read_text() for header in folder.glob("*_model.h"))
    return int(re.search(rf"#define \w+_{name} (\w+?)u?\n", text)[1], 0)


def registered(folder):
    (source,) = folder.glob("*_operators.cc")
    found = re.findall(r'resolver\.(Add\w+)\(\)|AddKernel\(resolver, "(\w+)"', source.read_text())
    return ["".join(pair) for pair in found]


def one_codec(codec):
    return packed(layers.echo(layers.bell(np.random.default_rng(0), (8, 99)), 0.5), lambda _: codec)


def test_the_command_exports_the_file_itself_with_the_arena_of_estimate(tmp_path):
    small, folder = tmp_path / "My Model-2.tflite", tmp_path / "components/model"
    tflpack.compress(EXAMPLE, small, codec="rans")
    report = command.tflpack_json("export", small, "-o", folder, "--target", "x86-64")
    assert sorted(report["files"]) == sorted(contents(folder))
    assert (report["name"], report["decoders"]) == ("my_model_2", ["rans"])
    assert tflpack.load(folder / "my_model_2_data.c").data == small.read_bytes()
    required = tflpack.estimate(small, target="x86-64").arena.required_bytes
    assert report["arena_bytes"] == macro(folder, "ARENA_BYTES") == required
    record = read_record(read_model(small.read_bytes()))
    assert macro(folder, "WEIGHTS_CRC32") == record.weights_crc32

    shown = command.tflpack("export", small, "-o", folder, "--target", "x86-64", "--decode", "boot")
    other = report["alternative"]
    assert other["weight_ram_bytes"] == macro(folder, "WEIGHT_RAM_BYTES") > 0
    assert other["arena_bytes"] == macro(folder, "ARENA_BYTES") < required
    assert f"{other['weight_ram_bytes']:,}" in shown.stdout and f"{required:,}" in shown.stdout


def test_the_wheel_allocates_in_exactly_the_exported_arena(tmp_path):
    data = tflpack.compress(EXAMPLE, codec="huffman").data
    arena = export(data, tmp_path, target="x86-64").arena_bytes
    oracles.tflm(data, arena_size=arena).invoke()
    with pytest.raises(RuntimeError):
        oracles.tflm(data, arena_size=arena - 16)


def test_boot_decoding_takes_the_plain_arena_and_one_node(tmp_path):
    plain = tflpack.estimate(write_model(expand(read_model(mixed_file())).model)).arena
    result = export(mixed_file(), tmp_path, decode="boot")
    assert 0 < result.required_arena_bytes - plain.required_bytes <= 48
    dense_layers = 5  # Newer TFLM takes 16 bytes more for each.
    assert macro(tmp_path, "ARENA_BYTES") == result.required_arena_bytes + 16 * dense_layers


def test_boot_decoding_drops_the_room_that_an_offline_plan_left_for_weights(tmp_path):
    graph = read_model(one_codec("rans"))
    unplanned = export(write_model(graph), tmp_path, decode="boot").arena_bytes
    main = graph.subgraphs[0]
    tensors = (*main.operators[0].outputs, *main.inputs, *main.outputs)
    for tensor, offset in zip(tensors, (0, 1024, 2048), strict=True):
        tensor.offline_offset = offset
    graph.offline_plan_header = (1, 0)
    assert export(write_model(graph), tmp_path, decode="boot").arena_bytes == unplanned


@pytest.mark.parametrize(("container", "target"), [("decode", "vision-p6"), ("metadata", "esp32")])
def test_what_breaks_on_a_backend_exports_only_for_boot(tmp_path, container, target):
    weights = layers.few_values(np.random.default_rng(0), np.int8, (16, 3, 3, 8), 4)
    data = packed(layers.single(layers.weighted("CONV_2D", weights)), lambda _: "lut", container)
    with pytest.raises(TflpackError, match=f"would break on {target}.*--decode boot"):
        export(data, tmp_path, target=target)
    assert export(data, tmp_path, target=target, decode="boot").weight_ram_bytes == weights.size


@pytest.mark.parametrize(
    ("options", "decoding", "version"),
    [
        ({}, ["AddDecode", "TFLPACK_DECODE"], ">=1.3.5"),
        ({"own_decoder": True}, ["TFLM_DECODE", "TFLPACK_DECODE"], "*"),
        ({"decode": "boot"}, ["TFLPACK_BIND"], "*"),
    ],
)
def test_the_resolver_has_exactly_the_operators_used(tmp_path, options, decoding, version):
    export(mixed_file(), tmp_path, name="m", **options)
    expected = ["AddConcatenation", "AddDepthwiseConv2D", "AddFullyConnected", *decoding]
    assert registered(tmp_path) == expected
    assert f"OpResolver<{len(expected)}>" in (tmp_path / "m_operators.h").read_text()
    component = yaml.safe_load((tmp_path / "idf_component.yml").read_text())
    assert component["dependencies"]["espressif/esp-tflite-micro"]["version"] == version


def test_a_plain_model_gets_no_decoder_and_its_variables_are_counted(tmp_path):
    result = export(write_model(kernel_zoo.variables()), tmp_path, decode="boot")
    assert not result.decoders and result.alternative is None and result.weight_ram_bytes == 0
    assert not list(tmp_path.glob("tflpack_*.cc"))
    assert macro(tmp_path, "RESOURCE_VARIABLES") == 1  # Two handles name it.
    expected = ["AddAssignVariable", "AddCallOnce", "AddReadVariable", "AddVarHandle"]
    assert registered(tmp_path) == expected


def test_an_unknown_custom_operator_gets_room_and_a_warning(tmp_path):
    plain = layers.echo(np.ones((2, 4), np.int8))
    main = plain.subgraphs[0]
    main.operators.append(kernel_zoo.custom("Mine", main.outputs, []))
    result = export(write_model(plain), tmp_path, name="m")
    assert "OpResolver<2>" in (tmp_path / "m_operators.h").read_text()
    assert registered(tmp_path) == ["AddConcatenation"]
    assert any("room for Mine" in warning for warning in result.warnings)


@pytest.mark.parametrize("decode", ["inference", "boot"])
def test_an_export_is_the_same_from_anywhere(tmp_path, decode):
    for seed in "12":
        (tmp_path / seed).mkdir()
        (tmp_path / seed / "m.tflite").write_bytes(mixed_file())
        arguments = ["export", tmp_path / seed / "m.tflite", "-o", tmp_path / seed / "out"]
        command.tflpack(*arguments, "--decode", decode, env={**os.environ, "PYTHONHASHSEED": seed})
    assert contents(tmp_path / "1") == contents(tmp_path / "2")


def test_exporting_again_removes_what_is_stale_and_nothing_else(tmp_path):
    folder = tmp_path / "out"
    export(mixed_file(), folder, name="first")
    (folder / "notes.txt").write_text("mine")
    (folder / "tflpack_lut.c").write_text("edited")
    shared = folder / "tflpack_result.h"
    shared.write_bytes(shared.read_bytes().replace(b"\n", b"\r\n"))
    os.utime(shared, (1, 1))
    result = export(one_codec("huffman"), folder, name="second")
    assert {"tflpack_rans.c", "tflpack_cabac_model.h", "first_data.c"} <= set(result.removed)
    assert "tflpack_lut.c" in result.warnings[-1] and shared.stat().st_mtime == 1
    export(one_codec("huffman"), tmp_path / "fresh", name="second")
    kept = {"notes.txt": b"mine", "tflpack_lut.c": b"edited", shared.name: shared.read_bytes()}
    assert contents(folder) == contents(tmp_path / "fresh") | kept


def test_a_version_1_manifest_is_understood(tmp_path):
    folder = shutil.copytree(needs.ROOT / "tests/fixtures/export_v1", tmp_path / "out")
    assert export(one_codec("rans"), folder).removed == ("old_data.c",)


@pytest.mark.parametrize("exported_before", [False, True])
@pytest.mark.parametrize("name", ["CMakeLists.txt", "example/main.cc"])
def test_a_users_file_stops_the_export(tmp_path, name, exported_before):
    if exported_before:
        export(one_codec("rans"), tmp_path)
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(TflpackError, match=f"{name}, which tflpack did not write"):
        export(one_codec("cabac"), tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    "manifest",
    ["", "[]", '{"version": 2, "sha256": {}}', '{"version": 1, "sha256": {"../a.c": "0"}}'],
)
def test_a_manifest_that_is_not_sound_is_not_acted_on(tmp_path, manifest):
    (tmp_path / "tflpack_export.json").write_text(manifest)
    with pytest.raises(TflpackError, match="is damaged, or comes from a newer"):
        export(one_codec("rans"), tmp_path)
    assert list(contents(tmp_path)) == ["tflpack_export.json"]


def test_the_input_is_never_removed(tmp_path):
    export(one_codec("rans"), tmp_path, name="a")
    before = contents(tmp_path)
    with pytest.raises(TflpackError, match="would lose"):
        export(tmp_path / "a_data.c", tmp_path, name="b")
    assert contents(tmp_path) == before


@pytest.mark.parametrize("exported_before", [False, True])
def test_a_full_disk_leaves_no_half_export(tmp_path, monkeypatch, exported_before):
    folder = tmp_path / "components/out"
    if exported_before:
        export(one_codec("rans"), folder)
    before, paths, room = contents(tmp_path), set(tmp_path.rglob("*")), iter(range(3))

    def fsync(_):
        if next(room, None) is None:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(schema_files.os, "fsync", fsync)
    with pytest.raises(TflpackError, match="No space left"):
        export(mixed_file(), folder)
    assert contents(tmp_path) == before and set(tmp_path.rglob("*")) == paths


def test_an_export_that_was_killed_midway_can_be_finished(tmp_path):
    export(one_codec("rans"), tmp_path / "out")
    export(mixed_file(), tmp_path / "new")
    shutil.copy(tmp_path / "new/model_data.c", tmp_path / "out")
    export(mixed_file(), tmp_path / "out")
    assert contents(tmp_path / "out") == contents(tmp_path / "new")


def damaged_weights():
    data = bytearray(tflpack.compress(EXAMPLE, codec="huffman").data)
    constants = (t.data for _, _, t in read_model(bytes(data)).tensors() if t.data)
    data[data.index(max(constants, key=len)) + 40] ^= 0x10
    return bytes(data)


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (mixed_file, ["--name", "9 lives"], "cannot start the names"),
        (mixed_file, ["--name", "tflpack_cabac"], "cannot start the names"),
        (mixed_file, ["--decode", "bot"], "Did you mean 'boot'"),
        (mixed_file, ["--target", "z80"], "z80"),
        (mixed_file, ["-o", "in.tflite"], "cannot make the folder in.tflite"),
        (mixed_file, ["-o", "x" * 300], "name too long"),
        (damaged_weights, [], "would not work in firmware"),
        (
            lambda: packed(mixed_model(), lambda t: t.name if t.name == "lut" else "", "metadata"),
            ["--own-decoder"],
            "Use --decode boot",
        ),
    ],
)
def test_bad_input_is_explained_and_writes_nothing(tmp_path, make, arguments, message):
    (tmp_path / "in.tflite").write_bytes(make())
    done = command.tflpack("export", "in.tflite", "-o", "out", *arguments, expect=2, cwd=tmp_path)
    assert message in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in.tflite"]


@pytest.mark.parametrize(
    ("stem", "name"),
    [
        ("3d.v2", "model_3d_v2"),
        ("模型", "model"),
        ("tflpack", "model_tflpack"),
        ("a" * 99, "a" * 64),
    ],
)
def test_any_file_name_gives_a_c_name(tmp_path, stem, name):
    (tmp_path / f"{stem}.tflite").write_bytes(one_codec("rans"))
    assert export(tmp_path / f"{stem}.tflite", tmp_path / "out").name == name
    assert (
        f"{name}_data.c" in json.loads((tmp_path / "out/tflpack_export.json").read_text())["sha256"]
    )
