import codecs
import importlib

import pytest

import tflpack
from support import needs
from support.command import tflpack as command
from support.command import tflpack_json
from tflpack.targets.figures import LIMITS
from tflpack.targets.profiles import built_in_targets, find_target

EXAMPLE = needs.ROOT / "examples" / "gestures_int8.tflite"
OWN = """\
# A board of our own.
base = "Cortex-M4"
clock_mhz = 240

[memory]
flash_bytes_per_cycle = { value = 0.25, source = "QSPI, caf\u00e9" }
"""


def values(target):
    return {key: figure.value for key, figure in target.figures.items()}


def saved(tmp_path, text, name="board.toml"):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return tmp_path / name


def test_every_promised_target_is_listed_with_a_note_on_each_figure():
    promised = "generic32 x86-64 hifi-mini hifi3 hifi4 hifi5 vision-p6 esp32 esp32-s3 cortex-m4"
    promised += " cortex-m7 cortex-m33 cortex-m55 nrf52840"
    listed = {each["name"]: each for each in tflpack_json("targets")["targets"]}
    assert listed.keys() >= set(promised.split())
    for target in listed.values():
        assert target["figures"].keys() == LIMITS.keys()
        assert "no source given" not in {figure["note"] for figure in target["figures"].values()}
    for name in "hifi3", "hifi4", "hifi5", "vision-p6":
        assert listed[name]["basis"] == "data sheet"
        assert "No whole-model times" in listed[name]["evidence"]


@pytest.fixture
def make_profiles(monkeypatch):
    needs.shared("hardware/published-latency.csv")
    monkeypatch.syspath_prepend(needs.ROOT / "benchmarks")
    return importlib.import_module("make_profiles")


def test_the_built_in_profiles_are_what_calibrate_makes(make_profiles, tmp_path):
    names = {path.stem for path in make_profiles.SHEETS.glob("*.toml")}
    assert names == {target.name for target in built_in_targets()}
    for committed in built_in_targets():
        made = find_target(saved(tmp_path, make_profiles.make(committed.name)))
        assert values(made) == pytest.approx(values(committed), rel=0.005), committed.name
        assert (made.backend, made.evidence) == (committed.backend, committed.evidence)


def test_the_bases_of_the_held_out_check_never_see_its_times(make_profiles, monkeypatch):
    monkeypatch.delattr(make_profiles.published, "operator_times")
    for name in "generic32", "cortex-m4":
        assert "mcufit" not in make_profiles.make(name)
    with pytest.raises(AttributeError):
        make_profiles.make("nrf52840")


def test_format_1_still_opens():
    target = find_target(needs.ROOT / "tests" / "fixtures" / "profile_v1.toml")
    assert (target.name, target.backend, target.pointer_bits) == ("hifi4", "hifi4", 32)
    assert (target["clock_mhz"], target["macs_per_cycle.int8"]) == (600, 8)
    assert target.figures["macs_per_cycle.int8"].origin == "source"


def test_a_printed_profile_reads_back(tmp_path):
    copy = find_target(saved(tmp_path, command("targets", "ESP32S3").stdout))
    assert vars(copy) == vars(find_target("esp32-s3"))


def test_a_profile_takes_the_rest_from_its_base(tmp_path):
    own, base = find_target(saved(tmp_path, OWN)), find_target("cortex-m4")
    changed = {"clock_mhz": 240, "memory.flash_bytes_per_cycle": 0.25}
    assert own.name == "board" and values(own) == values(base) | changed
    assert own.figures["clock_mhz"].origin == "assumed" and "As for cortex-m4" in own.evidence
    faster = saved(tmp_path, 'base = "board.toml"\nclock_mhz = 480', "faster.toml")
    slow, fast = (tflpack.estimate(EXAMPLE, target=t) for t in (tmp_path / "board.toml", faster))
    assert slow.latency_ms == pytest.approx(2 * fast.latency_ms)
    assert values(find_target(saved(tmp_path, 'backend = "esp-nn"'))) == values(
        find_target("esp32")
    )


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + OWN.encode(),
        OWN.replace("\n", "\r\n").encode("utf-16"),
        OWN.replace("memory", "Memory").replace("clock_mhz", "Clock-MHz").encode(),
        OWN.replace(" = ", "\N{NO-BREAK SPACE}= ").encode(),
        OWN.encode("cp1252"),
    ],
)
def test_profiles_as_people_save_them(tmp_path, data):
    (tmp_path / "BOARD.TOML").write_bytes(data)
    expected = values(find_target(saved(tmp_path, OWN, "plain.toml")))
    assert values(find_target(tmp_path / "BOARD.TOML")) == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("clock_mhz", "clok_mhz", "line 3: unknown key 'clok_mhz'. Did you mean 'clock_mhz'"),
        ("flash_bytes", "flsh_bytes", "line 6: .* mean 'memory.flash_bytes_per_cycle'"),
        ("[memory]", "[memroy]", "line 6: .* mean 'memory.flash_bytes_per_cycle'"),
        ("source", "sorce", "line 6: .* mean 'source'"),
        ("[memory]", "[memory]\nbackend = 'esp-nn'", "line 6: backend stands under"),
        ("clock_mhz = 240", "backend = 'cmsis'", "line 3: .* mean 'cmsis-nn'"),
        ("240", "0", "line 3: clock_mhz is 0"),
        ("240", "nan", "line 3: clock_mhz is nan"),
        ("240", "'fast'", "line 3: clock_mhz is 'fast'"),
        ("240", "240\nCLOCK_MHZ = 1", "line 4: clock_mhz is given twice"),
        ("240", "240 MHz", "line 3"),
        ("240", "240\nnew_key = 1\nformat = 2", "format is 2.*Upgrade"),
        ("Cortex-M4", "board.toml", "its own base"),
        ("Cortex-M4", "cortex-m44", "Did you mean 'cortex-m4'"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, old, new, message):
    with pytest.raises(tflpack.TflpackError, match=f"board.toml: .*{message}"):
        find_target(saved(tmp_path, OWN.replace(old, new)))
