"""Data files, as NumPy writes them and as they get damaged."""

import numpy as np
import pytest

from support import graphs
from tflpack import TflpackError
from tflpack.runtime.datasets import Dataset
from tflpack.runtime.samples import count_correct, predictions

INPUT = graphs.activation([1, 3, 2], np.int8, 0.5, 10)
X = np.arange(42, dtype=np.int8).reshape(7, 3, 2)
Y = np.arange(7) % 3


def read(path, inputs=(INPUT,)):
    return list(Dataset(path, inputs).batches(3))


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize(
    ("x", "y"),
    [
        (X, Y),
        (np.asfortranarray(X), np.eye(3)[Y]),
        (X[:, None, :, :, None], Y[:, None].astype(np.float32)),
        (((X - 10) * 0.5).astype(">f8"), Y.astype(">u2")),
    ],
)
def test_every_layout_reads_the_same(tmp_path, save, x, y):
    save(tmp_path / "data.npz", x=x, y=y, notes=np.array([{}]))
    batches = read(tmp_path / "data.npz")
    assert [batch.inputs[0].shape for batch in batches] == [(3, 1, 3, 2)] * 2 + [(1, 1, 3, 2)]
    np.testing.assert_array_equal(np.concatenate([b.inputs[0] for b in batches])[:, 0], X)
    np.testing.assert_array_equal(np.concatenate([b.labels for b in batches]), Y)


def test_floats_round_away_from_zero_and_saturate(tmp_path):
    np.save(tmp_path / "x.npy", [[[0.25, -0.25], [0.74, 1e30], [-np.inf, 0.0]]])
    batch = Dataset(tmp_path / "x.npy", [INPUT]).head(5)
    assert batch.inputs[0].ravel().tolist() == [11, 9, 11, 127, -128, 10]
    assert batch.labels is None


def test_several_inputs_go_by_number(tmp_path):
    np.savez(tmp_path / "data.npz", x1=Y, x0=X)
    first = read(tmp_path / "data.npz", [INPUT, graphs.activation([1], np.int32)])[0]
    assert [array.dtype for array in first.inputs] == [np.int8, np.int32]
    assert first.inputs[1].tolist() == [[0], [1], [2]]


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x": X.reshape(7, 2, 3)}, r"\[7, 2, 3\].*\[1, 3, 2\]"),
        ({"x": X.astype(np.uint8)}, r"uint8 of shape \[3, 2\].*int8 of shape \[1, 3, 2\]"),
        ({"images": X}, "holds images"),
        ({"x0": X, "x1": X}, "has 1 input"),
        ({"x": X[:0]}, "no samples"),
        ({"x": X, "y": Y[:5]}, "x has 7, y has 5"),
        ({"x": X, "y": Y - 1}, "class number"),
        ({"x": X, "y": Y / 7}, "class number"),
        ({"x": np.array([print] * 7)}, "object"),
        ({"x": X * np.nan}, "NaN"),
    ],
)
def test_unsuitable_data_is_explained(tmp_path, arrays, message):
    np.savez(tmp_path / "data.npz", **arrays)
    with pytest.raises(TflpackError, match=f"data.npz: .*{message}"):
        read(tmp_path / "data.npz")


@pytest.mark.parametrize("save", [np.save, np.savez, np.savez_compressed])
def test_a_damaged_file_is_an_error_or_reads(tmp_path, save):
    path = tmp_path / "data"
    with path.open("wb") as file:
        save(file, X) if save is np.save else save(file, x=X)
    whole = path.read_bytes()
    for length in range(0, len(whole), 7):
        path.write_bytes(whole[:length])
        with pytest.raises(TflpackError):
            read(path)
    for at in range(len(whole)):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x0C]) + whole[at + 1 :])
        try:
            batches = read(path)
        except TflpackError:
            continue
        if save is not np.save:  # An archive has a checksum.
            np.testing.assert_array_equal(np.concatenate([b.inputs[0] for b in batches])[:, 0], X)


def test_classes_come_from_scores_a_lone_probability_or_an_index():
    scores, lone = graphs.activation([3], np.int8, 1.0), graphs.activation([1], np.uint8, 1 / 256)
    assert predictions(np.int8([[1, 5, 5], [9, 0, 0]]), scores).tolist() == [1, 0]
    assert predictions(np.uint8([[128], [129]]), lone).tolist() == [0, 1]
    assert (
        count_correct(np.int32([[7], [2]]), np.array([7, 3]), graphs.activation([1], np.int32)) == 1
    )
    with pytest.raises(TflpackError, match=r"label 3.*3 classes"):
        count_correct(np.int8([[1, 5, 5]]), np.array([3]), scores)
