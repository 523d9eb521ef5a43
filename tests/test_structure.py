"""The rules of docs/developing.md that the import contracts cannot state."""

import ast
import inspect
from graphlib import TopologicalSorter
from importlib import import_module

import pytest

import ebayes as eb
from ebayes.fitting.options import DATA, METHOD, POSTERIOR, SAMPLER
from ebayes.io.building import KEY_OF
from ebayes.marginals.registry import METHODS
from ebayes.models import FAMILIES
from tests.support import ROOT

TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in ROOT.glob("ebayes/**/*.py")
}
CLASSES = [
    (module, node.name)
    for module, tree in TREES.items()
    for node in tree.body
    if isinstance(node, ast.ClassDef)
]
ON_DEMAND = {
    ("ebayes.models", "ebayes.io.maps"),
    ("ebayes.core.result", "ebayes.io.saved"),
    ("ebayes.core.result", "ebayes.inference.printing"),
    ("ebayes.core.result", "ebayes.fitting.imported_predictions"),
    ("ebayes.evaluation.comparison", "ebayes.report.page"),
}


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in TREES else node.module for name in names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_no_module_lies_on_an_import_circle():
    graph = {
        module: {other for other in imported(tree) if (module, other) not in ON_DEMAND}
        & TREES.keys()
        for module, tree in TREES.items()
    }
    assert set(TopologicalSorter(graph).static_order()) == TREES.keys()


def test_no_class_has_over_twenty_five_methods_with_those_that_it_inherits():
    import_module("ebayes.bayes.compat").load()
    defined = {
        (module, node.name): {f.name for f in node.body if isinstance(f, ast.FunctionDef)}
        for module, tree in TREES.items()
        for node in tree.body
        if isinstance(node, ast.ClassDef)
    }
    sizes = {}
    for module, name in CLASSES:
        bases = getattr(import_module(module), name).__mro__
        sizes[module, name] = len(
            set().union(*(defined.get((b.__module__, b.__name__), ()) for b in bases))
        )
    assert {name: size for name, size in sizes.items() if size > 25} == {}


def test_nothing_reaches_into_private_members_or_makes_objects_by_hand():
    found = [
        f"{module}: {ast.unparse(node)}"
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and node.attr.startswith("_")
        and (not node.attr.endswith("__") or node.attr == "__new__")
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert found == []
    assert not any(alias == "cast" for tree in TREES.values() for alias in typing_names(tree))


def test_parts_are_seldom_asked_what_class_they_are():
    ours = {name for _, name in CLASSES}
    tests = [
        node
        for tree in TREES.values()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance"
        if any(getattr(part, "id", "") in ours for part in ast.walk(node.args[1]))
    ]
    assert len(tests) <= 80


def typing_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module == "typing":
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize(
    ("functions", "table", "others"),
    [
        (
            [eb.from_formula, *(family.__init__ for family in FAMILIES)],
            DATA,
            {"self", "data", "skip_incomplete"},
        ),
        ([eb.sample], SAMPLER | POSTERIOR, {"model", "form", "jobs", "client", "progress"}),
    ],
)
def test_the_table_of_options_is_that_of_python(functions, table, others):
    names = {KEY_OF.get(name, name) for f in functions for name in inspect.signature(f).parameters}
    assert names | others == table.keys() | others


def test_so_it_is_for_the_methods():
    own = {option for table in METHODS for method in table.values() for option in method.options}
    assert own | {"method", "interval", "resamples"} == METHOD.keys()
