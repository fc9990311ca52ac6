"""NNR's quantizers, and the cabac codec on the floats that they give."""

import itertools

import numpy as np
import pytest

from support import graphs, nncodec
from tflpack.converter.codecs import cabac
from tflpack.converter.codecs.grid import find_grid
from tflpack.converter.codecs.weights import Weights
from tflpack.converter.lossy.quantizers import onto_codebook, onto_grid
from tflpack.runtime.decoders import decode
from tflpack.schema.encoding import Encoded, header
from tflpack.schema.errors import TflpackError
from tflpack.schema.nnr.quantizer import DENSITIES, Quantizer, qp_range

NEXT_STATE = [(0, 2), (7, 5), (1, 3), (6, 4), (2, 0), (5, 7), (3, 1), (4, 6)]


def weights(count, seed=0, spread=0.1):
    return np.random.default_rng(seed).laplace(0, spread, count).astype(np.float32)


def error(values, others):
    return np.square(values.astype(np.float64) - others).sum()


def stored(values, **settings):
    encoded = cabac.encode(Weights(values), settings)
    assert decode(encoded, graphs.constant(values)) == values.tobytes()
    return encoded


@pytest.mark.parametrize(("qp", "density"), [(-32, 2), (-21, 2), (-7, 0), (-53, 3), (-901, 7)])
def test_uniform_and_dependent_against_nncodec(qp, density):
    values = weights(3000, density)
    _, theirs = nncodec.quantize(values, 0, qp, density)
    assert np.array_equal(onto_grid(values, Quantizer(qp, density)), theirs)

    quantizer = Quantizer(qp, density, dependent=True)
    _, theirs = nncodec.quantize(values, 1, qp, density)
    ours = onto_grid(values, quantizer)
    assert 0.95 * error(values, theirs) < error(values, ours) <= error(values, theirs)

    steps, found = find_grid(ours, density)
    assert found == Quantizer(qp, density)
    encoded = stored(ours, unary_length=10)
    lowest = encoded.ancillary[6] - 6
    assert encoded.stream == nncodec.encode(steps, 10, 1, qp >> density - lowest, lowest)


def test_the_trellis_finds_the_best_of_all_sequences():
    sequences = []
    for levels in itertools.product(range(-4, 5), repeat=4):
        state, sequence = 0, []
        for level in levels:
            sequence.append(np.sign(level) * (2 * abs(level) - state % 2))
            state = NEXT_STATE[state][level % 2]
        sequences.append(sequence)
    sequences = np.array(sequences)
    for values in np.random.default_rng(0).uniform(-5, 5, (300, 4)).astype(np.float32):
        ours = onto_grid(values, Quantizer(0, dependent=True))
        assert (sequences == ours).all(1).any()
        assert error(values, ours) == pytest.approx(np.square(sequences - values).sum(1).min())


def test_dependent_quantization_is_smaller_at_less_error():
    values = weights(20000)
    uniform = onto_grid(values, Quantizer(-8 * 128, 7))
    dependent = onto_grid(values, Quantizer(-9 * 128 + 12, 7, dependent=True))
    assert error(values, dependent) < error(values, uniform)
    assert len(stored(dependent).stream) < 0.99 * len(stored(uniform).stream)


def test_a_relative_step_follows_the_size_of_the_values():
    values, quantizer = weights(1000, spread=0.7), Quantizer(-12, relative=True)
    assert np.array_equal(onto_grid(values, quantizer), onto_grid(values, Quantizer(-12)))
    assert np.array_equal(onto_grid(values / 1024, quantizer) * 1024, onto_grid(values, quantizer))
    assert not onto_grid(values * 0, quantizer).any()


def test_a_codebook_has_the_least_error():
    values = weights(9)
    ours = onto_codebook(values.reshape(3, 3), 2)
    assert ours.shape == (3, 3) and np.unique(ours).size == 4
    cuts = itertools.combinations(range(1, 9), 3)
    best = min(sum(p.var() * p.size for p in np.split(np.sort(values), cut)) for cut in cuts)
    assert error(values, ours.ravel()) == pytest.approx(best, rel=1e-4)


def test_every_step_size_decodes_to_the_bit():
    rng = np.random.default_rng(0)
    for density in DENSITIES:
        allowed = qp_range(density)
        for qp in (allowed[0], allowed[-1], *rng.choice(allowed, 12).tolist()):
            limit = 2 ** (23 - density) - 1
            steps = np.r_[0, 1, -1, limit, -limit, rng.laplace(0, 300, 30).astype(int)]
            stored((steps * Quantizer(qp, density).step).astype(np.float32))
    stored(np.zeros(40, np.float32))


def test_any_piece_of_a_dependent_tensor_stays_dependent():
    values = onto_grid(weights(4000), Quantizer(-32, dependent=True))
    pieces = [stored(piece) for piece in np.split(values, 20)]
    assert len({piece.ancillary[7] for piece in pieces}) > 4
    for piece, part in zip(pieces, np.split(values, 20), strict=True):
        assert len(piece.stream) < len(stored(np.random.default_rng(0).permutation(part)).stream)


@pytest.mark.parametrize("odd", [np.nan, np.inf, -0.0, 1e-30, 3e38, 1e-45])
def test_floats_off_any_grid_are_refused(odd):
    with pytest.raises(TflpackError, match="whole multiples"):
        stored(np.array([0.5, 0.25, odd], np.float32))


def test_the_decoder_refuses_what_is_not_exact_or_not_float32():
    def decoded(step_count, dtype=np.float32, qp_bits=8, state=0):
        stream = cabac.encode_payload(np.array([step_count], np.int32), 1, 9)
        ancillary = header("cabac", 1, qp_bits, state, workspace_bytes=240)
        return decode(Encoded(stream, ancillary), graphs.constant(np.zeros(1, dtype)))

    assert decoded(2**22 - 1) == np.float32(2**22 - 1).tobytes()
    for count in (2**22, 2**30, -(2**31)):
        with pytest.raises(TflpackError, match="not valid"):
            decoded(count)
    with pytest.raises(TflpackError, match="does not suit"):
        decoded(1, np.int8)
    for fields in ({"qp_bits": 5}, {"qp_bits": 14}, {"state": 8}):
        with pytest.raises(TflpackError, match="not known"):
            decoded(1, **fields)


def test_impossible_settings_name_a_way_forward():
    with pytest.raises(TflpackError, match="larger qp"):
        onto_grid(weights(10), Quantizer(-128))
    with pytest.raises(TflpackError, match="-128 to 127"):
        Quantizer(128)
    with pytest.raises(TflpackError, match="Add --qp"):
        Quantizer.asked(None, None, True, False)
