import codecs
import shutil
from dataclasses import replace

import numpy as np
import pytest

import tflpack
from support import layers, needs
from support.command import tflpack as command
from support.command import tflpack_json
from support.convolutions import convolution
from tflpack.schema.writer import write_model
from tflpack.targets.figures import COSTS, Figure
from tflpack.targets.profiles import find_target

TIMES = """\
model,operator,total_us
g.tflite,CONV_2D,12345.5
g.tflite,FULLY_CONNECTED,2100
"""


@pytest.fixture
def folder(tmp_path):
    shutil.copy(needs.ROOT / "examples" / "gestures_int8.tflite", tmp_path / "g.tflite")
    return tmp_path


def calibrate(folder, content, **options):
    (folder / "times.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return tflpack.calibrate(folder / "times.csv", **{"base": "cortex-m4", **options})


def measured(result):
    return [each.measured_ms for each in result.times]


@pytest.mark.parametrize("seed", range(3))
def test_an_unknown_board_is_recovered_from_its_times(tmp_path, seed):
    rng, base = np.random.default_rng(seed), find_target("cortex-m4")
    speed = rng.choice([0.1, 1, 10])
    figures = {k: Figure(base[k] * speed * rng.lognormal(0, 0.25), "source", "") for k in COSTS}
    figures["memory.flash_bytes_per_cycle"] = Figure(0.1 / speed, "source", "")
    figures["energy.pj_per_cycle"] = Figure(90, "source", "")
    truth = tmp_path / "truth.toml"
    truth.write_text(replace(base, figures={**base.figures, **figures}).toml())

    def layer():
        side, channels, filters = map(int, 2 ** rng.integers((0, 2, 2), (5, 7, 7)))
        size, depthwise = [(1, 1), (3, 3), (3, 3)][kind := rng.integers(3)], kind == 2
        made = convolution(
            (side, side, channels), channels if depthwise else filters, size, 1, depthwise
        )
        return write_model(layers.single(made))

    lines = ["model,operator,total_us,energy_uj"]
    for index in range(24):
        (tmp_path / f"{index}.tflite").write_bytes(data := layer())
        real = tflpack.estimate(data, target=truth)
        lines.append(f"{index}.tflite,total,{1000 * real.latency_ms},{real.energy_uj}")
    calibrate(tmp_path, "\n".join(lines), output=tmp_path / "fit.toml")
    for data in [layer() for _ in range(10)]:
        real, fit = (tflpack.estimate(data, target=t) for t in (truth, tmp_path / "fit.toml"))
        assert fit.latency_ms == pytest.approx(real.latency_ms, rel=0.12)
        assert fit.energy_uj == pytest.approx(real.energy_uj, rel=0.12)


@pytest.mark.parametrize(("board", "base"), [("esp32", "generic32"), ("nrf52840", "cortex-m4")])
def test_real_boards(tmp_path, board, base):
    times, output = needs.shared(f"hardware/{board}-operator-times.csv"), tmp_path / "mine.toml"
    report = tflpack_json("calibrate", times, "--base", base, "-o", output)
    assert len(report["models"]) == 4 and report["target"] == "mine"
    for model in report["models"]:
        result = tflpack.estimate(needs.shared_model(model["model"]), target=output)
        assert result.latency_ms == pytest.approx(model["measured_ms"], rel=0.08)
        assert result.latency_ms == pytest.approx(model["fitted_ms"], rel=0.001)
        assert result.latency.basis == "calibrated" and times.name in result.latency.evidence
    assert tflpack.calibrate(times, base=base, output=output).profile == output.read_text()


def test_a_held_out_time_owes_nothing_to_its_own_rows(folder):
    shutil.copy(folder / "g.tflite", folder / "h.tflite")
    rows = "model,operator,total_ms\ng.tflite,total,10\nh.tflite,total,30"
    result = calibrate(folder, rows)
    assert [each.held_out_ms for each in result.models] == pytest.approx([30, 10], rel=0.01)
    assert result.range_factor == pytest.approx(3, rel=0.01) and "closest fit" in result.warnings[0]


def test_decode_times_fit_the_decoders_speed(folder):
    packed = tflpack.compress(folder / "g.tflite", smallest=True).data
    (folder / "g.tflite").write_bytes(packed)
    calibrate(folder, TIMES + "g.tflite,TFLM_DECODE,40000", output=folder / "o.toml")
    assert tflpack.estimate(packed, target=folder / "o.toml").decode_ms == pytest.approx(
        40, rel=0.02
    )


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + TIMES.encode(),
        TIMES.replace("\n", "\r\n\r\n").encode("utf-16"),
        "sep=;\n" + TIMES.replace(",", ";").replace("12345.5", "12.345,5").replace("2100", "2.100"),
        TIMES.replace("12345.5", '"12,345.5"').replace("2100", '"2,100"'),
        TIMES.replace(",", "\t").replace("total_us", "Total (\N{MICRO SIGN}s)").lower(),
        "Board 2, May\n" + TIMES.replace("\n", ",remarks\n") + ",,\n",
        "total_ms,operator,model\n12.3455,CONV_2D,.\\g.tflite\n2.1,FULLY_CONNECTED,g.tflite",
        "model,operator,cycles\ng.tflite,CONV_2D,1481460\ng.tflite,FULLY_CONNECTED,252000",
    ],
)
def test_csv_as_people_save_it(folder, content):
    assert measured(calibrate(folder, content)) == pytest.approx([12.3455, 2.1])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("total_us", "totl_us", "line 1: .*Did you mean 'total_us'"),
        ("FULLY_CONNECTED", "ADD", "line 3: .*no operator 'ADD'"),
        ("2100", "-3", "line 3: total_us is '-3'"),
        ("2100", "nan", "line 3: total_us is 'nan'"),
        ("2100", "2,100", "line 3: it does not have the columns"),
        ("12345.5", '"12,345"', "line 2: .*decimals or thousands"),
        ("g.tflite,CONV", "x.tflite,CONV", "line 2: cannot read"),
        (TIMES, "model,operator,total_us\n", "no time above 0"),
        (TIMES, "", "neither a CSV"),
    ],
)
def test_a_bad_csv_is_refused_and_nothing_is_written(folder, old, new, message):
    with pytest.raises(tflpack.TflpackError, match=message):
        calibrate(folder, TIMES.replace(old, new), output=folder / "o.toml")
    assert not (folder / "o.toml").exists()


def test_no_input_is_overwritten(folder):
    for name in "times.csv", "g.tflite":
        with pytest.raises(tflpack.TflpackError, match="given twice"):
            calibrate(folder, TIMES, output=folder / name)


def events(folder, ticks_per_ms):
    rows = tflpack.estimate(folder / "g.tflite", target="cortex-m4").operators
    return [(row.name, round(30 * row.latency_ms * ticks_per_ms)) for row in rows]


def log_of(timed, ticks_per_ms):
    return "".join(
        f"\x1b[0;32mI (31) {name} took {ticks} ticks ({ticks // ticks_per_ms} ms).\x1b[0m\r\n"
        for name, ticks in timed
    )


@pytest.mark.parametrize("ticks_per_ms", [120_000, 1000, 25_000])
def test_a_log_shows_its_own_tick_rate_and_the_median_run_counts(folder, ticks_per_ms):
    timed = events(folder, ticks_per_ms)
    cold = [(name, 2 * ticks) for name, ticks in timed]
    log = "boot\n" + log_of(cold + timed * 2 + timed[:2], ticks_per_ms)
    result = calibrate(folder, log, models=[folder / "g.tflite"])
    assert measured(result) == pytest.approx([t / ticks_per_ms for _, t in timed], rel=0.01)


def test_the_profilers_csv_forms(folder):
    timed, totals = events(folder, 1000), {}
    for name, ticks in timed:
        totals[name] = totals.get(name, 0) + ticks
    by_event = '"Event","Tag","Ticks"\n' + "".join(
        f"{i},{n},{t}\n" for i, (n, t) in enumerate(timed)
    )
    by_tag = '"Unique Tag","Total ticks across all events with that tag."\n'
    by_tag += "".join(f"{name}, {ticks}\n" for name, ticks in totals.items())
    for log in by_event, by_tag + '"total number of ticks", 1\n':
        with pytest.raises(tflpack.TflpackError, match="--ticks-per-second"):
            calibrate(folder, log, models=[folder / "g.tflite"])
        result = calibrate(folder, log, models=[folder / "g.tflite"], ticks_per_second=1e6)
        assert sum(measured(result)) == pytest.approx(sum(totals.values()) / 1000)


def test_a_log_needs_its_own_model(folder):
    log = log_of(events(folder, 1000), 1000)
    with pytest.raises(tflpack.TflpackError, match="--model"):
        calibrate(folder, log)
    other = write_model(layers.single(convolution((4, 4, 4), 4)))
    (folder / "other.tflite").write_bytes(other)
    with pytest.raises(tflpack.TflpackError, match="has no operator"):
        calibrate(folder, log, models=[folder / "other.tflite"])
    with pytest.raises(tflpack.TflpackError, match="no whole inference"):
        calibrate(folder, log.split("\n", 1)[1], models=[folder / "g.tflite"])
    (folder / "times.csv").write_text(log)
    done = command("calibrate", "times.csv", "--model", "g.tflite", "-o", "o.toml", cwd=folder)
    assert "Wrote o.toml" in done.stdout and "--clock-mhz" in done.stderr
