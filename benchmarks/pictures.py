"""Redraw the manual's own pictures and the notebooks' outputs: python -m benchmarks.pictures

A page's examples open one figure for each of its images, in the same order. The picture of the
speed is drawn from the published tables.
"""

import re
from pathlib import Path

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


def draw_speed() -> None:
    from matplotlib.figure import Figure

    speeds = published_speeds()
    ours, theirs, peers = zip(*speeds.values())
    figure = Figure((8.5, 3.1), layout="constrained")
    ax, rows = figure.subplots(), range(len(speeds))
    bars = ax.barh([row - 0.2 for row in rows], ours, 0.38, label="sklearn-asaga")
    ax.bar_label(bars, [f"{seconds:.2f} s" for seconds in ours], padding=3)
    bars = ax.barh(
        [row + 0.2 for row in rows], theirs, 0.38, color="0.7", label="fastest other library"
    )
    ax.bar_label(bars, [f"{each:.2f} s, {peer}" for each, peer in zip(theirs, peers)], padding=3)
    ax.set_yticks(rows, list(speeds))
    ax.set(xlabel="Seconds for one fit on two cores, to the same accuracy")
    ax.set_xlim(0, 1.4 * max(theirs))
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="upper right")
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
