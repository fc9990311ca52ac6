"""YAML read node by node, so that every complaint can give its line."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import yaml

from .errors import TflpackError, unknown_name
from .limits import NESTING

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_LEAST, _MOST = 1e-30, 1e9  # Beyond these, float32 arithmetic on weights may overflow.
_MERGE_TAG = "tag:yaml.org,2002:merge"


@dataclass(frozen=True)
class YamlNode:
    node: yaml.Node

    @property
    def line(self) -> int:
        return int(self.node.start_mark.line) + 1

    @property
    def is_scalar(self) -> bool:
        return isinstance(self.node, yaml.ScalarNode)

    @property
    def is_sequence(self) -> bool:
        return isinstance(self.node, yaml.SequenceNode)

    @property
    def is_empty(self) -> bool:
        return self.node.tag.endswith(":null") or self.node.value == []

    def error(self, message: object) -> TflpackError:
        return TflpackError(f"line {self.line}: {message}")

    def text(self) -> str:
        if not self.is_scalar:
            raise self.error("expected a single value. Put it in quotes if it has [ ] { } or :.")
        return str(self.node.value)

    def choice(self, what: str, valid: Collection[str]) -> str:
        word = self.text().strip().lower()
        if word not in valid:
            raise self.error(unknown_name(what, self.text(), valid))
        return word

    def integer(self, allowed: range) -> int:
        text = self.text().strip()
        if not re.fullmatch(r"[+-]?[0-9]{1,18}(\.0*)?", text):
            raise self.error(f"expected a whole number, not {text[:20]!r}.")
        number = int(text.partition(".")[0])
        if number not in allowed:
            raise self.error(f"{number} is out of range. Use {allowed.start} to {allowed[-1]}.")
        return number

    def positive(self) -> float:
        text = self.text().strip()
        is_number = re.fullmatch(r"(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", text, re.I)
        if not is_number or not _LEAST <= float(text) <= _MOST:
            raise self.error(f"expected a number from {_LEAST:g} to {_MOST:g}, not {text[:20]!r}.")
        return float(text)

    def share(self) -> float:
        if (number := self.positive()) >= 1:
            raise self.error(f"expected a share below 1, such as 0.5, not {number:g}.")
        return number

    def boolean(self) -> bool:
        return self.choice("value", ("true", "false", "yes", "no")) in ("true", "yes")

    def sequence(self) -> list["YamlNode"]:
        if self.is_empty:
            return []
        if not self.is_sequence:
            raise self.error("expected a list. Start each item with '- '.")
        return [YamlNode(item) for item in self.node.value]

    def mapping(
        self, valid: Collection[str], required: Collection[str] = (), what: str = "key"
    ) -> dict[str, "YamlNode"]:
        """Return the values by key, in any letter case. Unknown and repeated keys are refused."""
        found = self._pairs(valid, what, NESTING.most)
        for key in required:
            if key not in found:
                raise self.error(f"'{key}' is missing. Add it, or check the indentation.")
        return found

    def _pairs(self, valid: Collection[str], what: str, depth: int) -> dict[str, "YamlNode"]:
        if self.is_empty:
            return {}
        if not isinstance(self.node, yaml.MappingNode) or depth == 0:
            raise self.error(f"expected 'key: value' lines, with keys among: {', '.join(valid)}.")
        merged: dict[str, YamlNode] | None = None
        found: dict[str, YamlNode] = {}
        for key_node, value in self.node.value:
            if key_node.tag == _MERGE_TAG and merged is None:
                merged = YamlNode(value)._pairs(valid, what, depth - 1)
                continue
            key = YamlNode(key_node).choice(what, valid)
            if key in found:
                raise YamlNode(key_node).error(f"'{key}' is given twice. Keep one.")
            found[key] = YamlNode(value)
        return (merged or {}) | found


def parse_yaml(text: str) -> YamlNode:
    text = text.replace("\N{NO-BREAK SPACE}", " ")  # As in text copied from a web page.
    try:
        _check_depth(text)
        root = yaml.compose(text, _LOADER)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise TflpackError(
            f"line {line}: not valid YAML: {error.problem}. Check the indentation, "
            "and use spaces rather than tabs."
        ) from None
    except yaml.YAMLError:
        raise TflpackError("not a text file. A spec is written in YAML.") from None
    if root is None:
        raise TflpackError("the file is empty. A spec starts with 'tensors:'.")
    return YamlNode(root)


def _check_depth(text: str) -> None:
    """The parser does not recurse, but the composer does, and in C that would be a crash."""
    depth = 0
    for event in yaml.parse(text, _LOADER):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        NESTING.check(depth)
