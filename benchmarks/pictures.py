"""Redraw the manual's own pictures and the notebooks' outputs: python -m benchmarks.pictures

A page's examples open one figure for each of its images, in the same order. The picture of the
speed is drawn from the published tables.
"""

import re
from pathlib import Path
from typing import Any

from benchmarks.publish import MANUAL

DOTS_PER_INCH = 90
# A bar's label, and the first cells of its row in the benchmarks.
SPARSE_ROWS = {
    "Text: 25,000 reviews, 439,000 n-grams": "imdb | yes",
    "Text: 322,000 sentences": "sentences | yes",
    "One-hot table: 327,000 flights": "flights | yes",
}
COUNTS_AND_FRAMES_ROWS = {
    "The same flights, as a data frame": "flights, as a frame",
    "Claim counts: 300,000 generated policies": "policies",
}
SEARCHES = {"The reviews": "imdb", "The sentences": "sentences", "The flights": "flights"}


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


def published_speeds() -> dict[str, tuple[float, float, str]]:
    """By label: our seconds, and the seconds and library of the fastest peer."""
    page, speeds = (MANUAL / "benchmarks.md").read_text(encoding="utf-8"), {}

    def cells(start: str) -> list[str]:
        return page.partition(f"\n| {start} | ")[2].partition("\n")[0].split(" | ")

    for label, start in SPARSE_ROWS.items():
        ours, peer, theirs = cells(start)[:3]
        speeds[label] = float(ours), float(theirs), peer.split()[0]
    for label, start in COUNTS_AND_FRAMES_ROWS.items():
        ours, *peers = cells(start)[2:5]
        arrived = [
            (float(cell.split()[0]), library)
            for cell, library in zip(peers, ["scikit-learn", "glum"])
            if cell[0].isdigit()
        ]
        speeds[label] = float(ours), *min(arrived)
    return speeds


def published_searches() -> dict[str, tuple[float, float, float]]:
    """By label: the seconds of ours, of scikit-learn's quickest solver, and of LIBLINEAR."""
    page = (MANUAL / "benchmarks.md").read_text(encoding="utf-8")
    table, found = page.partition("<!-- searches -->")[2].partition("<!-- end -->")[0], {}
    for label, data in SEARCHES.items():
        ours, *sklearn, liblinear = map(float, re.findall(rf"\n\| {data} \|[^|]+\| (\S+)", table))
        found[label] = ours, min(sklearn), liblinear
    return found


def _draw_bars(
    ax: Any, labels: list[str], bars: dict[str, list[tuple[float, str]]], title: str
) -> None:
    """For each name in the legend, `bars` has the seconds and a remark for each label."""
    height = 0.8 / len(bars)
    for place, ((name, own), colour) in enumerate(zip(bars.items(), ["C0", "0.7", "0.45"])):
        rows = [row + (place + 0.5) * height - 0.4 for row in range(len(labels))]
        drawn = ax.barh(rows, [each[0] for each in own], 0.95 * height, color=colour, label=name)
        ax.bar_label(drawn, [f"{seconds:.2g} s{remark}" for seconds, remark in own], padding=3)
    ax.set_yticks(range(len(labels)), labels)
    ax.set(xlabel=title, xlim=(0, 1.4 * max(max(own)[0] for own in bars.values())))
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="upper right")


def draw_speed() -> None:
    from matplotlib.figure import Figure

    speeds, searches = published_speeds(), published_searches()
    figure = Figure((8.5, 5.8), layout="constrained")
    upper, lower = figure.subplots(2)
    bars = {
        "sklearn-asaga": [(ours, "") for ours, _, _ in speeds.values()],
        "fastest other library": [(theirs, f", {peer}") for _, theirs, peer in speeds.values()],
    }
    _draw_bars(upper, list(speeds), bars, "Seconds for one fit on two cores, to the same accuracy")
    names = "sklearn-asaga", "scikit-learn", "LIBLINEAR -C"
    bars = {name: [(each, "") for each in own] for name, own in zip(names, zip(*searches.values()))}
    _draw_bars(lower, list(searches), bars, "Seconds for each library's own search for the penalty")
    figure.savefig(MANUAL / "images" / "speed.png", dpi=DOTS_PER_INCH)


def run_notebook(path: Path) -> None:
    """Store its outputs, so that a git host shows the plots."""
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": MANUAL.parent}}
    NotebookClient(notebook, record_timing=False, resources=resources).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":  # progress bars go to stderr
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)


if __name__ == "__main__":
    draw_speed()
    for page in sorted(MANUAL.glob("*.md")):
        redraw(page)
    for path in sorted(MANUAL.parent.glob("examples/*.ipynb")):
        run_notebook(path)
