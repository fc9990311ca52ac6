"""apc's other modes and sizes, which the tests of every codec do not reach."""

import pytest

from support import decoder_programs as programs
from support.apc_cases import apc_cases
from tflpack.targets.decode_costs import decode_instructions


@pytest.mark.parametrize("isa", programs.INSTRUCTION_SETS)
def test_every_mode_decodes_on_a_core(isa):
    for name, encoded, tensor in apc_cases():
        run = programs.emulate(encoded, tensor, isa)
        assert (run.status, run.output) == (0, tensor.data), name


def test_every_mode_gives_a_status_for_any_bytes():
    for name, encoded, tensor in apc_cases():
        output, statuses = programs.sanitize(encoded, tensor, 80)
        assert output == tensor.data and sum(statuses[1:]) > 0, name


def test_the_price_follows_the_size_of_the_network():
    prices = {name: decode_instructions(*case, "thumb2") for name, *case in apc_cases()}
    assert prices["smallest, (6, 3, 3, 4)"] < prices["default, (6, 3, 3, 4)"] / 1.5
    assert prices["largest, (20, 1, 1, 20)"] > prices["default, (20, 1, 1, 20)"] * 3
