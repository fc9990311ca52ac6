"""Every codec's decoder under ASan and UBSan, on sound jobs and on damaged ones."""

import numpy as np
import pytest

from support import decoder_programs as programs
from support.decoder_cases import SYNTHETIC, cases
from tflpack.converter.codecs import CODECS

ROUNDS = 600
SLOW_CODEC_ROUNDS = {"apc": 60}


@pytest.mark.parametrize("codec", CODECS)
def test_any_bytes_give_a_status(codec):
    statuses = np.zeros(programs.STATUSES, int)
    rounds = SLOW_CODEC_ROUNDS.get(codec, ROUNDS)
    for name, encoded, tensor in cases(codec, SYNTHETIC):
        # Fewer rounds for long tensors, where they reach no more code.
        output, seen = programs.sanitize(encoded, tensor, rounds * 500 // max(500, tensor.count))
        assert output == tensor.data, name
        statuses += seen
    # The damage gets past the header, to several of the checks behind it.
    assert np.count_nonzero(statuses) >= 4, statuses
