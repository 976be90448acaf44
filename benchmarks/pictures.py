"""Redraw the pictures that the manual's own examples make: python -m benchmarks.pictures

A page's examples open one figure for each of its images, in the same order.
"""

import re
from pathlib import Path

from benchmarks.publish import MANUAL

DOTS_PER_INCH = 90


def code_of(page: Path) -> str:
    """Return the page's Python examples as one script."""
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S))


def redraw(page: Path) -> None:
    from matplotlib import pyplot

    images = re.findall(r"\]\((images/[\w.-]+)\)", page.read_text(encoding="utf-8"))
    if not (images and (code := code_of(page))):
        return
    pyplot.switch_backend("agg")
    exec(code, {})
    for number, image in zip(pyplot.get_fignums(), images, strict=True):
        pyplot.figure(number).savefig(page.parent / image, dpi=DOTS_PER_INCH)
    pyplot.close("all")


if __name__ == "__main__":
    for page in sorted(MANUAL.glob("*.md")):
        redraw(page)
