"""NNEF and ONNX in a bitstream, and NNR in each, judged by their own packages."""

import sys
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from support import needs, nncodec
from support.command import tflpack as run
from support.command import tflpack_json
from tflpack import TflpackError, decode_nnr, encode_nnr
from tflpack.converter.nnr.dump import dump
from tflpack.schema.nnr.reader import read_stream, read_units
from tflpack.schema.nnr.units import Data, PayloadType, QuantizationData, StorageFormat, Topology
from tflpack.schema.nnr.writer import write_units

FIXTURES = needs.ROOT / "tests/fixtures"
RNG = np.random.RandomState(0)
IMAGE = RNG.normal(0, 1, (1, 4, 5, 5)).astype(np.float32)
FILTER = RNG.normal(0, 0.2, (8, 4, 3, 3)).astype(np.float32)
BIAS = RNG.normal(0, 1, 8).astype(np.float32)
DENSE = RNG.normal(0, 0.2, (6, 72)).astype(np.float32)
OTHERS = {
    "bytes": RNG.normal(0, 3, (20, 20)).astype(np.int8),
    "unsigned": RNG.randint(0, 256, 50).astype(np.uint8),
    "wide": np.array([1, 2**40]),
    "half": RNG.normal(0, 1, 5).astype(np.float16),
    "flags": RNG.rand(11) > 0.5,
    "odd": np.array([np.nan, -0.0, np.inf], np.float32),
    "scalar": np.array(0.5, np.float32),
    "long": np.arange(70000, dtype=np.int32) // 69990,
}
LOSSY = [{"qp": -28}, {"qp": -31, "dependent": True}, {"bits": 6}]


@pytest.fixture
def onnx():
    return needs.module("onnx", "onnx")


@pytest.fixture
def nnef():
    return needs.module("nnef", "nnef")


def onnx_model(onnx, others=OTHERS):
    make = onnx.helper
    arrays = {"filter": FILTER, "bias": BIAS, "shape": np.array([1, 72]), "dense": DENSE, **others}
    graph = make.make_graph(
        [
            make.make_node("Conv", ["x", "filter", "bias"], ["features"]),
            make.make_node("Reshape", ["features", "shape"], ["flat"]),
            make.make_node("Gemm", ["flat", "dense"], ["y"], transB=1),
        ],
        "small",
        [make.make_tensor_value_info("x", onnx.TensorProto.FLOAT, IMAGE.shape)],
        [make.make_tensor_value_info("y", onnx.TensorProto.FLOAT, (1, 6))],
        [onnx.numpy_helper.from_array(array, name) for name, array in arrays.items()],
    )
    annotation = graph.quantization_annotation.add(tensor_name="bytes")
    annotation.quant_parameter_tensor_names.add(key="SCALE_TENSOR", value="scalar")
    return make.make_model(graph, opset_imports=[make.make_opsetid("", 17)], ir_version=8)


def run_onnx(onnx, file):
    onnx.checker.check_model(file, full_check=True)
    evaluator = needs.module("onnx.reference", "onnx").ReferenceEvaluator(file)
    return evaluator.run(None, {"x": IMAGE})[0]


def nnef_folder(nnef, folder, others=OTHERS):
    arrays = {"filter": FILTER, "bias": BIAS[None], "dense": DENSE, **others}
    (folder / "layers").mkdir(parents=True)
    lines = [f"x = external<scalar>(shape = {list(IMAGE.shape)});"]
    for name, array in arrays.items():
        kind = {"i": "integer", "u": "integer", "b": "logical"}.get(array.dtype.kind, "scalar")
        kind = "scalar" if name == "bytes" else kind
        lines += [
            f"v_{name} = variable<{kind}>(shape = {list(array.shape)}, label = 'layers/{name}');"
        ]
        with (folder / f"layers/{name}.dat").open("wb") as file:
            nnef.write_tensor(file, array, quantized=name == "bytes")
    lines += [
        "features = conv(x, v_filter, v_bias, padding = [(0, 0), (0, 0)]);",
        "flat = reshape(features, shape = [1, 72]);",
        "y = linear(flat, v_dense);",
    ]
    body = "\n".join(lines)
    (folder / "graph.nnef").write_text(f"version 1.0;\ngraph small(x) -> (y)\n{{\n{body}\n}}\n")
    (folder / "graph.quant").write_text('"y": linear_quantize(min = -9.0, max = 9.0, bits = 8);\n')
    return folder


def run_nnef(nnef, folder):
    nnef.infer_shapes(nnef.load_graph(str(folder)))
    with nnef.Session(str(folder), lowered=[]) as session:
        return session(IMAGE)[0]


def files_in(folder):
    found = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in found}


def assert_close(new, old):
    assert 0 < np.linalg.norm(new - old) < 0.05 * np.linalg.norm(old)


@pytest.mark.parametrize("options", [{}, {"aggregate": True}, {"max_unit_bytes": 100}])
def test_onnx_comes_back_as_the_very_file(onnx, options):
    file = onnx_model(onnx).SerializeToString()
    result = decode_nnr(encode_nnr(file, **options).data)
    assert (result.data, result.format, result.warnings) == (file, "onnx", ())


def test_onnx_is_laid_out_as_annex_b_says(onnx):
    _, _, topology, quantization, *data, _ = read_stream(
        encode_nnr(onnx_model(onnx).SerializeToString()).data
    )
    assert (type(topology), type(quantization)) == (Topology, QuantizationData)
    assert topology.storage_format == quantization.storage_format == StorageFormat.ONNX
    graph = onnx.load_model_from_string(topology.content()).graph
    assert len(graph.node) == 3 and not graph.initializer[0].raw_data
    assert onnx.GraphProto.FromString(quantization.content()).quantization_annotation
    assert {"filter", "bias", "dense", "bytes"} <= {unit.ref_ids[0] for unit in data}


@pytest.mark.parametrize("options", [*LOSSY, {"qp": -28, "embed": True}])
def test_quantized_onnx_passes_the_checker_and_runs(onnx, options):
    file = onnx_model(onnx, {}).SerializeToString()
    result = encode_nnr(file, **options)
    assert [each.ref_id for each in result.changed] == ["filter", "dense"]
    assert result.output_bytes < len(file) / 2
    assert_close(run_onnx(onnx, decode_nnr(result.data).data), run_onnx(onnx, file))


def test_onnx_takes_factors(onnx):
    result = encode_nnr(onnx_model(onnx, {}).SerializeToString(), low_rank=0.9, reshape_mode=4)
    file = decode_nnr(result.data).data
    run_onnx(onnx, file)
    weights = onnx.numpy_helper.to_array(onnx.load_model_from_string(file).graph.initializer[0])
    assert np.linalg.matrix_rank(weights.reshape(8, -1)) == result.changed[0].rank == 5


def test_units_inside_onnx_are_as_annex_b_says(onnx):
    file = encode_nnr(onnx_model(onnx).SerializeToString(), qp=-32, embed=True).data
    tensor = onnx.load_model_from_string(file).graph.initializer[0]
    (unit,) = read_units(tensor.raw_data)
    payload = nncodec.encode(nncodec.quantize(FILTER, 0, -32)[0], 10, qp=-32)
    assert unit == Data(("filter",), PayloadType.FLOAT32, payload=payload)
    assert (tensor.data_type, tuple(tensor.dims)) == (15938, FILTER.shape)
    assert [unit.fields["ref_ids"] for unit in dump(file).units] == [["filter"], ["dense"]]
    with pytest.raises(TflpackError, match="already"):
        encode_nnr(file)


def test_typed_fields_and_external_data(onnx, tmp_path):
    model = onnx_model(onnx, {})
    expected = model.SerializeToString()
    model.graph.initializer[1].CopyFrom(onnx.helper.make_tensor("bias", 1, [8], BIAS))
    outside = {"save_as_external_data": True, "location": "weights", "size_threshold": 100}
    onnx.save(model, tmp_path / "m.onnx", **outside)
    result = encode_nnr(tmp_path / "m.onnx")
    assert result.input_bytes > FILTER.nbytes + DENSE.nbytes
    assert np.array_equal(run_onnx(onnx, decode_nnr(result.data).data), run_onnx(onnx, expected))
    with pytest.raises(TflpackError, match="given twice"):
        encode_nnr(tmp_path / "m.onnx", tmp_path / "weights")

    coded = onnx.load_model_from_string(encode_nnr(expected, qp=-28, embed=True).data)
    onnx.save(coded, tmp_path / "coded.onnx", **{**outside, "location": "units"})
    assert_close(run_onnx(onnx, decode_nnr(tmp_path / "coded.onnx").data), run_onnx(onnx, expected))


@pytest.mark.parametrize("options", [{}, {"aggregate": True}, {"embed": True}])
def test_nnef_comes_back_as_the_very_files(nnef, tmp_path, options):
    folder = nnef_folder(nnef, tmp_path / "in")
    result = encode_nnr(folder, tmp_path / "coded", **options)
    assert result.output_bytes < result.input_bytes / 10
    assert decode_nnr(tmp_path / "coded", tmp_path / "out").format == "nnef"
    assert files_in(tmp_path / "out") == files_in(folder)
    nnef.infer_shapes(nnef.load_graph(str(tmp_path / "out")))


@pytest.mark.parametrize("embed", [False, True])
@pytest.mark.parametrize("options", LOSSY)
def test_quantized_nnef_loads_and_runs(nnef, tmp_path, options, embed):
    folder = nnef_folder(nnef, tmp_path / "in", {})
    (folder / "graph.quant").unlink()
    result = encode_nnr(folder / "graph.nnef", tmp_path / "coded", embed=embed, **options)
    assert [each.ref_id for each in result.changed] == ["layers/filter", "layers/dense"]
    decode_nnr(tmp_path / "coded", tmp_path / "out")
    assert_close(run_nnef(nnef, tmp_path / "out"), run_nnef(nnef, folder))


def test_nnef_is_laid_out_as_annex_a_says(nnef, tmp_path):
    folder = nnef_folder(nnef, tmp_path, {})
    _, _, topology, quantization, first, *_ = read_stream(encode_nnr(folder).data)
    assert topology.storage_format == quantization.storage_format == StorageFormat.NNEF
    assert topology.content() == (folder / "graph.nnef").read_bytes()
    assert quantization.content() == (folder / "graph.quant").read_bytes()
    assert first.ref_ids == ("layers/filter",)
    _, parameters, unit, _ = read_stream(
        encode_nnr(folder, qp=-32, embed=True).data["layers/filter.dat"]
    )
    assert (parameters.qp_density, parameters.carries_topology) == (2, False)
    assert (unit.ref_ids, unit.dimensions, unit.unary_length) == (first.ref_ids, FILTER.shape, None)


def test_a_bitstream_with_no_checksum_decodes_with_a_warning(onnx, nnef, tmp_path):
    for model in (onnx_model(onnx, {}).SerializeToString(), nnef_folder(nnef, tmp_path, {})):
        stream = encode_nnr(model).data
        units = read_stream(stream)
        bare = decode_nnr(write_units(units[:-1]))
        assert bare.data == decode_nnr(stream).data and "no checksum" in bare.warnings[0]
        with pytest.raises(TflpackError):
            decode_nnr(write_units(units[:-2]))


def test_damage_never_gives_other_weights(onnx, nnef, tmp_path):
    file = onnx_model(onnx, {}).SerializeToString()
    embedded = encode_nnr(file, qp=-16, embed=True).data
    payload = onnx.load_model_from_string(embedded).graph.initializer[0].raw_data
    streams = [encode_nnr(m, qp=-16).data for m in (file, nnef_folder(nnef, tmp_path, {}))]
    for coded, part in [(embedded, payload), *zip(streams, streams, strict=True)]:
        expected, start = decode_nnr(coded).data, coded.index(part)
        for at in range(start, start + len(part)):
            with suppress(TflpackError):
                flipped = coded[:at] + bytes([coded[at] ^ 16]) + coded[at + 1 :]
                assert decode_nnr(flipped).data == expected


@pytest.mark.parametrize("label", ["../bias", "//tmp/bias", "c:bias"])
def test_a_label_cannot_lead_out_of_the_folder(nnef, tmp_path, label):
    units = read_stream(encode_nnr(nnef_folder(nnef, tmp_path / "in", {})).data)[:-1]
    graph = units[2].content().replace(b"layers/bias", label.encode())
    units[2] = Topology.of(StorageFormat.NNEF, graph)
    units[5] = replace(units[5], ref_ids=(label,))
    with pytest.raises(TflpackError, match="out of the folder"):
        decode_nnr(write_units(units))


def test_bad_models(onnx, nnef, tmp_path):
    file, folder = onnx_model(onnx, {}).SerializeToString(), nnef_folder(nnef, tmp_path / "in", {})
    for options, advice in [({}, "Add --qp"), ({"bits": 4}, "--qp alone")]:
        with pytest.raises(TflpackError, match=advice):
            encode_nnr(file, embed=True, **options)
    for plain in (file, folder):
        with pytest.raises(TflpackError, match="no tensor of it is NNR-coded"):
            decode_nnr(plain)
    with pytest.raises(TflpackError, match="onnx refuses"):
        encode_nnr(file[:-40])
    with pytest.raises(TflpackError, match="given twice"):
        encode_nnr(folder, folder, qp=-20, embed=True)
    tensor = folder / "layers/bias.dat"
    for size in (0, 100, 130):
        tensor.write_bytes((folder / "layers/dense.dat").read_bytes()[:size])
        with pytest.raises(TflpackError, match=r"bias\.dat: nnef refuses"):
            encode_nnr(folder)
    (folder / "graph.nnef").write_text("version 1.0; graph")
    with pytest.raises(TflpackError, match="nnef refuses its graph"):
        encode_nnr(folder)


@pytest.mark.parametrize("extra", ["onnx", "nnef"])
def test_a_missing_extra_is_named(monkeypatch, extra):
    monkeypatch.setitem(sys.modules, extra, None)
    with pytest.raises(TflpackError, match=rf"pip install 'tflpack\[{extra}\]'"):
        decode_nnr(FIXTURES / f"nnr_{extra}_v1.nnr")


def test_version_1_of_each_carriage_still_decodes(onnx, nnef, tmp_path):
    expected = run_onnx(onnx, onnx_model(onnx).SerializeToString())
    for name in ("nnr_onnx_v1.nnr", "nnr_embedded_v1.onnx"):
        assert_close(run_onnx(onnx, decode_nnr(FIXTURES / name).data), expected)
    for name in ("nnr_nnef_v1.nnr", "nnr_embedded_v1.nnef"):
        decode_nnr(FIXTURES / name, tmp_path / name)
        tensors = nnef.load_graph(str(tmp_path / name)).tensors
        assert_close(tensors["v_filter"].data, FILTER)
        assert tensors["v_bytes"].data.tobytes() == OTHERS["bytes"].tobytes()


def test_the_commands(nnef, tmp_path):
    folder, coded, out = (
        nnef_folder(nnef, tmp_path / "in", {}),
        tmp_path / "coded",
        tmp_path / "out",
    )
    options = ("--embed", "--low-rank", 0.9, "--reshape-mode", 2)
    report = tflpack_json("nnr", "encode", folder, "-o", coded, *options)
    assert [each["reshape_mode"] for each in report["changed"]] == [2, 4]
    assert "layers/filter#G" in run("nnr", "dump", coded).stdout
    assert "bytes of nnef" in run("nnr", "decode", coded, "-o", out).stdout
    error = np.linalg.norm(nnef.load_graph(str(out)).tensors["v_filter"].data - FILTER)
    assert error / np.linalg.norm(FILTER) == pytest.approx(report["changed"][0]["relative_error"])
