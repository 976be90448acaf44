"""The example notebooks run from top to bottom, and are stored with their plots."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
NAMES = ["portfolio", "solvers_compared", "step_size", "text_pipeline"]


def count_plots(cells):
    return sum("image/png" in output.get("data", {}) for cell in cells for output in cell.outputs)


@pytest.fixture
def execute(tmp_path, monkeypatch):
    # Keep out the user's own kernels, profiles and plotting back end.
    for variable in ("JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(variable, str(tmp_path / variable))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    resources = {"metadata": {"path": ROOT}}
    return lambda notebook: NotebookClient(notebook, timeout=300, resources=resources).execute()


def test_a_search_reports_to_its_own_cell(execute):
    sources = [
        "from sklearn_asaga import LogisticRegressionCV\nfrom tests.reference import matrix_b\n"
        "X, y = matrix_b(600, 900, 20)\nsearch = LogisticRegressionCV(verbose=1, n_jobs=2)",
        "search.fit(X, y);",  # in lanes
        "search.fit(X[:, :20].toarray(), y);",  # on a thread for each fold
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    for cell in execute(notebook).cells[1:]:
        text = "".join(output.text for output in cell.outputs)
        assert all(f"[{count:2}/50 " in text for count in range(1, 51))


def test_every_notebook_is_listed():
    assert sorted(path.stem for path in ROOT.glob("examples/*.ipynb")) == NAMES


@pytest.mark.parametrize("name", NAMES)
def test_notebook_draws_without_errors_or_warnings(name, execute):
    notebook = nbformat.read(ROOT / "examples" / f"{name}.ipynb", as_version=4)
    nbformat.validate(notebook)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    stored = count_plots(cells)

    execute(notebook)

    outputs = [output for cell in cells for output in cell.outputs]
    assert [output.text for output in outputs if "Warning" in output.get("text", "")] == []
    assert count_plots(cells) >= 2
    assert count_plots(cells) == stored, "Run python -m benchmarks.pictures to store the plots."
