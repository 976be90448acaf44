import re
from pathlib import Path

from matplotlib import pyplot

PAGE = Path(__file__).parents[2] / "doc" / "diagnostics.md"


def test_examples_run_and_draw_the_pages_figures():
    page, names = PAGE.read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", page, re.S):
        exec(block, names)
    assert len(pyplot.get_fignums()) == page.count("](images/") > 0
