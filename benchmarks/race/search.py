"""Find each entrant's cheapest budget that reaches a target. Every fit is kept on disk."""

import hashlib
import json
import math
import re
from dataclasses import asdict
from pathlib import Path

import numpy as np

from benchmarks.race.cases import GUEST_CASES, GUESTS, TARGETS, Case
from benchmarks.race.entrants import DEFAULT_FIT, MODULES, OURS, Entrant, entrants, references
from benchmarks.race.workers import OUT_OF_TIME, Run, Workers
from benchmarks.workloads import cache_folder, load

# An entrant is dropped once it needs this many times the time of its side's fastest.
FAR_BEHIND = 1.6
# Budgets whose times differ by less than this factor are not told apart.
CLOSE_ENOUGH = 1.07
# F* is wanted to a tenth of the tightest target.
CERTIFIED = min(TARGETS) / 10
TIGHTEST_TOL_EFFORT = 56
FIRST_FIT_SECONDS = 3
REFERENCE = "reference "


def next_effort(
    runs: list[Run], by_tol: bool, optimum: float, target: float, limit: float
) -> int | None:
    """Choose the next effort to try, or None if the cheapest is known or beyond ``limit``."""

    def digits(run: Run) -> float:
        return -math.log10(min(max(run.objective - optimum, 1e-16), 1e16))

    def crossing(low: Run, high: Run) -> float:
        share = (wanted - digits(low)) / (digits(high) - digits(low))
        return low.effort + share * (high.effort - low.effort)

    wanted = -math.log10(target)
    if not runs:
        return 6 if by_tol else 3
    runs = sorted(runs, key=lambda run: run.effort)
    hit = next((run for run in runs if digits(run) >= wanted), None)
    if hit:
        if hit is runs[0]:
            return hit.effort // 2 or None
        miss = runs[runs.index(hit) - 1]
        if miss.failure or hit.effort - miss.effort == 1 or miss.busy > limit:
            return None
        if not by_tol and hit.effort <= CLOSE_ENOUGH * miss.effort:
            return None
        margin = max(1, (hit.effort - miss.effort) // 5)
        guess = max(math.ceil(crossing(miss, hit)), miss.effort + margin)
        return min(guess, hit.effort - margin)

    last, misses = runs[-1], [run for run in runs if not run.failure]
    if last.failure == OUT_OF_TIME and last.busy < limit / 1.3:
        return last.effort
    if last.failure == OUT_OF_TIME and misses and digits(misses[-1]) > wanted - 1:
        # The step from a near miss may have been longer than needed.
        too_long = next(run for run in runs if run.failure and run.effort > misses[-1].effort)
        between = (misses[-1].effort + too_long.effort) // 2
        return between if between > misses[-1].effort and misses[-1].busy < limit / 2 else None
    if last.failure or last.busy > 0.85 * limit:
        return None
    if by_tol:
        # Near the optimum the objective's error goes with the square of a gradient's.
        step = math.ceil(2 * (wanted - digits(last)))
        step = min(step, 6 if last.busy < limit / 10 else 3)
        return last.effort + step if last.effort < TIGHTEST_TOL_EFFORT else None
    earlier = [run for run in misses if run.effort <= last.effort / 2]
    guess = 3.0 * last.effort
    per_iteration = last.busy / last.effort
    if earlier:
        before = earlier[-1]
        if digits(last) > digits(before) + 0.01:
            guess = min(guess, 1.05 * crossing(before, last))
        elif before.effort >= 20:
            return None  # It has stalled, at its precision or at another problem's optimum.
        slope = (last.busy - before.busy) / (last.effort - before.effort)
        per_iteration = max(slope, per_iteration / 4)
    affordable = last.effort + (limit - last.busy) / per_iteration
    return max(math.ceil(min(guess, affordable)), last.effort + 1, int(1.1 * last.effort))


class Search:
    """All the fits made so far on one case."""

    def __init__(self, case: Case, workers: Workers, limit: float) -> None:
        self.case = case
        self.workers = workers
        self.limit = limit
        self.path = cache_folder() / f"race-{workers.threads}-threads" / f"{_file_name(case)}.json"
        if self.path.exists():
            saved = json.loads(self.path.read_text())
        else:
            X, y = load(case.workload, workers.data)
            if y.max() == 0:
                raise ValueError(f"{case.workload} has only one class.")
            shape = [*X.shape, int(y.max()) + 1]
            saved = {"shape": shape, "dense": isinstance(X, np.ndarray), "runs": {}}
        self.shape, self.dense = saved["shape"], saved["dense"]
        self.entrants = entrants(case, *self.shape)
        self.runs = {name: [Run(**run) for run in runs] for name, runs in saved["runs"].items()}

    def _save(self) -> None:
        runs = {name: [asdict(run) for run in runs] for name, runs in self.runs.items()}
        self.path.parent.mkdir(parents=True, exist_ok=True)
        partial = self.path.with_suffix(".partial")
        partial.write_text(json.dumps({"shape": self.shape, "dense": self.dense, "runs": runs}))
        partial.replace(self.path)

    def forget(self, library: str) -> None:
        """Drop a library's budgets, after it has changed. The optimum stays."""
        self.runs = {name: runs for name, runs in self.runs.items() if not name.startswith(library)}
        self._save()

    @property
    def optimum(self) -> float:
        """The lowest objective that any fit has reached."""
        return min((run.objective for runs in self.runs.values() for run in runs), default=math.inf)

    @property
    def uncertainty(self) -> float:
        """How far above F* ``optimum`` can be, by weak duality."""
        bounds = (run.bound for runs in self.runs.values() for run in runs)
        return max(self.optimum - max(bounds, default=-math.inf), 0)

    def find_optimum(self) -> None:
        """Make a tight fit with our solver, or else with a peer, and certify it in NumPy."""
        for entrant, effort in references(self.case, self.shape[2]):
            name = REFERENCE + entrant.name
            if self.uncertainty <= CERTIFIED:
                return
            if all(run.failure for run in self.runs.get(name, [])):
                run = self.workers.run(
                    self.case, entrant, effort, 10 * self.limit, timed=False, certify=True
                )
                self.runs[name] = [run]
                self._save()
            if math.isfinite(self.optimum):
                return

    def goal(self, target: float) -> float:
        """Return the error that the peers must reach: they owe no more than our default fit."""
        if target != TARGETS[0]:
            return target
        if DEFAULT_FIT.name not in self.runs:
            self.runs[DEFAULT_FIT.name] = [
                self.workers.run(self.case, DEFAULT_FIT, 0, 10 * self.limit, timed=False)
            ]
            self._save()
        (run,) = self.runs[DEFAULT_FIT.name]
        return target if run.failure else max(target, run.objective - self.optimum)

    def side(self, ours: bool) -> list[Entrant]:
        """List our automatic solver's entries, or the peers."""
        return [
            entrant
            for entrant in self.entrants
            if (entrant.library == OURS) == ours and (not ours or "solver" not in entrant.options)
        ]

    def guests(self, target: float) -> list[Entrant]:
        """List the entrants that are followed to the target however slow they are."""
        if self.case.name not in GUEST_CASES or target < TARGETS[0]:
            return []
        return [entrant for entrant in self.entrants if entrant.name.startswith(GUESTS)]

    def cheapest(self, entrant: Entrant, target: float) -> Run | None:
        """Return the entrant's fit of least effort that reached the target."""
        goal = self.optimum + target
        hits = [run for run in self.runs.get(entrant.name, []) if run.objective <= goal]
        return min(hits, key=lambda run: run.effort, default=None)

    def ranking(self, ours: bool, target: float) -> list[tuple[Entrant, Run]]:
        """List a side's entrants that reached the target, fastest first."""
        hits = [(entrant, self.cheapest(entrant, target)) for entrant in self.side(ours)]
        return sorted(((entrant, run) for entrant, run in hits if run), key=lambda hit: hit[1].busy)

    def _next_fit(self, target: float, libraries: list[str]) -> tuple[Entrant, int, float] | None:
        """Choose the next entrant, its effort and the seconds it is given."""
        queue = []
        for ours in (True, False):
            patience = self._patience(ours, target)
            # The most promising goes first, so that it sets the pace before the slow waste time.
            for entrant in sorted(
                self.side(ours), key=lambda e: self._projected_seconds(e, target)
            ):
                tried = len(self.runs.get(entrant.name, [])) > 1
                if not (tried and self._projected_seconds(entrant, target) > 2 * patience):
                    queue.append((entrant, patience))
        for entrant, limit in queue + [(guest, self.limit) for guest in self.guests(target)]:
            runs = self.runs.get(entrant.name, [])
            effort = next_effort(runs, entrant.knob == "tol", self.optimum, target, limit)
            if effort and entrant.library in libraries:
                # A first fit is cut short, and is made again only if nobody sets a faster pace.
                # Ending a process costs a restart, so a later one may overrun a little.
                return entrant, effort, max(1.1 * limit if runs else 0, FIRST_FIT_SECONDS)
        return None

    def peers_finished(self, target: float) -> bool:
        """Say whether every peer has had its chance at this target."""
        return not self._next_fit(target, [library for library in MODULES if library != OURS])

    def complete(self, target: float, libraries: list[str]) -> None:
        """Search until nothing worth trying is left for this target."""
        self.find_optimum()
        if not math.isfinite(self.optimum):
            failures = {run.failure for runs in self.runs.values() for run in runs}
            raise RuntimeError(f"No reference fit of {self.case} ended: {failures}")
        goal = self.goal(target)
        while fit := self._next_fit(goal, libraries):
            entrant, effort, seconds = fit
            run = self.workers.run(self.case, entrant, effort, seconds, timed=False)
            others = [old for old in self.runs.get(entrant.name, []) if old.effort != effort]
            self.runs[entrant.name] = [*others, run]
            self._save()
            outcome = run.failure or f"{run.busy:.2f} s, {run.objective - self.optimum:.1e}"
            print(f"{self.case}: {entrant.name}, effort {effort}: {outcome}", flush=True)

    @property
    def slack(self) -> float:
        """How much faster than in the search a fit may be once BLAS has its threads."""
        return math.sqrt(self.workers.threads) if self.dense else 1

    def _projected_seconds(self, entrant: Entrant, target: float) -> float:
        """Guess the time to the target as if every digit took equally long."""
        best = min(self.runs.get(entrant.name, []), key=lambda run: run.objective, default=None)
        if best is None:
            return 0
        error = min(max(best.objective - self.optimum, target), 0.5)
        return best.busy * math.log(target) / math.log(error)

    def _patience(self, ours: bool, target: float) -> float:
        ranking = self.ranking(ours, target)
        return (
            min(self.limit, FAR_BEHIND * self.slack * ranking[0][1].busy) if ranking else self.limit
        )


def _file_name(case: Case) -> str:
    name = re.sub(r"[^\w.=-]+", "_", str(case))
    if (path := Path(case.workload)).is_file():
        # A user's file that has changed is another problem.
        stamp = f"{path.resolve()} {path.stat().st_size} {path.stat().st_mtime_ns}"
        name += "_" + hashlib.sha256(stamp.encode()).hexdigest()[:12]
    return name
