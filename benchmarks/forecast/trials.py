"""Record and time each workload under each plan, and set the results out."""

import argparse
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any

import joblib
from scipy import sparse

from benchmarks.forecast.model import PARTS, predict
from benchmarks.forecast.recording import PAPER, Recorder, Recording
from benchmarks.forecast.units import Gauge, Units
from benchmarks.scaling import crowding
from benchmarks.tables import table
from benchmarks.workloads import load
from sklearn_asaga.diagnostics._experiment import doubling_counts


class Trial:
    """One workload's fits, in turns. A plan is its threads, and whether it is the papers'."""

    def __init__(self, name: str, args: argparse.Namespace, recorder: Recorder, gauge: Gauge):
        X, y = load(name, args.data)
        if not sparse.issparse(X):
            raise ValueError(f"{name} is dense, and the model is of sparse fits.")
        self.name, cores = Path(name).name, gauge.n_cores
        self.plans = [(count, False) for count in doubling_counts(cores)[1:]]
        self.plans += [(args.cores, False)] * (args.cores > cores) + [(cores, True)]
        self.recordings: dict[tuple[int, bool], list[Recording]] = defaultdict(list)
        # The cost of a transfer changes as a virtual machine's cores are moved, so each clock is
        # set beside a prediction from the unit costs just before and after it.
        self.checks: dict[tuple[int, bool], list[tuple[float, float]]] = defaultdict(list)
        units, crowdings, alone = [], [], []
        recorder.clock(X, y, cores, cores, max_iter=1)  # the first fit pays for imports
        for seed in range(args.repeats):
            alone.append(recorder.clock(X, y, 1, 1, random_state=seed))
            crowdings.append(crowding(X, y, cores))
            for plan in dict.fromkeys([*self.plans, (args.cores, False)]):
                parameters: dict[str, Any] = {"random_state": seed, **(PAPER if plan[1] else {})}
                threads = min(plan[0], cores)
                recording = recorder.record(X, y, plan[0], {threads, plan[0]}, **parameters)
                before = gauge.measure()
                seconds, _ = recorder.clock(X, y, plan[0], threads, **parameters)
                units.append(Units.median([before, gauge.measure()]))
                parts = predict(recording, threads, units[-1], max(median(crowdings), 1.0))
                self.recordings[plan].append(recording)
                self.checks[plan].append((parts.total(), seconds))
        self.units, self.crowding = Units.median(units), max(median(crowdings), 1.0)
        self.seconds, self.epochs = map(median, zip(*alone))

    def predicted(self, plan: tuple[int, bool], threads: int, units: Units) -> Counter[str]:
        """The median recording's."""
        parts = [predict(each, threads, units, self.crowding) for each in self.recordings[plan]]
        return sorted(parts, key=Counter.total)[(len(parts) - 1) // 2]

    def checked_rows(self, cores: int) -> list[list[object]]:
        rows = []
        for plan in self.plans:
            checks = sorted(self.checks[plan], key=lambda check: check[0] / check[1])
            threads, (seconds, clock) = min(plan[0], cores), checks[(len(checks) - 1) // 2]
            label = "published, 3 epochs" if plan[1] else f"for {plan[0]} threads"
            figures = f"{1e3 * seconds:.0f}", f"{1e3 * clock:.0f}", f"{seconds / clock - 1:+.0%}"
            serial = median(each.serial / each.seconds for each in self.recordings[plan])
            rows.append([self.name, label, threads, *figures, f"{serial:.1%}"])
        return rows

    def forecast_row(self, cores: int, bandwidth: float) -> list[object]:
        plan = cores, False
        parts = self.predicted(plan, cores, replace(self.units, byte=1e-9 / bandwidth))
        epochs = median(each.epochs for each in self.recordings[plan])
        return [
            self.name,
            f"{1e3 * self.seconds:.0f}",
            *(
                f"{1e3 * seconds:.1f}"
                for seconds in (*map(parts.__getitem__, PARTS), parts.total())
            ),
            f"{self.seconds / parts.total():.1f}",
            f"{epochs:g} / {self.epochs:g}",
        ]

    def counts_row(self, cores: int) -> list[object]:
        phases = self.recordings[cores, False][0].phases
        each = [phase.traffic for phase in phases]
        return [
            self.name,
            f"{sum(traffic.n_bytes for traffic in each) / 1e9:.2f}",
            f"{sum(traffic.overlapped + traffic.waited for traffic in each) / 1e6:.1f}",
            f"{sum(traffic.hottest for traffic in each):,.0f}",
            f"{sum(traffic.atomics for traffic in each) / 1e6:.2f}",
            f"{sum(phase.barriers for phase in phases):,.0f}",
            f"{self.crowding:.2f}",
        ]


def _describe(units: Units, bandwidth: float) -> str:
    return (
        f"Measured here: a cache line changes cores in {1e9 * units.waited_transfer:.0f} ns, or "
        f"{1e9 * units.overlapped_transfer:.1f} ns among many, or "
        f"{1e9 * units.row_transfer:.0f} ns for an atomic addition; a barrier of two threads takes "
        f"{1e9 * units.barrier:.0f} ns; a sleeping thread runs after {1e6 * units.waking:.0f} µs, "
        f"of which {1e6 * units.wake_call:.1f} are the caller's; memory gives "
        f"{1e-9 / units.byte:.0f} GB/s. Assumed for the prediction: {bandwidth:g} GB/s."
    )


def report(names: list[str], args: argparse.Namespace, regions: Path, units: Path) -> str:
    cores = joblib.cpu_count()
    recorder, gauge = Recorder(regions), Gauge(units, cores)
    trials = [Trial(name, args, recorder, gauge) for name in names]
    checked = ["Workload", "Plan", "Threads", "Predicted (ms)", "Clock (ms)", "Error"]
    checked += ["Serial share"]
    forecast = ["Workload", "One thread, timed (ms)", *map(str.capitalize, PARTS)]
    forecast += [f"{args.cores} cores, predicted (ms)", "Predicted gain", "Epochs / one thread's"]
    counts = [f"A fit's counts for {args.cores} threads", "GB streamed", "Million transfers"]
    counts += ["Of the hottest lines", "Million atomics", "Barriers", "Crowding"]
    return "\n\n".join(
        [
            table(checked, [row for trial in trials for row in trial.checked_rows(cores)]),
            table(forecast, [trial.forecast_row(args.cores, args.bandwidth) for trial in trials]),
            table(counts, [trial.counts_row(args.cores) for trial in trials]),
            _describe(Units.median([trial.units for trial in trials]), args.bandwidth),
        ]
    )
