"""Each layer imports only from those below it, and nothing in a circle; also inside functions."""

import ast
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import sklearn_asaga

LAYERS = ["_kernels", "_problem", "_solvers", "_dask", "_estimators", "diagnostics"]
ROOT = Path(sklearn_asaga.__file__).parent


def our_imports(source, package):
    """The full names that it imports from this project, split at their dots."""
    found = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            found += [f"{module}.{alias.name}" for alias in node.names]
    return [name.split(".") for name in found if name.split(".")[0] == "sklearn_asaga"]


def imports_going_up(source, package):
    allowed, ours = LAYERS[: LAYERS.index(package.split(".")[1]) + 1], our_imports(source, package)
    return [".".join(parts) for parts in ours if len(parts) == 1 or parts[1] not in allowed]


def sort_by_imports(sources):
    """Raise CycleError if files or folders that lie side by side import each other in a circle.

    `sources` are by the parts of their paths.
    """
    modules, needs = (
        {path[:end] for path in sources for end in range(len(path) + 1)},
        defaultdict(set),
    )
    for path, source in sources.items():
        for name in map(tuple, our_imports(source, ".".join(path[:-1]))):
            target = name if name in modules else name[:-1]
            target += ("__init__",) * (target not in sources)
            if differ := [at for at, (one, other) in enumerate(zip(path, target)) if one != other]:
                needs[path[: differ[0] + 1]].add(target[: differ[0] + 1])
    TopologicalSorter(needs).prepare()


def test_nothing_imports_in_a_circle():
    paths = {path.relative_to(ROOT.parent).with_suffix(""): path for path in ROOT.rglob("*.py")}
    sort_by_imports({name.parts: path.read_text() for name, path in paths.items()})


@pytest.mark.parametrize(
    "sources",
    [
        {"a": "from .b import x", "b": "def f():\n    from . import a"},
        {"p/a": "from ..q.c import x", "p/b": "", "q/c": "", "q/d": "from ..p.b import x"},
        {"__init__": "from .a import x", "a": "from . import y"},
    ],
)
def test_a_circle_is_seen(sources):
    with pytest.raises(CycleError):
        sort_by_imports(
            {("sklearn_asaga", *name.split("/")): text for name, text in sources.items()}
        )


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_no_import_goes_up(layer):
    for path in (ROOT / layer).rglob("*.py"):
        package = ".".join(path.parent.relative_to(ROOT.parent).parts)
        assert not imports_going_up(path.read_text(), package), path


@pytest.mark.parametrize(
    "source",
    [
        "from .._dask.engine import Engine",
        "def f():\n    from .. import _estimators",
        "from sklearn_asaga import Ridge",
        "import sklearn_asaga",
    ],
)
def test_an_import_that_goes_up_is_seen(source):
    assert imports_going_up(source, "sklearn_asaga._solvers")
