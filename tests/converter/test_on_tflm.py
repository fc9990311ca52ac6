"""Compressed models on the real interpreter: the same bits must come out."""

import numpy as np
import pytest

import tflpack
from support import graphs, layers, needs, oracles
from tflpack.schema.graph import Model
from tflpack.schema.reader import read_model
from tflpack.schema.tensor_types import TensorType
from tflpack.schema.writer import write_model

TYPES = [np.float32, np.int8, np.int16, np.int32, np.int64, np.bool_]
CONTAINERS = ["decode", "metadata"]
KINDS = ["CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED", "TRANSPOSE_CONV"]
REAL_DATA = {"kws_dscnn_int8": "kws_test", "ic_resnet8_int8": "cifar10_test"}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def spec(method, pattern="*weights"):
    return f"tensors: [{{pattern: '{pattern}', compression: [{method}]}}]".encode()


def compress_and_compare(graph, **options):
    original = write_model(graph)
    result = tflpack.compress(original, **options)
    steps = graphs.random_steps(graph, 2)
    expected = oracles.tflm_outputs(original, steps)
    for memory in (0, 1 << 16):
        actual = oracles.tflm_outputs(result.data, steps, alt_decompression_memory_size=memory)
        assert [o.tobytes() for s in actual for o in s] == [
            o.tobytes() for s in expected for o in s
        ]
    return result


def every_activation(data, original, steps):
    """What each of the original's operators writes, logits included, step after step."""
    graph = original.subgraphs[0]
    indices = graph.tensor_indices()
    written = [t for op in graph.operators for t in op.outputs if t.type.dtype is not None]
    interpreter = oracles.tflm(data, keep_tensors=True)
    for inputs in steps:
        for index, values in enumerate(inputs):
            interpreter.set_input(values, index)
        interpreter.invoke()
        yield [interpreter.GetTensor(indices[t], 0)["tensor_data"].tobytes() for t in written]


@pytest.mark.parametrize("name", oracles.runnable_models())
def test_shared_models(name):
    original = needs.shared_model(name)
    graph = read_model(original)
    steps = graphs.random_steps(graph, 1 if len(original) > 1e6 else 3)
    if name in REAL_DATA:
        steps += [[x[None]] for x in np.load(needs.shared(f"data/{REAL_DATA[name]}.npz"))["x"][:3]]
    for container in CONTAINERS:
        small = tflpack.compress(original, smallest=True, container=container).data
        actual = oracles.tflm_outputs(small, steps)
        np.testing.assert_equal(actual, oracles.tflm_outputs(original, steps))
        assert list(every_activation(small, graph, steps)) == list(
            every_activation(original, graph, steps)
        )


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("width", range(1, 8))
def test_lut_of_each_type_and_width(rng, width, dtype, container):
    graph = layers.echo(layers.few_values(rng, dtype, (7, 43), 2**width))
    method = f"lut: {{index_bitwidth: {width}}}"
    result = compress_and_compare(graph, spec=spec(method), container=container)
    assert (result.container, [t.codec for t in result.tensors]) == (container, ["lut"])


def filter_shape(kind):
    return {"FULLY_CONNECTED": (5, 135), "DEPTHWISE_CONV_2D": (1, 13, 11, 5)}.get(
        kind, (5, 3, 3, 15)
    )


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("width", range(1, 8))
@pytest.mark.parametrize("tables", ["per_channel", "per_tensor"])
def test_lut_on_per_channel_weights(rng, tables, width, kind, container):
    axis = 3 if kind == "DEPTHWISE_CONV_2D" else 0
    own_tables = tables == "per_channel"
    weights = layers.few_values(
        rng, np.int8, filter_shape(kind), 2**width, axis if own_tables else None
    )
    graph = layers.single(layers.weighted(kind, weights, np.arange(5, dtype=np.int32)))
    layout = f"per_channel: {{axis: {axis}}}" if own_tables else "per_tensor: "
    method = f"lut: {{index_bitwidth: {width}, {layout}}}"
    result = compress_and_compare(graph, spec=spec(method), container=container)
    copies = 1 if container == "decode" and not own_tables else 5
    header = 16 if container == "decode" else 0
    assert (
        result.tensors[0].stored_bytes == -(-weights.size * width // 8) + copies * 2**width + header
    )


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("bias_type", [np.int32, np.int64])
def test_weights_and_bias_together(rng, bias_type, kind, container):
    weights = layers.few_values(rng, np.int8, filter_shape(kind), 4)
    bias = np.array([9000, -9000, 0, 9000, 0], bias_type)
    graph = layers.single(layers.weighted(kind, weights, bias))
    result = compress_and_compare(graph, spec=spec("lut", "[wb]*"), container=container)
    assert len(result.tensors) == 2


@pytest.mark.parametrize("dtype", [np.int8, np.int16])
@pytest.mark.parametrize("spread", [0.01, 0.3, 4, 60, 3000])
def test_huffman(rng, spread, dtype):
    graph = layers.echo(layers.bell(rng, (61, 97), spread, dtype))
    assert compress_and_compare(graph, spec=spec("huffman")).tensors[0].codec == "huffman"


@pytest.mark.parametrize("dtype", TYPES)
def test_prune_of_each_type(rng, dtype):
    zero_point = -7 if dtype == np.int8 else 0
    values = layers.few_values(rng, dtype, (7, 43), 100)
    values[rng.random(values.shape) < 0.8] = zero_point
    graph = layers.echo(values, 0.5 if dtype == np.int8 else None, zero_point)
    result = compress_and_compare(graph, spec=spec("pruning"))
    assert result.tensors[0].stored_bytes < 16 + 38 + 0.3 * values.nbytes


@pytest.mark.parametrize("kind", ["CONV_2D", "DEPTHWISE_CONV_2D"])
def test_prune_with_a_zero_point_per_channel(rng, kind):
    zero_points = np.int8([3, 0, -128, 127, -1])
    omitted = zero_points if kind == "DEPTHWISE_CONV_2D" else zero_points[:, None, None, None]
    weights = layers.bell(rng, filter_shape(kind))
    weights = np.where(rng.random(weights.shape) < 0.8, omitted, weights)
    graph = layers.single(
        layers.weighted(kind, weights, np.arange(5, dtype=np.int32), zero_point=zero_points)
    )
    assert compress_and_compare(graph, smallest=True).tensors[0].codec == "prune"


@pytest.mark.parametrize("container", CONTAINERS)
def test_one_tensor_with_several_consumers(rng, container):
    weights = [layers.few_values(rng, np.int8, (48, 48), 4) for _ in range(3)]
    graph = layers.dense_chain(weights)
    first, _, third = graph.subgraphs[0].operators
    graph.substitute({third.inputs[1]: first.inputs[1]})
    result = compress_and_compare(graph, container=container, smallest=True)
    assert len(result.tensors) == 2
    restored = read_model(tflpack.decompress(result.data).data).subgraphs[0]
    assert restored.operators[0].inputs[1] is restored.operators[2].inputs[1]


def test_tensors_that_share_a_buffer_are_compressed_together_or_not_at_all(rng):
    graph = layers.dense_chain([layers.bell(rng, (64, 64), 2)] * 2)
    result = compress_and_compare(graph, smallest=True)
    assert len(result.tensors) == 2
    assert compress_and_compare(graph, smallest=True, exclude=["layer1/*"]).tensors == ()


def test_an_offline_plan_follows_the_new_tensors(rng):
    graph = layers.dense_chain([layers.bell(rng, (64, 64), 2) for _ in range(2)])
    activations = [t for t in graph.subgraphs[0].tensors if t.data is None]
    for index, tensor in enumerate(activations):
        tensor.offline_offset = 64 * (index % 2)
    result = compress_and_compare(graph, smallest=True)
    written = read_model(result.data).subgraphs[0]
    assert len(written.tensors) > len(graph.subgraphs[0].tensors)
    assert [t.offline_offset for t in written.tensors if t.offline_offset is not None] == [0, 64, 0]


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("in_main_graph", [True, False])
def test_a_variable_initialised_in_another_subgraph(rng, container, in_main_graph):
    def handle():
        resource = graphs.Tensor((), TensorType.RESOURCE)
        return graphs.operator("VAR_HANDLE", [], [resource], "VarHandleOptions", shared_name="v")

    def sparse_values():
        return graphs.constant(layers.few_values(rng, np.int32, (1, 900), 3))

    setter, getter = handle(), handle()
    assign = graphs.operator("ASSIGN_VARIABLE", [setter.outputs[0], sparse_values()], [])
    state, source = graphs.activation((1, 900), np.int32), graphs.activation((1, 900), np.int32)
    parts = [source, state, *([sparse_values()] if in_main_graph else [])]
    output = graphs.activation((len(parts), 900), np.int32)
    main = [
        graphs.operator("CALL_ONCE", [], [], "CallOnceOptions", init_subgraph_index=1),
        getter,
        graphs.operator("READ_VARIABLE", getter.outputs, [state]),
        graphs.operator("CONCATENATION", parts, [output], "ConcatenationOptions"),
    ]
    graph = Model(
        [graphs.subgraph(main, [source], [output]), graphs.subgraph([setter, assign], [], [])]
    )
    result = compress_and_compare(graph, container=container, smallest=True)
    expected = [0, 1] if in_main_graph else [1] if container == "decode" else []
    assert [tensor.subgraph for tensor in result.tensors] == expected


@pytest.mark.parametrize("kind", ["ADD", "SUB", "MUL", "MINIMUM", "SQUARED_DIFFERENCE", "PRELU"])
def test_other_kernels_take_only_the_decode_container(rng, kind):
    source, output = (graphs.activation((1, 30, 30), np.float32) for _ in range(2))
    values = graphs.constant(rng.choice(np.float32([0.5, -2, 3]), (1, 30, 30)))
    table = f"{kind.title()}Options" if len(kind) == 3 else None
    graph = graphs.model(
        [graphs.operator(kind, [source, values], [output], table)], [source], [output]
    )
    assert len(compress_and_compare(graph, smallest=True).tensors) == 1
    assert compress_and_compare(graph, smallest=True, container="metadata").tensors == ()


@pytest.mark.parametrize("output_scale", [1e-3, 1.0])
def test_a_dense_layer_keeps_its_bias_scale_where_tflm_checks_it(rng, output_scale):
    bias = np.arange(4, dtype=np.int32)
    layer = layers.weighted("FULLY_CONNECTED", layers.bell(rng, (4, 4), 1), bias, per_channel=False)
    layer.outputs[0].quantization = graphs.quantization(output_scale)
    result = compress_and_compare(layers.single(layer))
    slimmed = read_model(result.data).subgraphs[0].operators[-1].inputs[2]
    assert slimmed.is_quantized == (output_scale < 1)
