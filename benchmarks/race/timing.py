"""Time the finalists of the budget search side by side."""

import math
import statistics
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from benchmarks.race.cases import TARGETS
from benchmarks.race.entrants import ASAGA_FIT, DEFAULT_FIT, DEFAULT_TOL_EFFORT, Entrant
from benchmarks.race.search import Search
from benchmarks.race.workers import Run

# The search's clock is rough, so up to this many peers within this factor of its fastest start.
MOST_PEERS = 3
WITHIN = 2
# A peer this far behind after two rounds is not timed again.
BEATEN = 1.35
# Judging a model and passing it between processes, as a share of a fit.
OVERHEAD = 1.25


@dataclass
class Lane:
    """One finalist and its timed fits. ``role`` is ours, peer, guest, default or asaga."""

    role: str
    entrant: Entrant
    effort: int
    expected_seconds: float
    runs: list[Run] = field(default_factory=list)
    failure: str | None = None

    @property
    def seconds(self) -> float:
        return statistics.median(run.seconds for run in self.runs) if self.runs else math.inf

    def run_once(self, search: Search, target: float) -> None:
        """Add a timed fit. Threads make fits differ, so a miss gets a larger budget."""
        for _ in range(4):
            run = search.workers.run(search.case, self.entrant, self.effort, 2 * search.limit)
            if run.failure:
                break
            if self.role == "default" or run.objective <= search.optimum + target:
                self.runs.append(run)
                return
            self.effort += 1 if self.entrant.knob == "tol" else math.ceil(self.effort / 20)
            self.runs.clear()
        self.failure = run.failure or "missed the target"
        self.runs.clear()

    def record(self, optimum: float) -> dict[str, Any]:
        return {
            "role": self.role,
            "name": self.entrant.name,
            "budget": self.entrant.budget(self.effort),
            "seconds": self.seconds if self.runs else None,
            "repeats": [run.seconds for run in self.runs],
            "suboptimality": max((run.objective - optimum for run in self.runs), default=None),
            "failure": self.failure,
        }


def finalists(search: Search, target: float) -> list[Lane]:
    """Choose who is timed: our cheapest budget, the fastest peers, the guests, our default."""
    ours, peers = search.ranking(True, target)[:1], search.ranking(False, target)[:MOST_PEERS]
    chosen = [("ours", *hit) for hit in ours]
    chosen += [
        ("peer", *hit) for hit in peers if hit[1].busy <= WITHIN * search.slack * peers[0][1].busy
    ]
    chosen += [("guest", guest, search.cheapest(guest, target)) for guest in search.guests(target)]
    lanes = [Lane(role, entrant, run.effort, run.busy) for role, entrant, run in chosen if run]
    if target >= TARGETS[0]:
        seconds = 2 * ours[0][1].busy if ours else search.limit
        lanes.append(Lane("default", DEFAULT_FIT, 0, seconds))
        if search.guests(target):
            lanes.append(Lane("asaga", ASAGA_FIT, DEFAULT_TOL_EFFORT, seconds))
    return lanes


def affordable_repeats(costs: list[float], seconds: float, most: int) -> list[int]:
    """Share the time between heats whose rounds cost ``costs``: slow heats repeat less."""
    repeats = [1] * len(costs)
    seconds -= sum(costs)
    for spent, index in sorted((n * c, i) for i, c in enumerate(costs) for n in range(1, most)):
        if spent and (seconds := seconds - costs[index]) < 0:
            break
        repeats[index] += 1
    return repeats


def _run_heat(search: Search, target: float, lanes: list[Lane], repeats: int) -> None:
    for repeat in range(repeats):
        fastest = min((lane.seconds for lane in lanes if lane.role == "peer"), default=math.inf)
        for lane in lanes[:: -1 if repeat % 2 else 1]:
            beaten = repeat >= 2 and lane.role == "peer" and lane.seconds > BEATEN * fastest
            if not lane.failure and not beaten:
                lane.run_once(search, target)


def time_heats(
    searches: list[Search], targets: list[float], repeats: int, minutes: float
) -> Iterator[dict[str, Any]]:
    """Yield a record for each case and target, with fewer repeats if the time requires it."""
    deadline = time.monotonic() + 60 * minutes
    pairs = [(search, target) for search in searches for target in targets]
    heats = [(search, target, finalists(search, search.goal(target))) for search, target in pairs]
    costs = [OVERHEAD * sum(lane.expected_seconds for lane in lanes) for *_, lanes in heats]
    print(f"One round of everything takes about {sum(costs):.0f} s.", flush=True)
    for index, (search, target, lanes) in enumerate(heats):
        planned = affordable_repeats(costs[index:], deadline - time.monotonic(), repeats)[0]
        _run_heat(search, search.goal(target), lanes, planned)
        yield {
            "case": search.case.name,
            "intercept": search.case.intercept,
            "dense": search.dense,
            "target": target,
            "peers_finished": search.peers_finished(search.goal(target)),
            "time_limit": search.limit,
            "optimum": search.optimum,
            "optimum_uncertainty": min(search.uncertainty, search.optimum),
            "lanes": [lane.record(search.optimum) for lane in lanes],
        }
