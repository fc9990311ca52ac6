"""The fuzzers still build, start from sound inputs, and report what they find."""

import random
from contextlib import suppress

import pytest

import tflpack
from fuzz import decoders
from fuzz.__main__ import fuzz
from fuzz.parsers import PARSERS
from support import needs

ROUNDS = 200


@pytest.mark.parametrize("name", PARSERS)
def test_most_seeds_are_accepted(name):
    seeds, accepted = PARSERS[name].some_seeds(), 0
    for seed in seeds:
        with suppress(tflpack.TflpackError):
            PARSERS[name].feed(seed)
            accepted += 1
    assert accepted > len(seeds) / 2


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", [name for name in PARSERS if PARSERS[name].mutations])
def test_a_few_mutations_give_a_result_or_our_error(name):
    parser, rng, refused = PARSERS[name], random.Random(0), 0
    for seed in rng.choices(parser.seeds(), k=ROUNDS):
        try:
            parser.feed(rng.choice(parser.mutations)(seed, rng))
        except tflpack.TflpackError:
            refused += 1
    assert 0 < refused < ROUNDS


@pytest.mark.parametrize("name", ["profile", "prune"])
def test_a_short_campaign_finds_nothing(tmp_path, name):
    if name in PARSERS:
        needs.module("atheris", "atheris")
    executions, findings = fuzz(name, tmp_path, "-runs=100")
    assert executions >= 100 and not findings


def test_a_decoder_that_reads_past_its_stream_is_found(tmp_path, monkeypatch):
    (faulty := tmp_path / "faulty.c").write_text(
        '#include "tflpack_decode.h"\n'
        "tflpack_status DECODE(const tflpack_job *job) { return job->stream[job->count] & 1; }\n"
    )
    monkeypatch.setattr(decoders.programs, "source_of", lambda _: faulty)
    _, (finding,) = fuzz("prune", tmp_path, "-runs=100")
    assert finding.name.startswith("crash-")
