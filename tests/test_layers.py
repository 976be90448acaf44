"""Each layer imports only from those below it, also inside functions."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import sklearn_asaga

LAYERS = ["_kernels", "_problem", "_solvers", "_dask", "_estimators", "diagnostics"]
ROOT = Path(sklearn_asaga.__file__).parent


def imports_going_up(source, package):
    allowed = LAYERS[: LAYERS.index(package.split(".")[1]) + 1]
    found = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            found += [f"{module}.{alias.name}" for alias in node.names]
    ours = [name.split(".") for name in found if name.split(".")[0] == "sklearn_asaga"]
    return [".".join(parts) for parts in ours if len(parts) == 1 or parts[1] not in allowed]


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
