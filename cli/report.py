"""An estimate as one HTML page. It has no scripts, and loads nothing."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.resources import files

from ..schema.containers import DECODE_OPERATOR, OWN_DECODE_OPERATOR
from ..targets.breakdown import Block, OperatorEstimate
from ..targets.estimation import Estimate
from .figures import arena_parts, latency_basis, latency_range, rounded, share
from .output import printable, tensor_id

_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_BLOCK_KINDS = {
    "activation": "activations",
    "decoded": "decoded weights",
    "scratch": "kernel scratch",
    "persistent": "persistent",
}
_MOST_TICKS = 8


class _Markup(str):
    """Text that is HTML already. Any other text is escaped on its way into the page."""


def report_page(result: Estimate, name: str, original_name: str | None) -> str:
    title = f"{name} on {result.target}"
    head = _tag(
        "head",
        _Markup('<meta charset="utf-8">'),
        _Markup(f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'),
        _Markup('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        _tag("title", title),
        _tag("style", _Markup(files(__package__).joinpath("report.css").read_text())),
    )
    body = _tag(
        "body",
        _tag("h1", title),
        _tag("p", f"Estimated by tflpack for {result.macs:,} MACs at {result.clock_mhz:g} MHz."),
        *(_tag("p.problem", f"Problem: {text}") for text in result.problems),
        *(_tag("p.warning", f"Warning: {text}") for text in result.warnings),
        _tag("div.cards", *_cards(result)),
        _tag("section", *_flash(result, name, original_name), id="flash"),
        _tag("section", *_arena(result), id="arena"),
        _tag("section", *_latency(result), id="latency"),
        _tag("section", _tag("h2", "Energy"), _tag("p", result.energy_basis), id="energy"),
    )
    return f"<!DOCTYPE html>\n{_tag('html', head, body, lang='en')}\n"


def _tag(selector: str, *children: str, **attributes: str) -> _Markup:
    """`selector` is an element's name and then its classes, such as "p.problem"."""
    name, *classes = selector.split(".")
    if classes:
        attributes["class"] = " ".join(classes)
    opening = "".join(f' {key}="{escape(printable(text))}"' for key, text in attributes.items())
    inner = "".join(c if isinstance(c, _Markup) else escape(printable(c)) for c in children)
    return _Markup(f"<{name}{opening}>{inner}</{name}>")


def _percent(part: float, whole: float) -> str:
    return f"{100 * part / (whole or 1):.3f}%"


def _table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> _Markup:
    head = _tag("thead", _tag("tr", *(_tag("th", name) for name in columns)))
    body = _tag("tbody", *(_tag("tr", *(_tag("td", cell) for cell in row)) for row in rows))
    return _tag("div.scroll", _tag("table", head, body))


def _keyed(kind: str, label: str) -> _Markup:
    return _tag("span", _tag(f"i.key.{kind}"), label)


def _bar(parts: dict[str, float], full: float, unit: str) -> _Markup:
    pieces = (
        _tag(f"i.{kind}", style=f"width:{_percent(n, full)}", title=f"{kind}: {rounded(n)} {unit}")
        for kind, n in parts.items()
        if n > 0
    )
    return _tag("div.bar", *pieces)


def _cards(result: Estimate) -> Iterator[_Markup]:
    arena, part = result.arena, share(result.decode_ms, result.latency_ms)
    for label, figure, detail in (
        ("Flash", f"{result.flash_bytes:,} B", "without TFLM's code"),
        ("Arena", f"{arena.recommended_bytes:,} B", f"{arena.required_bytes:,} required"),
        ("Latency", f"{rounded(result.latency_ms)} ms", latency_range(result)),
        ("Decoding", f"{rounded(result.decode_ms)} ms", f"{part} of the latency"),
        ("Energy", f"{rounded(result.energy_uj)} \N{MICRO SIGN}J", "for one inference"),
    ):
        yield _tag("div", label, _tag("b", figure), detail)


def _flash(result: Estimate, name: str, original_name: str | None) -> Iterator[_Markup]:
    yield _tag("h2", "Flash")
    if result.flash_before is None:
        yield _tag("p", "No tensor is compressed. Give --original to compare with another file.")
        bars = [("Bytes", name, vars(result.flash))]
    else:
        before = original_name or "this file with its weights decoded"
        bars = [("Before", before, vars(result.flash_before)), ("After", name, vars(result.flash))]
    totals = [sum(usage.values()) for _, _, usage in bars]
    for heading, label, usage in bars:
        yield _tag("div", f"{heading}: {label}" if len(bars) > 1 else label)
        yield _bar(usage, max(totals), "bytes")
    rows = [(_keyed(kind, kind), [u[kind] for _, _, u in bars]) for kind in vars(result.flash)]
    rows.append((_tag("b", "total"), totals))

    def cells(sizes: list[int]) -> list[str]:
        return [f"{n:,}" for n in sizes] + [f"{b - a:+,}" for a, b in itertools.pairwise(sizes)]

    columns = ["Category", *(heading for heading, _, _ in bars), *["Change"] * (len(bars) - 1)]
    yield _table(columns, ([label, *cells(sizes)] for label, sizes in rows))


def _arena(result: Estimate) -> Iterator[_Markup]:
    arena = result.arena
    steps = max((block.last for block in arena.blocks), default=0) + 1
    size, start = arena.persistent_bytes, arena.required_bytes - arena.persistent_bytes
    persistent = Block("persistent", "persistent data", None, start, size, 0, steps - 1)
    # Steps are operators one for one, unless subgraphs add steps of their own.
    in_one_graph = not any(operator.subgraph for operator in result.operators)
    yield _tag("h2", "Arena")
    yield _tag("p", arena.basis)
    yield _tag(
        "p",
        f"Offset in bytes against {'operator' if in_one_graph else 'step'}. "
        "Point at a buffer for its name.",
    )
    yield _tag("div.legend", *itertools.starmap(_keyed, _BLOCK_KINDS.items()))
    blocks = [block for block in arena.blocks if block.bank is None]
    yield _tag("div.map", *_map([*blocks, persistent], arena.required_bytes, steps, _MOST_TICKS))
    for bank, filled in enumerate(arena.decompression_bytes):
        yield _tag("h3", f"Decompression region {bank}: {filled:,} bytes used")
        if filled:
            blocks = [block for block in arena.blocks if block.bank == bank]
            yield _tag("div.map.region", *_map(blocks, filled, steps, _MOST_TICKS // 2))
    rows = ([name, f"{n:,}", share(n, arena.used_bytes)] for name, n in arena_parts(result))
    yield _table(["Used for", "Bytes", "Share"], rows)


def _map(blocks: Sequence[Block], height: int, steps: int, ticks: int) -> Iterator[_Markup]:
    for block in blocks:
        across = f"left:{_percent(block.first, steps)}"
        across += f";width:{_percent(block.last - block.first + 1, steps)}"
        up = f"bottom:{_percent(block.offset, height)};height:{_percent(block.size, height)}"
        title = f"{block.label}: {block.size:,} bytes at {block.offset:,}"
        yield _tag(f"i.{block.kind}", style=f"{across};{up}", title=title)
    for offset in _ticks(height + 1, ticks):
        yield _tag("span.offset", f"{offset:,}", style=f"bottom:{_percent(offset, height)}")
    for index in _ticks(steps - 1, _MOST_TICKS):
        yield _tag("span.step", str(index), style=f"left:{_percent(index + 1.5, steps)}")


def _ticks(end: int, most: int) -> range:
    gaps = (digit * 10**power for power in itertools.count() for digit in (1, 2, 5))
    return range(0, end, next(gap for gap in gaps if gap * most >= end))


def _layers(operators: Sequence[OperatorEstimate]) -> Iterator[tuple[str, float, float]]:
    """Yield each layer's name, computing and decoding. A decode operator goes with its reader."""
    decoding = 0.0
    for each in operators:
        decoding += each.decode_ms
        if each.name not in (DECODE_OPERATOR, OWN_DECODE_OPERATOR) or each is operators[-1]:
            name = f"{tensor_id(each.subgraph, each.operator)} {each.name}"
            yield name, each.latency_ms - each.decode_ms, decoding
            decoding = 0.0


def _latency(result: Estimate) -> Iterator[_Markup]:
    layers = list(_layers(result.operators))
    longest = max((compute + decode for _, compute, decode in layers), default=0)
    yield _tag("h2", "Latency by layer")
    yield _tag("p", latency_basis(result))
    yield _tag("div.legend", _keyed("compute", "compute"), _keyed("decode", "decode"))
    rows = (
        [
            name,
            _bar({"compute": compute, "decode": decode}, longest, "ms"),
            *(f"{ms:,.3f}" for ms in (compute, decode)),
            share(compute + decode, result.latency_ms),
        ]
        for name, compute, decode in layers
    )
    yield _table(["Layer", "", "Compute ms", "Decode ms", "Share"], rows)
