"""Reading and writing, judged by the schema classes that flatc generated for upstream."""

import inspect
import io
import re
import zipfile

import flatbuffers
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tflpack
from support import graphs, layers, needs, oracles
from tflpack.schema.reader import read_model
from tflpack.schema.writer import write_model

EXAMPLE = (needs.ROOT / "examples/gestures_int8.tflite").read_bytes()


def pack(model):
    builder = flatbuffers.Builder(1024)
    builder.Finish(model.Pack(builder), b"TFL3")
    return bytes(builder.Output())


def rewrite(data):
    return write_model(read_model(data))


def plain(value):
    """An object tree as comparable data, in which absent, empty and default are the same."""
    if isinstance(value, list | np.ndarray):
        return [plain(item) for item in value] or None
    if hasattr(value, "Pack"):
        blank = type(value)()
        fields = {key: plain(item) for key, item in vars(value).items()}
        fields = {key: item for key, item in fields.items() if item != getattr(blank, key)}
        return fields or None
    return None if isinstance(value, bytes) and not value else value


def meaning(data):
    """A model with its buffer and operator-code indices replaced by what they point at."""
    model = oracles.upstream_objects(data)
    buffers = [b"" if each.data is None else each.data.tobytes() for each in model.buffers]
    for graph in model.subgraphs:
        for tensor in graph.tensors:
            tensor.buffer = buffers[tensor.buffer]
        for operator in graph.operators:
            code = model.operatorCodes[operator.opcodeIndex]
            number = max(code.builtinCode, code.deprecatedBuiltinCode)
            operator.opcodeIndex = (number, code.customCode, code.version)
    for entry in model.metadata or []:
        entry.buffer = buffers[entry.buffer]
    if model.metadataBuffer is not None:
        model.metadataBuffer = [buffers[index] for index in model.metadataBuffer]
    model.buffers = model.operatorCodes = None
    return plain(model)


@pytest.mark.parametrize("name", needs.shared_models())
def test_a_shared_model_means_the_same_after_a_rewrite(name):
    original = needs.shared_model(name)
    rewritten = rewrite(original)
    assert meaning(rewritten) == meaning(original)
    assert rewrite(rewritten) == rewritten


def filled(schema, table):
    """An options object with no field at its default."""
    options = getattr(schema, f"{table}T")()
    reader = getattr(schema, table)
    for name, default in vars(options).items():
        if default is not None:
            value = not default if isinstance(default, bool) else default + 1
        elif not hasattr(reader, f"{name[0].upper()}{name[1:]}Length"):
            value = f"some {name}"
        else:
            value = [1, 0, 1]
        setattr(options, name, value)
    return options


@pytest.mark.parametrize("union", ["BuiltinOptions", "BuiltinOptions2"])
def test_every_field_of_every_options_table_survives(union):
    schema = oracles.upstream_schema()
    model = oracles.upstream_objects(EXAMPLE)
    model.subgraphs *= 2  # For the options that name subgraph 1.
    members = {name: tag for name, tag in vars(getattr(schema, union)).items() if name[0] != "_"}
    operators = model.subgraphs[0].operators = []
    for name, tag in members.items():
        if tag and inspect.isclass(getattr(schema, f"{name}T", None)):
            operators.append(schema.OperatorT())
            setattr(operators[-1], f"b{union[1:]}Type", tag)
            setattr(operators[-1], f"b{union[1:]}", filled(schema, name))
    assert len(operators) > 20
    assert meaning(rewrite(pack(model))) == meaning(pack(model))


def test_rare_parts_of_the_schema_survive():
    schema = oracles.upstream_schema()
    model = oracles.upstream_objects(EXAMPLE)
    graph = model.subgraphs[0]

    def make(table, **fields):
        made = getattr(schema, f"{table}T")()
        assert fields.keys() <= vars(made).keys()
        vars(made).update(fields)
        return made

    compressed_rows = make(
        "DimensionMetadata",
        format=1,
        arraySegmentsType=2,
        arraySegments=make("Uint16Vector", values=[0, 1, 300]),
        arrayIndicesType=3,
        arrayIndices=make("Uint8Vector", values=[1, 0]),
    )
    rows = [make("DimensionMetadata", denseSize=2), compressed_rows]
    sparsity = make("SparsityParameters", traversalOrder=[0, 1], blockMap=[1], dimMetadata=rows)
    custom = make("CustomQuantization", custom=[1, 2, 3])
    blocks = make(
        "BlockwiseQuantization", scales=2, zeroPoints=-1, blockSize=32, blockShape=[1, 32]
    )
    graph.tensors += [
        make("Tensor", shape=[200, 300], buffer=2, sparsity=sparsity),
        make("Tensor", isVariable=True, shape=[4], shapeSignature=[-1], name=b"\xff\xfe"),
        make("Tensor", type=14, variantTensors=[make("VariantSubType", shape=[2], hasRank=True)]),
        make("Tensor", quantization=make("QuantizationParameters", detailsType=1, details=custom)),
        make("Tensor", quantization=make("QuantizationParameters", detailsType=2, details=blocks)),
        make("Tensor", shape=[9], externalBuffer=7),
    ]
    model.externalBufferGroups = [make("ExternalBufferGroup", name="weights.bin")]
    model.externalBuffers = [make("ExternalBuffer", id=7, offset=2**40, length=36, packing="raw")]
    model.metadataBuffer = [2]
    model.operatorCodes += [
        make("OperatorCode", deprecatedBuiltinCode=32, customCode="Mine", version=3),
        make("OperatorCode", deprecatedBuiltinCode=127, builtinCode=999),
    ]
    graph.operators += [
        make(
            "Operator",
            opcodeIndex=len(model.operatorCodes) - back,
            inputs=[0, -1],
            customOptions=[9, 8, 7],
            mutatingVariableInputs=[True, False],
            intermediates=[3],
            debugMetadataIndex=0,
        )
        for back in (1, 2)
    ]
    assert meaning(rewrite(pack(model))) == meaning(pack(model))


def test_buffers_outside_the_flatbuffer_come_inside():
    model = oracles.upstream_objects(EXAMPLE)
    outside = b""
    for buffer in model.buffers:
        if buffer.data is not None:
            buffer.offset, buffer.size = 20_000 + len(outside), len(buffer.data)
            outside += buffer.data.tobytes()
            buffer.data = None
    data = pack(model).ljust(20_000, b"\0") + outside
    assert rewrite(data) == rewrite(EXAMPLE)
    with pytest.raises(tflpack.TflpackError, match="a buffer lies at bytes"):
        read_model(data[:-1])


def test_an_appended_archive_stays_readable():
    file = io.BytesIO(EXAMPLE)
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr("labels.txt", "rest\nshake\n")
        archive.writestr("notes.txt", "x" * 100, zipfile.ZIP_DEFLATED)
    small = tflpack.compress(file.getvalue()).data
    with zipfile.ZipFile(io.BytesIO(small)) as archive:
        assert archive.read("labels.txt") == b"rest\nshake\n"
        assert archive.read("notes.txt") == b"x" * 100
    # Python forgives offsets that count from the wrong place, but minizip does not.
    assert small[int.from_bytes(small[-6:-2], "little") :].startswith(b"PK\x01\x02")


def test_buffers_are_aligned_and_equal_ones_stored_once():
    weights = layers.bell(np.random.default_rng(0), (33, 33))
    data = write_model(layers.dense_chain([weights] * 3))
    assert data.count(weights.tobytes()) == 1
    assert data.count(np.linspace(0.01, 0.02, 33, dtype=np.float32).tobytes()) == 1
    root = oracles.upstream_schema().Model.GetRootAs(data)
    tables = [root.Buffers(index)._tab for index in range(1, root.BuffersLength())]
    assert {table.Vector(table.Offset(4)) % 16 for table in tables} == {0}


def test_an_unknown_field_is_refused_by_table_and_slot():
    schema = oracles.upstream_schema()

    class FromTheFuture:
        def Pack(self, builder):
            builder.StartObject(12)
            builder.PrependInt32Slot(11, 5, 0)
            return builder.EndObject()

    model = oracles.upstream_objects(EXAMPLE)
    model.subgraphs[0].operators[0].builtinOptionsType = schema.BuiltinOptions.Conv2DOptions
    model.subgraphs[0].operators[0].builtinOptions = FromTheFuture()
    with pytest.raises(tflpack.TflpackError, match=r"field 11 of Conv2DOptions.*operators\[0\]"):
        read_model(pack(model))
    model.subgraphs[0].operators[0].builtinOptionsType = 250
    with pytest.raises(tflpack.TflpackError, match="member 250 of BuiltinOptions"):
        read_model(pack(model))


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("subgraphs.0.tensors.1.buffer", 999, "buffer 999"),
        ("subgraphs.0.tensors.1.shape", [1000, 1000], "do not fill"),
        ("subgraphs.0.tensors.1.shape", [-1], "do not fill"),
        ("subgraphs.0.tensors.1.type", 99, "tensor type 99"),
        ("subgraphs.0.operators.0.opcodeIndex", 99, "operator code 99"),
        ("subgraphs.0.operators.0.inputs", [-2], "tensor -2"),
        ("subgraphs.0.operators.0.outputs", [999], "tensor 999"),
        ("subgraphs.0.outputs", [-1], "output tensor -1"),
        ("metadata.0.buffer", 999, "metadata buffer 999"),
        ("signatureDefs.0.subgraphIndex", 4, "subgraph 4"),
        ("subgraphs", [], "no subgraph"),
    ],
)
def test_a_bad_index_is_named(path, value, message):
    model = target = oracles.upstream_objects(EXAMPLE)
    *steps, last = path.split(".")
    for step in steps:
        target = target[int(step)] if step.isdigit() else getattr(target, step)
    setattr(target, last, value)
    with pytest.raises(tflpack.TflpackError, match=re.escape(message)):
        read_model(pack(model))


def test_a_call_to_a_missing_subgraph_is_refused():
    call = graphs.operator("CALL_ONCE", [], [], "CallOnceOptions", init_subgraph_index=3)
    with pytest.raises(tflpack.TflpackError, match="subgraph 3"):
        read_model(write_model(graphs.model([call], [], [])))


@given(st.integers(0, len(EXAMPLE) - 4))
def test_a_truncated_file_is_refused(length):
    with pytest.raises(tflpack.TflpackError):
        tflpack.load(EXAMPLE[:length])


@pytest.mark.parametrize("container", ["decode", "metadata"])
def test_damaged_bytes_give_a_result_or_our_error(container):
    rng = np.random.default_rng(0)
    chain = layers.dense_chain([layers.few_values(rng, np.int8, (32, 32), 3) for _ in range(2)])
    sound = tflpack.compress(write_model(chain), container=container).data
    refused = 0
    for _ in range(250):
        data = bytearray(sound)
        for at in rng.integers(len(data), size=2):
            data[at] = rng.choice([0, 1, 127, 128, 255, data[at] ^ 4])
        try:
            tflpack.inspect(data)
            tflpack.decompress(tflpack.compress(data).data)
        except tflpack.TflpackError as error:
            assert "fault in tflpack" not in str(error)
            refused += 1
    assert 0 < refused < 250
