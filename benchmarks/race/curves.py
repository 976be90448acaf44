"""Plot suboptimality against time. Every point is a whole fit at another budget."""

from pathlib import Path

import numpy as np

from benchmarks.race.cases import SAGA, TARGETS, TICK
from benchmarks.race.entrants import DEFAULT_FIT, OURS, Entrant
from benchmarks.race.search import Search

POINTS = 5
FLOOR = TARGETS[-1] / 10
# One colour and marker a line. Ours alone is warm.
STYLES = {
    OURS: ("#d7191c", "o"),
    "scikit-learn": ("#1f5fa8", "s"),
    SAGA: ("#8c8c8c", "x"),
    "liblinear-multicore": ("#2e8b57", "^"),
    "snapml": ("#7b52ab", "v"),
    "cyanure": ("#2bb5c8", "D"),
    "skglm": ("#222222", "+"),
    TICK: ("#6b8e23", "p"),
}


def _best_of_each_library(search: Search) -> list[Entrant]:
    def pace(entrant: Entrant) -> tuple[float, float]:
        hit = search.cheapest(entrant, TARGETS[0])
        return hit.busy if hit else np.inf, min(run.objective for run in search.runs[entrant.name])

    tried = [e for e in search.side(True) + search.side(False) if e.name in search.runs]
    best = {e.library: e for e in sorted(tried, key=pace, reverse=True) if e.name != SAGA}
    return [*best.values(), *(entrant for entrant in tried if entrant.name == SAGA)]


def _curve(search: Search, entrant: Entrant, seconds: float) -> list[tuple[float, float]]:
    """Fit at rising budgets until the floor or the time is reached."""
    runs = [run for run in search.runs[entrant.name] if not run.failure]
    hit = search.cheapest(entrant, TARGETS[0]) or max(runs, key=lambda r: r.effort, default=None)
    points = []
    scales = (
        np.geomspace(0.36, 2.8, POINTS) if entrant.knob != "tol" else np.linspace(0.5, 2, POINTS)
    )
    for effort in np.unique(np.ceil(scales * hit.effort).astype(int)) if hit else ():
        run = search.workers.run(search.case, entrant, int(effort), 2 * seconds)
        if run.failure:
            break
        points.append((run.seconds, max(run.objective - search.optimum, FLOOR)))
        if points[-1][1] == FLOOR or run.seconds > seconds / 1.5:
            break
    return points


def plot(searches: list[Search], path: Path) -> None:
    """Measure and draw one panel for each case."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.2 * len(searches), 4.8), layout="constrained")
    for search, axes in zip(searches, figure.subplots(1, len(searches), squeeze=False)[0]):
        peers = search.ranking(False, TARGETS[0])
        seconds = min(4 + 2 * peers[0][1].busy, search.limit) if peers else search.limit
        for entrant in sorted(_best_of_each_library(search), key=lambda e: e.library != OURS):
            if points := _curve(search, entrant, seconds):
                colour, marker = STYLES.get(entrant.name) or STYLES[entrant.library]
                is_ours = entrant.library == OURS
                axes.plot(
                    *zip(*points),
                    color=colour,
                    marker=marker,
                    linewidth=3.5 if is_ours else 1.1,
                    markersize=4,
                    zorder=3 if is_ours else 2,
                    label=entrant.name,
                )
        default = search.workers.run(search.case, DEFAULT_FIT, 0, search.limit)
        if not default.failure:
            point = default.seconds, max(default.objective - search.optimum, FLOOR)
            star = {"color": STYLES[OURS][0], "markeredgecolor": "black", "markersize": 15}
            axes.plot(*point, "*", **star, zorder=4, label=DEFAULT_FIT.name)
        axes.axhline(TARGETS[0], color="0.6", linewidth=0.8, zorder=0)
        axes.set(yscale="log", xlabel="seconds for the whole fit", ylabel="F - F*")
        axes.set(xlim=(0, None), ylim=(FLOOR / 2, 1))
        axes.set_title(str(search.case), parse_math=False)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), fontsize=8, frameon=False)
    figure.savefig(path, dpi=130)
