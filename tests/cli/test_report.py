"""The HTML page, as headless Chromium lays it out."""

import html
import json
import os
import re
import subprocess

import pytest

import tflpack
from support import kernel_zoo, needs
from support.command import tflpack as command
from support.command import tflpack_json
from tflpack.schema.writer import write_model

GESTURES = needs.ROOT / "examples" / "gestures_int8.tflite"
HOSTILE = '"><img src=x onerror=alert(1)><script>alert(2)</script></style>\x1b[31m&amp;'
QUIET = "gpu quic background-networking component-update sync dev-shm-usage"
# The page may run no script, so a frame around it does the measuring.
PROBE = """<iframe src="report.html" width=%d height=600></iframe><script>onload = () => {
  const page = frames[0].document, all = selector => [...page.querySelectorAll(selector)];
  const box = each => ({...each.getBoundingClientRect().toJSON(), title: each.title,
    kind: each.className, colour: frames[0].getComputedStyle(each).backgroundColor});
  const parts = selector => all(selector).map(each => [...each.querySelectorAll("i")].map(box));
  document.body.textContent = JSON.stringify({
    text: page.body.innerText, flash: parts("#flash .bar"), layers: parts("#latency .bar"),
    frames: all(".map").map(box), maps: parts(".map"),
    foreign: all("script, img, link, a, [src], [onerror]").length,
    requests: frames[0].performance.getEntriesByType("resource").length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  });
}</script>"""


def laid_out(folder, width):
    (folder / "probe.html").write_text(PROBE % width)
    flags = ["--headless", "--no-first-run", *(f"--disable-{each}" for each in QUIET.split())]
    flags += [f"--user-data-dir={folder / 'browser'}", "--allow-file-access-from-files"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    browser = needs.program("chromium", "chromium")
    run = [browser, *flags, "--dump-dom", (folder / "probe.html").as_uri()]
    dom = subprocess.run(run, capture_output=True, text=True, timeout=120, check=True).stdout
    return json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.DOTALL)[1]))


def width_of(boxes, kind=None):
    return sum(box["width"] for box in boxes if kind in (None, box["kind"]))


def test_the_charts_are_drawn_to_scale(tmp_path):
    small = tmp_path / "small.tflite"
    small.write_bytes(tflpack.compress(GESTURES, smallest=True).data)
    options = ("--target", "cortex-m55", "--original", GESTURES, "--decompression-memory", "4K")
    report = tflpack_json("estimate", small, *options, "--html", tmp_path / "report.html")
    page = laid_out(tmp_path, 1100)
    assert (page["foreign"], page["requests"], page["overflow"]) == (0, 0, 0)
    assert f"{report['arena']['recommended_bytes']:,}" in page["text"]

    before, after = page["flash"]
    per_byte = width_of(before) / GESTURES.stat().st_size
    for kind, size in report["flash"].items():
        assert width_of(after, kind) == pytest.approx(size * per_byte, abs=0.5)
    assert len({box["colour"] for box in after}) == len(after) > 3

    frame, blocks = page["frames"][0], page["maps"][0]
    per_byte = frame["height"] / report["arena"]["required_bytes"]
    assert {box["kind"] for box in blocks} == {"activation", "decoded", "scratch", "persistent"}
    for box in blocks:
        size, offset = map(
            int, re.search(r"(\d+) bytes at (\d+)$", box["title"].replace(",", "")).groups()
        )
        assert frame["bottom"] - box["bottom"] == pytest.approx(offset * per_byte, abs=0.1)
        assert box["height"] == pytest.approx(max(size * per_byte, 1), abs=0.1)
        assert frame["left"] - 0.1 <= box["left"] < box["right"] <= frame["right"] + 0.1
    assert {box["kind"] for box in page["maps"][1]} == {"decoded"}

    bars = [box for layer in page["layers"] for box in layer]
    assert len(page["layers"]) == sum("DECODE" not in row["name"] for row in report["operators"])
    decode_share = report["decode_ms"] / report["latency_ms"]
    assert width_of(bars, "decode") / width_of(bars) == pytest.approx(decode_share, abs=0.005)


def test_names_stay_text_and_a_phone_needs_no_sideways_scrolling(tmp_path):
    graph = kernel_zoo.single(
        kernel_zoo.custom(HOSTILE, [kernel_zoo.value()], [kernel_zoo.value()])
    )
    graph.subgraphs[0].inputs[0].name = HOSTILE[:50]
    model = tmp_path / "<b>&.tflite"
    model.write_bytes(write_model(graph))
    done = command(
        "estimate", model, "--html", tmp_path / "report.html", "--max-flash", 1, expect=1
    )
    assert "\x1b" not in done.stdout + done.stderr
    page = laid_out(tmp_path, 360)
    assert (page["foreign"], page["requests"], page["overflow"]) == (0, 0, 0)
    assert HOSTILE.replace("\x1b", "\\x1b") in page["text"] and "<b>&.tflite" in page["text"]
    assert "Problem: flash needs" in page["text"]
    assert any(HOSTILE[:50] in box["title"] for box in page["maps"][0])


def test_the_page_never_replaces_an_input(tmp_path):
    (tmp_path / "m.tflite").write_bytes(GESTURES.read_bytes())
    command("estimate", "m.tflite", "--html", "./m.tflite", cwd=tmp_path, expect=2)
    assert (tmp_path / "m.tflite").read_bytes() == GESTURES.read_bytes()
