import ast
from pathlib import Path

import pytest

import mach_spark

PACKAGE = Path(mach_spark.__file__).parent
LAYERS = [
    "words",
    "errors",
    "options",
    "tensor",
    "engine",
    "io",
    "runtime",
    "synthetic",
    "tucker",
    "monitor",
    "api",
    "cli",
]


def imported(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    files = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]
    names = {name for file in files for name in imported(file)}
    used = {name.split(".")[1] for name in names if name.startswith("mach_spark.")}
    assert files
    assert used <= {*LAYERS[: LAYERS.index(layer) + 1], "__version__"}
    if layer in ("tensor", "tucker"):
        assert not [name for name in names if name.startswith("pyspark")]
