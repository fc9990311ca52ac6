"""What a release stored opens whole in every later one. Never regenerate these fixtures."""

import numpy as np
import pytest

import tflpack
from support import needs
from tflpack.schema.reader import read_model

FOLDER = needs.ROOT / "tests/fixtures/released_v1"
ORIGINAL = FOLDER / "original.tflite"


def weights(data):
    return [tensor.data for _, _, tensor in read_model(tflpack.decompress(data).data).tensors()]


@pytest.mark.parametrize("container", ["decode", "metadata"])
def test_compressed_models(container):
    path = FOLDER / f"{container}.tflite"
    report = tflpack.inspect(path)
    assert (report.container, report.warnings) == (container, ())
    assert "lut" in report.record.codecs
    assert weights(path) == weights(ORIGINAL)


def test_a_lossless_spec():
    result = tflpack.compress(ORIGINAL, spec=FOLDER / "decode.yaml")
    stored = [(tensor.codec, tensor.pieces) for tensor in result.tensors]
    assert stored == [("lut", 2), ("huffman", 1), ("huffman", 1), ("prune", 1)]


def test_a_spec_with_binning():
    result = tflpack.compress(ORIGINAL, spec=FOLDER / "binning.yaml")
    tensors = read_model(tflpack.decompress(result.data).data).subgraphs[0].tensors
    assert result.container == "metadata"
    assert {np.unique(row).size for row in tensors[1].values()} == {2}
    assert tensors[4].quantization.scale.size == 1
