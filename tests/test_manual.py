"""The code in the README and the manual runs, and the pages can be read without being built."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.pictures import code_of

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "doc").glob("*.md"))]
# Its code is part of the package, and test_contributing.py runs it there.
CONTRIBUTING = ROOT / "doc" / "contributing.md"


@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_of(page) and page != CONTRIBUTING], ids=lambda p: p.name
)
def test_examples_run_when_pasted(page, tmp_path, monkeypatch):
    code = code_of(page)
    if n_figures := page.read_text(encoding="utf-8").count("](images/"):
        code += f"from matplotlib import pyplot\nassert len(pyplot.get_fignums()) == {n_figures}\n"
    (script := tmp_path / "example.py").write_text(code, encoding="utf-8")
    monkeypatch.setenv("MPLBACKEND", "agg")
    done = subprocess.run(
        [sys.executable, script], cwd=tmp_path, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    assert "ConvergenceWarning" not in done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages_hold_their_own_tables_and_their_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    assert "{include}" not in text
    assert not re.search(r"-->\s*<!-- end -->", text)
    for target in re.findall(r"\]\((?!http)([\w./-]+)[#)]", text):
        assert (page.parent / target).exists(), target
