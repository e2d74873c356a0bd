import ast
import graphlib
from pathlib import Path

import weakiv

ROOT = Path(weakiv.__file__).parent


def imports():
    """Map each module to what it imports when it is loaded."""
    found = {}
    for path in ROOT.rglob("*.py"):
        name = ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)
        found[name] = set()
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                found[name] |= {
                    node.module,
                    *(f"{node.module}.{x.name}" for x in node.names),
                }
    return found


def test_imports_form_no_cycle():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def test_the_numerical_core_knows_no_tables_formulas_or_plots():
    outer = (
        "pandas",
        "patsy",
        "matplotlib",
        "weakiv._design",
        "weakiv._report",
        "weakiv._results",
    )
    for name, used in imports().items():
        if name.split(".")[1] in ("_moments", "_distributions", "_inference"):
            assert not [x for x in used if x.startswith(outer)], name
