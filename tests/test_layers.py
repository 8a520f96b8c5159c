import ast
from pathlib import Path

import mixmodels

PACKAGE = Path(mixmodels.__file__).parent
LAYERS = [
    "errors",
    "arrays",
    "kernels",
    "tables",
    "datasets",
    "mixtures",
    "inference",
    "results",
    "models",
]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.module.split(".")
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_point_down_and_only_models_know_pymc():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for package, *rest in imports_of(path):
            assert package not in ("pymc", "pytensor") or layer == "models", path
            if package == "mixmodels" and layer in LAYERS:
                assert rest[0] in LAYERS[: LAYERS.index(layer) + 1], path
