"""The shape of the package: imports point one way, and a class name means one thing."""

import ast
import graphlib
from collections import Counter
from pathlib import Path

import pytest

import mach_spark
from tests.support import ROOT

PACKAGE = Path(mach_spark.__file__).parent
# Each imports only from itself and from those after it.
LAYERS = [
    "cli",
    "api",
    "report",
    "export",
    "imputation",
    "alerts",
    "causes",
    "monitor",
    "decomposition",
    "synthetic",
    "models",
    "ingest",
    "readers",
    "runtime",
    "storage",
    "distributed",
    "engine",
    "tensor",
    "options",
    "http_client",
    "extras",
    "errors",
    "words",
]
TREES = {
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(file.read_text(encoding="utf-8"))
    )
    for file in PACKAGE.rglob("*.py")
}


def imported(tree):
    """The modules that are imported anywhere, inside functions too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in TREES else node.module for name in names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def layer_of(module):
    return module.partition(".")[2].partition(".")[0]


def test_every_module_is_in_a_layer():
    assert {layer_of(module) for module in TREES} == {*LAYERS, "", "__main__"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    trees = [tree for module, tree in TREES.items() if layer_of(module) == layer]
    names = {name for tree in trees for name in imported(tree)}
    used = {layer_of(name) for name in names if name.startswith("mach_spark.")}
    assert trees
    assert used <= set(LAYERS[LAYERS.index(layer) :])
    if layer in ("tensor", "models", "decomposition"):
        assert not [name for name in names if name.startswith("pyspark")]


def test_no_import_cycle_hides_in_a_function():
    modules = TREES.keys() - {"mach_spark"}  # which names the public functions only for mypy
    graph = {module: modules.intersection(imported(TREES[module])) for module in modules}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == modules


def test_a_class_name_means_one_thing():
    classes = (node for tree in TREES.values() for node in tree.body)
    counts = Counter(node.name for node in classes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_only_tucker_code_touches_a_core():
    nodes = ((module, node) for module, tree in TREES.items() for node in ast.walk(tree))
    users = {module for module, node in nodes if getattr(node, "attr", None) == "core"}
    assert {module for module in users if "tucker" not in module} == {
        "mach_spark.engine.spark.session"  # log4j's
    }


@pytest.mark.parametrize("job", sorted((ROOT / "jobs").glob("*.py")), ids=lambda job: job.name)
def test_jobs_use_nothing_private(job):
    names = imported(ast.parse(job.read_text(encoding="utf-8")))
    assert not [name for name in names if name.startswith("mach_spark.")]
