"""The example notebooks run from top to bottom, and are stored with their plots."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
NAMES = ["portfolio", "solvers_compared", "step_size", "text_pipeline"]


def count_plots(cells):
    return sum("image/png" in output.get("data", {}) for cell in cells for output in cell.outputs)


def test_every_notebook_is_listed():
    assert sorted(path.stem for path in ROOT.glob("examples/*.ipynb")) == NAMES


@pytest.mark.parametrize("name", NAMES)
def test_notebook_draws_without_errors_or_warnings(name, tmp_path, monkeypatch):
    notebook = nbformat.read(ROOT / "examples" / f"{name}.ipynb", as_version=4)
    nbformat.validate(notebook)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    stored = count_plots(cells)

    # Keep out the user's own kernels, profiles and plotting back end.
    for variable in ("JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(variable, str(tmp_path / variable))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": ROOT}}).execute()

    outputs = [output for cell in cells for output in cell.outputs]
    assert [output.text for output in outputs if "Warning" in output.get("text", "")] == []
    assert count_plots(cells) >= 2
    assert count_plots(cells) == stored, "Run python -m benchmarks.pictures to store the plots."
