import ast
import graphlib
import inspect
import re
from collections import Counter
from pathlib import Path

import pytest

import weakiv

ROOT = Path(weakiv.__file__).parent
# Each package uses only those after it.
ORDER = [
    *(
        "__main__",
        "__init__",
        "_storage",
        "_models",
        "_results",
        "_questions",
        "_answers",
    ),
    *(
        "power",
        "_report",
        "_diagnostics",
        "_estimators",
        "_sets",
        "_inference",
        "_search",
    ),
    *("_moments", "_options", "_design", "_covariance", "_formula", "_data"),
    *(
        "_distributions",
        "_numerics",
        "_work",
        "_checks",
        "_cache",
        "_exceptions",
        "_typing",
    ),
]
TABLES = {
    *ORDER[: ORDER.index("_diagnostics")],
    "_options",
    "_design",
    "_formula",
    "_data",
}
TREES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in ROOT.rglob("*.py")
}


def imports(tree):
    """Return every module that is imported, also inside functions and for typing."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                own = name in TREES or f"{name}.__init__" in TREES
                found.add(name if own else node.module)
    return {f"{x}.__init__" if f"{x}.__init__" in TREES else x for x in found}


def package(name):
    return name.split(".")[1]


def test_no_modules_import_each_other():
    graph = {name: imports(tree) for name, tree in TREES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def test_each_package_uses_only_those_below_it():
    for name, tree in TREES.items():
        for used in imports(tree) & TREES.keys():
            assert ORDER.index(package(used)) >= ORDER.index(package(name)), (
                name,
                used,
            )


def test_the_manual_lists_the_packages_in_that_order(pytestconfig):
    page = (pytestconfig.rootpath / "docs" / "architecture.rst").read_text("utf-8")
    folders = [name for name in ORDER if (ROOT / name).is_dir()]
    assert re.findall(r"\* - ``(\w+)``", page)[: len(folders)] == folders


def test_the_numerical_core_knows_no_tables_formulas_or_plots():
    for name, tree in TREES.items():
        if package(name) not in TABLES:
            used = {x.split(".")[0] for x in imports(tree)}
            assert not used & {"pandas", "patsy", "matplotlib"}, name


@pytest.mark.parametrize("name", [x for x in weakiv.__all__ if x.endswith("Results")])
def test_results_have_few_bases(name):
    bases = inspect.getmro(getattr(weakiv, name))[1:]
    assert sum(x.__module__.startswith("weakiv") for x in bases) <= 4


def test_tests_and_sets_seldom_name_the_class_of_a_process():
    classes = (
        r"(Linear|Kronecker|Response|TwoWay|Box|Bounded|Smooth|Row|Sample|Distance"
    )
    classes += r"|Quantile)(Process|Nulls)|Concentrated"
    # A view is what the tests of a subvector are about, so they may state it as a type.
    views = {
        getattr(node, "annotation", None)
        for name, tree in TREES.items()
        if "subvector" in name
        for node in ast.walk(tree)
    }
    places = [
        (name, node.lineno)
        for name, tree in TREES.items()
        if package(name) in ("_inference", "_sets")
        for node in ast.walk(tree)
        if isinstance(node, ast.Name) and re.fullmatch(classes, node.id)
        if not (node.id == "Concentrated" and node in views)
    ]
    assert len(places) <= 5, places


def test_the_examples_of_extensions_are_short():
    examples = list(Path(__file__).with_name("extending").glob("test_*.py"))
    assert len(examples) == 4
    assert max(len(path.read_text("utf-8").splitlines()) for path in examples) < 60


def test_a_folders_listing_is_short():
    folders = Counter(path.parent for path in ROOT.rglob("[a-z]*.py"))
    assert max(folders.values()) <= 15, folders.most_common(1)


def test_no_two_tolerances_share_a_name():
    names = Counter()
    for tree in TREES.values():
        for node in [x for x in tree.body if isinstance(x, ast.Assign)]:
            sides = (getattr(x, "elts", [x]) for x in (node.targets[0], node.value))
            for name, value in zip(*sides, strict=False):
                size = getattr(value, "value", None)
                if isinstance(size, float) and 0 < size <= 1e-3:
                    names[name.id.lstrip("_")] += 1
    assert len(names) > 50 and max(names.values()) == 1, names.most_common(1)
