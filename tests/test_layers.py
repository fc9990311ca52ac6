"""Imports run one way: cli, converter, targets, runtime, schema."""

import ast

from support.needs import ROOT

LAYERS = ["schema", "runtime", "targets", "converter", "cli"]


def layers_imported(path):
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("tflpack") for alias in node.names), path
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            assert not node.module.startswith("tflpack"), f"{path}: import relatively"
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1]
            yield [*base, *(node.module or node.names[0].name).split(".")][0]


def test_no_layer_imports_one_above_it():
    for rank, layer in enumerate(LAYERS):
        for path in (ROOT / layer).rglob("*.py"):
            assert set(layers_imported(path)) <= set(LAYERS[: rank + 1]), path
