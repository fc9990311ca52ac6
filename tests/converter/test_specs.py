import numpy as np
import pytest

import tflpack
from support import graphs, layers, needs, oracles
from tflpack.schema import containers
from tflpack.schema.encoding import LutHeader
from tflpack.schema.reader import read_model
from tflpack.schema.spec import read_spec
from tflpack.schema.writer import write_model

RNG = np.random.default_rng(0)
# Tensor 0 is the input; then come each layer's weights, bias and output.
MODEL = write_model(layers.dense_chain([layers.bell(RNG, (64, 64), 1.5) for _ in range(3)]))
SPEC = """\
# Weights of the café model
tensors:
  - subgraph: 0
    tensor: 1
    compression:
      - lut:
          index_bitwidth: 6
          per_tensor:
"""


@pytest.mark.parametrize("dialect", ["decode", "metadata"])
@pytest.mark.parametrize("container", ["decode", "metadata"])
def test_upstreams_specs_are_obeyed(dialect, container):
    binned = needs.shared("upstream/kws_binned.tflite").read_bytes()
    spec = needs.shared(f"upstream/kws_{dialect}_spec.yaml")
    result = tflpack.compress(binned, spec=spec, container=container)
    graph = read_model(result.data)
    encodings = containers.lift(graph)
    widths = {
        index: LutHeader.unpack(encodings[tensor].ancillary).index_bits
        for _, index, tensor in graph.tensors()
        if tensor in encodings
    }
    assert widths == {5: 4, 8: 3, 11: 2, 14: 5, 16: 4, 17: 3, 18: 6, 19: 1, 20: 7, 21: 4}
    # The older dialect leaves the tables to us, and one for all channels is small enough.
    enlarged = any(w.startswith("tensor 20 ") and "enlarges the file" in w for w in result.warnings)
    assert enlarged == ((dialect, container) != ("metadata", "decode"))
    assert not any(warning.startswith("tensor 19 ") for warning in result.warnings)
    steps = [[x[None]] for x in np.load(needs.shared("data/kws_test.npz"))["x"][:3]]
    np.testing.assert_equal(*(oracles.tflm_outputs(data, steps) for data in (result.data, binned)))


def test_a_saved_lut_plan_is_a_valid_upstream_spec():
    upstream = needs.module("tflite_micro.tensorflow.lite.micro.compression.spec", oracles.WHEEL)
    result = tflpack.compress(
        needs.shared("upstream/kws_binned.tflite"), codec="lut", smallest=True
    )
    parsed = upstream.parse_yaml(result.spec)
    assert [entry.tensor for entry in parsed] == [tensor.tensor for tensor in result.tensors] != []


@pytest.mark.parametrize("container", ["decode", "metadata"])
@pytest.mark.parametrize("spec", [None, SPEC.encode()])
def test_a_saved_plan_replays(tmp_path, container, spec):
    first = tflpack.compress(
        MODEL, spec=spec, container=container, smallest=True, save_spec=tmp_path / "plan.yaml"
    )
    assert first.tensors
    assert tflpack.compress(MODEL, spec=tmp_path / "plan.yaml").data == first.data


def test_names_beat_patterns_and_the_first_pattern_wins():
    spec = b"""
        tensors:
          - {pattern: "layer[01]/w*", compression: [huffman]}
          - {pattern: "*", compression: [auto]}
          - {name: layer1/weights, compression: [{pruning: }]}
          - {name: layer2/weights, compression: none}
    """
    result = tflpack.compress(MODEL, spec=spec)
    assert [(t.tensor, t.codec) for t in result.tensors] == [(1, "huffman"), (4, "prune")]


@pytest.mark.parametrize(
    "saved",
    [
        SPEC.encode("utf-8-sig"),
        SPEC.encode("utf-16"),
        SPEC.encode("utf-16-le"),
        SPEC.encode("cp1252"),
        SPEC.replace("\n", "\r\n").encode(),
        SPEC.upper().encode(),
        SPEC.replace(": 6", ': "6"').encode(),
        f"---\n{SPEC}\n\n".encode(),
    ],
)
def test_specs_read_the_same_however_they_were_saved(saved):
    (entry,) = read_spec(saved).entries
    assert (entry.tensor, entry.method.settings) == (1, {"index_bitwidth": 6, "per_tensor": None})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("index_bitwidth", "index_bitwith", "line 7: .*Did you mean 'index_bitwidth'"),
        ("lut:", "lot:", "line 6: unknown method 'lot'"),
        (": 6", ": 8", "line 7: 8 is out of range. Use 1 to 7"),
        (": 6", ": six", "line 7: expected a whole number"),
        (": 6", ": 2", 'tensor 1 "layer0/weights": it has .* distinct values'),
        ("per_tensor:", "per_channel: {axis: 1}", "scales along axis 0"),
        ("per_tensor:", "per_channel:", "'axis' is missing"),
        ("per_tensor:", "index_bitwidth: 6", "line 8: 'index_bitwidth' is given twice"),
        ("tensor: 1", "tensor: 0", "line 3: .* it is not a constant"),
        ("tensor: 1", "tensor: 99", "no tensor 99"),
        ("tensor: 1", "name: nothing", "no tensors are named 'nothing'"),
        ("tensor: 1", "pattern: nothing*", "matches no tensor"),
        ("subgraph: 0", "subgraph: 2", "no subgraph 2"),
        ("subgraph: 0", "name: x", "exactly one of"),
        ("    tensor", "\ttensor", "line 4: not valid YAML"),
        ("tensors:", "version: 2\ntensors:", "version 2 is too new"),
        ("tensors:", "tensors:\n  - {tensor: 1, compression: none}", "already given on line 3"),
        (SPEC, "", "empty"),
        (SPEC, "[" * 100_000, "nest"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_spec_is_explained(old, new, message):
    with pytest.raises(tflpack.TflpackError, match=message):
        tflpack.compress(MODEL, spec=SPEC.replace(old, new).encode())


def test_a_spec_cannot_break_a_model():
    source, output = (graphs.activation((1, 8), np.int8, 1) for _ in range(2))
    pad = graphs.operator("PAD", [source, graphs.constant(np.zeros((2, 2), np.int32))], [output])
    with pytest.raises(tflpack.TflpackError, match="input 1 of PAD must stay constant"):
        tflpack.compress(write_model(graphs.model([pad], [source], [output])), spec=SPEC.encode())
    per_channel = SPEC.replace("per_tensor:", "per_channel: {axis: 0}").encode()
    with pytest.raises(tflpack.TflpackError, match="at most one scale"):
        tflpack.compress(write_model(layers.echo(np.eye(9, dtype=np.float32))), spec=per_channel)
    with pytest.raises(tflpack.TflpackError, match="holds only lut"):
        huffman = b"tensors: [{tensor: 1, compression: huffman}]"
        tflpack.compress(MODEL, spec=huffman, container="metadata")


def test_a_spec_that_enlarges_the_file_is_obeyed_with_a_warning():
    data = tflpack.compress(write_model(layers.echo(np.eye(3, dtype=np.int8)))).data
    result = tflpack.compress(data, spec=SPEC.encode())
    assert result.tensors[0].codec == "lut"
    assert f"{result.output_bytes - len(data)} bytes larger than the input" in " ".join(
        result.warnings
    )
