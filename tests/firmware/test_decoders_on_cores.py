"""Every codec's decoder, cross-compiled and run under QEMU."""

import pytest

from support import decoder_programs as programs
from support.decoder_cases import REAL, SYNTHETIC, cases
from tflpack.converter.codecs import CODECS
from tflpack.runtime.decoders import decode
from tflpack.schema.encoding import Encoded
from tflpack.targets.decode_costs import decode_instructions

pytestmark = [
    pytest.mark.parametrize("isa", programs.INSTRUCTION_SETS),
    pytest.mark.parametrize("codec", CODECS),
]

MOST_STACK_BYTES = 768
# Tracing is slow, so the estimate picks the tensors that are quick enough to count.
MOST_TRACED_INSTRUCTIONS = 500_000


@pytest.mark.parametrize("names", [SYNTHETIC, REAL], ids=["synthetic", "real"])
def test_decodes_as_the_host_does(codec, isa, names):
    found = cases(codec, names)
    assert len(found) >= 3
    for name, encoded, tensor in found:
        run = programs.emulate(encoded, tensor, isa)
        assert run.status == 0, name
        assert run.output == decode(encoded, tensor) == tensor.data, name
        assert 0 < run.stack_bytes <= MOST_STACK_BYTES, name


def test_a_build_for_size_needs_no_library_and_no_globals(codec, isa):
    assert programs.section_bytes(codec, isa, "-Os")[1] == 0
    [(_, encoded, tensor)] = cases(codec, ["4-bit"])
    assert programs.emulate(encoded, tensor, isa, "-Os").output == tensor.data
    cut = Encoded(encoded.stream[:-9], encoded.ancillary)
    assert programs.emulate(cut, tensor, isa, "-Os").status != 0


def test_the_recorded_costs_hold_on_real_tensors(codec, isa):
    """If not, run `benchmarks/bench_decoders.py --write`, which fits on other tensors."""
    estimated = counted = 0
    found = cases(codec, REAL)
    estimates = [decode_instructions(encoded, tensor, isa) for _, encoded, tensor in found]
    for (name, encoded, tensor), estimate in zip(found, estimates, strict=True):
        if estimate <= max(MOST_TRACED_INSTRUCTIONS, min(estimates)):
            count = programs.emulate(encoded, tensor, isa, count=True).instructions
            assert estimate == pytest.approx(count, rel=0.15), name
            estimated, counted = estimated + estimate, counted + count
    assert counted > 0
    assert estimated == pytest.approx(counted, rel=0.04)
