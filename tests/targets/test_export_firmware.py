"""Exported code, compiled and run: its C alone, and its C++ against a mock of TFLM."""

import re
import zlib

import numpy as np
import pytest

import tflpack
from support import firmware, kernel_zoo, layers, needs
from support.firmware import build, mixed_file, mixed_model, mock_input, mock_log, packed, run
from tflpack.converter.codecs import CODECS
from tflpack.runtime.arena.build import Build
from tflpack.runtime.arena.reference import reference_needs
from tflpack.runtime.decoders import c_name
from tflpack.runtime.expand import expand
from tflpack.schema.c_array import format_c_array
from tflpack.schema.containers import is_decode
from tflpack.schema.reader import read_model
from tflpack.schema.writer import write_model
from tflpack.targets.export.image import as_run_by_own_decoder, boot_image

PASSED, BAD_MEMORY, DAMAGED_MODEL, DECODE_FAILED, WRONG_WEIGHTS, NOT_DECODED = range(6)

# Buffers of exactly the exported sizes. It prints each result, and leaves the weight RAM in a file.
BOOT_SEQUENCE = """
#include <stdio.h>
#include <stdlib.h>
#include "m_model.h"
int main(void) {
  const size_t ram_bytes = M_WEIGHT_RAM_BYTES, lent = M_SCRATCH_BYTES;
  char *ram = calloc(1, ram_bytes), *scratch = malloc(lent);
#define SHOW(name, call) printf(name " %d\\n", (int)call)
  SHOW("before_decoding", m_self_test(scratch, lent));
  SHOW("decoding", m_decode_weights(ram, ram_bytes, scratch, lent));
  SHOW("test", m_self_test(scratch, lent));
  SHOW("test_with_less", m_self_test(scratch, lent - 1));
  SHOW("test_unaligned", m_self_test(scratch + 4, lent));
  FILE *dump = fopen("ram", "wb");
  fwrite(ram, 1, ram_bytes, dump);
  if (ram_bytes) ram[0] ^= 1;
  SHOW("test_after_flip", m_self_test(scratch, lent));
  SHOW("decoding_into_less", m_decode_weights(ram, ram_bytes - 1, scratch, lent));
  SHOW("test_after_failure", m_self_test(scratch, lent));
  return fclose(dump);
}
"""


def exported(work, data, **options):
    tflpack.export(data, work / "m", name="m", **options)
    return work / "m"


def boot(work, folder):
    (work / "main.c").write_text(BOOT_SEQUENCE)
    output = run(build(work, [folder], work / "main.c"), cwd=work).stdout
    return {name: int(result) for name, result in map(str.split, output.splitlines())}


def replace_in(path, pattern, replacement):
    text, count = re.subn(pattern, replacement, path.read_text())
    assert count == 1
    path.write_text(text)


@pytest.mark.parametrize("codec", CODECS)
def test_each_codec_ships_alone_passes_and_keeps_its_symbols_to_itself(tmp_path, codec):
    weights = layers.few_values(np.random.default_rng(1), np.int8, (16, 75), 6)
    folder = exported(tmp_path, packed(layers.echo(weights, 0.5), lambda _: codec))
    decoders = {f"{c_name(each)}.c" for each in CODECS}
    assert decoders & {path.name for path in folder.iterdir()} == {f"{c_name(codec)}.c"}
    assert f"0x{zlib.crc32(weights):08x}u" in (folder / "m_model.h").read_text()
    results = boot(tmp_path, folder)
    assert results["before_decoding"] == results["decoding"] == results["test"] == PASSED
    assert results["test_with_less"] == results["test_unaligned"] == BAD_MEMORY
    listed = run(needs.program("nm", "binutils"), "-gj", "--defined-only", *tmp_path.glob("*.o"))
    symbols = {name for name in listed.stdout.split() if re.fullmatch(r"[a-z]\w+", name)}
    assert {name for name in symbols if not name.startswith("m_")} == {"main"}


def test_boot_decoding_fills_ram_and_guards_it(tmp_path):
    results = boot(tmp_path, exported(tmp_path, mixed_file(), decode="boot"))
    assert results == {
        "before_decoding": NOT_DECODED,
        "decoding": PASSED,
        "test": PASSED,
        "test_with_less": PASSED,
        "test_unaligned": PASSED,
        "test_after_flip": WRONG_WEIGHTS,
        "decoding_into_less": BAD_MEMORY,
        "test_after_failure": NOT_DECODED,
    }
    ram = (tmp_path / "ram").read_bytes()
    values = [t.data for _, _, t in mixed_model().tensors() if t.data and t.name]
    assert all(ram.index(data) % 16 == 0 for data in values)
    assert len(ram) == sum(len(data) + -len(data) % 16 for data in values)


def luts_in_metadata():
    return packed(mixed_model(), lambda t: t.name if t.name == "lut" else None, "metadata")


def constant_in_another_subgraph():
    return packed(kernel_zoo.variables(), lambda _: "rans")


@pytest.mark.parametrize(
    ("make", "decode"),
    [
        (mixed_file, "inference"),
        (luts_in_metadata, "inference"),
        (luts_in_metadata, "boot"),
        (constant_in_another_subgraph, "boot"),
        (lambda: write_model(mixed_model()), "boot"),
    ],
    ids=["mixed", "metadata", "metadata-boot", "subgraph-boot", "plain"],
)
def test_self_test_passes_with_no_nnr_entry(tmp_path, make, decode):
    data = make()
    assert not read_model(data).metadata
    assert boot(tmp_path, exported(tmp_path, data, decode=decode))["test"] == PASSED


def test_self_test_sees_a_flipped_scale(tmp_path):
    data = bytearray(mixed_file())
    folder = exported(tmp_path, data)
    data[data.index(np.float32(0.05).tobytes())] ^= 1
    (folder / "m_data.c").write_text(format_c_array(bytes(data), "m_tflite"))
    assert boot(tmp_path, folder)["test"] == DAMAGED_MODEL


@pytest.mark.parametrize(
    ("body", "expected"),
    [("return TFLPACK_OK;", WRONG_WEIGHTS), ("return TFLPACK_BAD_TABLE;", DECODE_FAILED)],
)
def test_self_test_sees_a_decoder_that_was_built_wrong(tmp_path, body, expected):
    folder = exported(tmp_path, mixed_file())
    replace_in(folder / "tflpack_lut.c", r"m_tflpack_lut_decode\(.*\) {", rf"\g<0> {body}")
    assert boot(tmp_path, folder)["test"] == expected


@pytest.mark.parametrize(
    ("compiler", "package"),
    [("xtensa-lx106-elf-gcc", "gcc-xtensa-lx106"), ("arm-none-eabi-gcc", "gcc-arm-none-eabi")],
)
def test_the_c_part_links_with_no_library_on_a_microcontroller(tmp_path, compiler, package):
    sources = exported(tmp_path, mixed_file(), decode="boot").glob("*.c")
    flags = ["-std=c99", "-Os", "-Wall", "-Wextra", "-Werror", "-ffreestanding", "-nostdlib"]
    run(needs.program(compiler, package), *flags, "-e", "m_self_test", *sources, cwd=tmp_path)


def reads_of(log, event):
    return [number for step in sorted(log[event]) for number in log[event][step]]


def weights_of(plain):
    operators = plain.subgraphs[0].operators
    return [int.from_bytes(tensor.data) for op in operators for tensor in op.inputs[1:]]


@pytest.fixture(scope="module")
def decoding_firmware(tmp_path_factory):
    work = tmp_path_factory.mktemp("glue")
    folder = exported(work, mixed_file(), own_decoder=True)
    return build(work, [folder], folder / "example/main.cc")


def test_the_operator_decodes_and_asks_for_just_what_the_planner_says(decoding_firmware):
    data = mixed_file()
    graph = read_model(data)
    assert {"TFLM_DECODE", "TFLPACK_DECODE"} <= {op.name for op in graph.subgraphs[0].operators}
    log = mock_log(run(decoding_firmware, input=mock_input(data, graph)).stdout)
    assert reads_of(log, "read") == weights_of(mixed_model())
    main = as_run_by_own_decoder(graph).subgraphs[0]
    indices = main.tensor_indices()
    for step, operator in enumerate(main.operators):
        if is_decode(operator):
            planned = reference_needs(operator, Build(np.dtype(np.intp).itemsize, False))
            assert not planned.init
            assert log["prepare"][step] == planned.prepare
            assert log["scratch"][step] == planned.scratch
            assert log["opened"][step] == [indices[tensor] for tensor in planned.opened]


def test_the_operator_reports_a_short_stream_and_a_codec_that_it_lacks(decoding_firmware):
    data = mixed_file()
    graph = read_model(data)
    stream, ancillary = graph.subgraphs[0].operators[0].inputs[:2]
    stream.shape = (stream.count // 2,)
    assert (
        "does not decode" in run(decoding_firmware, input=mock_input(data, graph), expect=1).stderr
    )
    ancillary.data = mixed_model().subgraphs[0].operators[5].inputs[1].data
    assert ancillary.data[0] not in (0, 1, 2, 128, 129)
    assert (
        "no decoder for" in run(decoding_firmware, input=mock_input(data, graph), expect=1).stderr
    )


def test_the_operator_uses_alternate_memory_where_tflm_has_it(tmp_path):
    data = mixed_file(seed=1)
    folder, graph = exported(tmp_path, data, own_decoder=True), read_model(data)
    program = build(tmp_path, [folder], folder / "example/main.cc", "-DMOCK_ALTERNATE_MEMORY")
    log = mock_log(run(program, input=mock_input(data, graph)).stdout)
    assert reads_of(log, "read") == weights_of(mixed_model(seed=1))
    decodes = {at: op for at, op in enumerate(graph.subgraphs[0].operators) if is_decode(op)}
    assert log["reset"] == {at: [0] for at in decodes}
    assert log["alternate"] == {
        at: [tensor.dense_bytes for tensor in op.outputs] for at, op in decodes.items()
    }


def test_after_boot_decoding_kernels_find_their_weights_in_prepare(tmp_path):
    data = mixed_file(seed=2)
    folder, image = exported(tmp_path, data, decode="boot"), boot_image(expand(read_model(data)))
    program = build(tmp_path, [folder], folder / "example/main.cc")
    log = mock_log(run(program, input=mock_input(image.data, image.graph)).stdout)
    assert reads_of(log, "read_in_prepare") == reads_of(log, "read") == weights_of(mixed_model(2))
    assert not log["prepare"] and not log["scratch"] and not log["opened"]
    operators = image.graph.subgraphs[0].operators
    assert all(tensor.is_constant for op in operators for tensor in op.inputs[1:])


TWO_MODELS = """
#include "a_model.h"
#include "a_operators.h"
#include "b_model.h"
#include "b_operators.h"
#include "c_model.h"
alignas(16) static char scratch[16384], b_ram[B_WEIGHT_RAM_BYTES], c_ram[C_WEIGHT_RAM_BYTES];
int main() {
  a_resolver a;
  b_resolver b;
  if (a_add_operators(a) || b_add_operators(b)) return 1;
  if (b_decode_weights(b_ram, sizeof b_ram, scratch, sizeof scratch)) return 2;
  if (c_self_test(nullptr, 0) != TFLPACK_NOT_DECODED) return 3;
  if (c_decode_weights(c_ram, sizeof c_ram, scratch, sizeof scratch)) return 4;
  return a_self_test(scratch, sizeof scratch) || b_self_test(nullptr, 0) || c_self_test(nullptr, 0);
}
"""


def test_several_models_link_into_one_firmware(tmp_path):
    for seed, (name, decode) in enumerate({"a": "inference", "b": "boot", "c": "boot"}.items()):
        weights = layers.bell(np.random.default_rng(seed), (8, 99))
        data = packed(layers.echo(weights, 0.5), lambda _: "rans")
        tflpack.export(data, tmp_path / name, name=name, decode=decode)
    (tmp_path / "main.cc").write_text(TWO_MODELS)
    run(build(tmp_path, [tmp_path / name for name in "abc"], tmp_path / "main.cc"))


def test_the_metadata_container_does_not_build_without_tflms_support(tmp_path):
    folder = exported(tmp_path, luts_in_metadata())
    command = [needs.program("g++", "build-essential"), "-fsyntax-only", folder / "m_operators.cc"]
    command.append(f"-I{firmware.mock_headers(tmp_path)}")
    assert "Build TFLM with USE_TFLM_COMPRESSION" in run(*command, expect=1).stderr
    run(*command, "-DUSE_TFLM_COMPRESSION")


@pytest.mark.parametrize(
    "text", ["*/\n#error out\n/*", "\\", "??/", '"); #error', "\r#error\0", "@name@ é\u2028"]
)
def test_names_from_the_model_stay_text(tmp_path, text):
    plain = layers.echo(np.ones((2, 4), np.int8), 0.5)
    main = plain.subgraphs[0]
    main.inputs[0].name = main.outputs[0].name = text
    main.operators.append(kernel_zoo.custom(text, main.outputs, []))
    folder = exported(tmp_path, write_model(plain))
    assert all(path.read_bytes().isascii() for path in folder.glob("*.*"))
    flags = ["-std=c++11", "-Wall", "-Werror", "-E", "-P", "-include", folder / "m_model.h"]
    flags.append(f"-I{firmware.mock_headers(tmp_path)}")
    code = run(needs.program("g++", "build-essential"), *flags, folder / "m_operators.cc").stdout
    assert "m_self_test" in code and re.search(r"AddConcatenation\(\).*\s+return kTfLiteOk", code)
    assert "The caller adds" not in code and "zero point" not in code


PARENT_PROJECT = """
cmake_minimum_required(VERSION 3.13)
project(firmware C CXX)
add_library(tflm INTERFACE)
target_include_directories(tflm INTERFACE mock)
set(TFLPACK_TFLM_TARGET tflm)
add_subdirectory(m)
"""


def test_cmake_builds_the_example(tmp_path):
    cmake, data = needs.program("cmake", "cmake"), mixed_file()
    exported(tmp_path, data, own_decoder=True)
    firmware.mock_headers(tmp_path)
    (tmp_path / "CMakeLists.txt").write_text(PARENT_PROJECT)
    run(cmake, "-S", tmp_path, "-B", tmp_path / "build")
    run(cmake, "--build", tmp_path / "build", "--target", "m_example")
    done = run(tmp_path / "build/m/m_example", input=mock_input(data, read_model(data)))
    assert "self-test passed" in done.stdout


IDF_SCRIPT = """
set(ESP_PLATFORM 1)
function(idf_component_register)
  message("${ARGV}")
endfunction()
include(m/CMakeLists.txt)
"""


def test_the_idf_component_registers_every_source(tmp_path):
    """ESP-IDF first reads a component as a script, where project() would be an error."""
    folder = exported(tmp_path, mixed_file())
    (tmp_path / "idf.cmake").write_text(IDF_SCRIPT)
    done = run(needs.program("cmake", "cmake"), "-P", "idf.cmake", cwd=tmp_path)
    keyword, *sources, includes, here = done.stderr.strip().split(";")
    assert (keyword, includes, here) == ("SRCS", "INCLUDE_DIRS", ".")
    assert sorted(sources) == sorted(path.name for path in folder.glob("*.c*"))
