"""Race whole fit calls against other libraries: python -m benchmarks.race [CASE ...]

The race has three steps. "search" finds each solver's cheapest budget for each target; it is
slow, keeps every fit on disk, resumes where it stopped, and tolerates a busy machine. "time"
times the finalists in turns, and "plot" measures suboptimality against time; both need a quiet
machine. The peers come with: pip install ".[benchmark]"
"""

import argparse
import json
import math
from pathlib import Path

import joblib

from benchmarks import machine, tables
from benchmarks.race import curves, report
from benchmarks.race.cases import STANDARD, TARGETS, Case
from benchmarks.race.entrants import MODULES
from benchmarks.race.search import Search
from benchmarks.race.timing import time_heats
from benchmarks.race.workers import Workers

STEPS = ("search", "time", "plot")
PANELS = 3


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.race",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add(
        "cases",
        nargs="*",
        metavar="CASE",
        help="WORKLOAD[,alpha=NUMBER][,l1], where WORKLOAD is a name in benchmarks/workloads.py "
        "or a LIBSVM file (default: every standard case whose data is there)",
    )
    add("--data", help="folder of the real data sets (default: $WORKLOADS_DATA)")
    add("--steps", nargs="+", choices=STEPS, default=STEPS)
    add("--targets", nargs="+", type=float, choices=TARGETS, default=TARGETS)
    add("--intercept", nargs="+", choices=("no", "yes"), default=("no", "yes"))
    add("--libraries", nargs="+", choices=MODULES, default=list(MODULES), help="whom to search")
    add("--forget", nargs="+", choices=MODULES, default=(), help="search these afresh")
    add("--threads", type=int, default=joblib.cpu_count())
    add("--limit", type=float, default=25, help="seconds that a fit may take (default: 25)")
    add("--repeats", type=int, default=5)
    add(
        "--minutes", type=float, default=math.inf, help="time slow cases fewer times to end in time"
    )
    add("--output", type=Path, default=Path("build/benchmarks"), help="folder for the results")
    return parser


def _open_searches(args: argparse.Namespace, workers: Workers) -> list[Search]:
    searches = []
    for text in args.cases or STANDARD:
        try:
            for intercept in args.intercept:
                searches.append(Search(Case.parse(text, intercept == "yes"), workers, args.limit))
        except FileNotFoundError as error:
            if args.cases:
                raise
            print(f"Leaving out {text}. {error}")
    return searches


def _time(searches: list[Search], args: argparse.Namespace) -> None:
    results = {"machine": machine.describe(), "threads": args.threads, "heats": []}
    for heat in time_heats(searches, args.targets, args.repeats, args.minutes):
        results["heats"].append(heat)
        print(f"{heat['target']:.0e}", tables.row(report.heat_row(heat)), flush=True)
        (args.output / "race.json").write_text(json.dumps(results, indent=1))
        (args.output / "race.md").write_text(report.markdown(results))
    print("\n" + report.markdown(results))


def main(argv: list[str] | None = None) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    if min(args.threads, args.limit, args.repeats, args.minutes) <= 0:
        parser.error("--threads, --limit, --repeats and --minutes must be positive.")
    with Workers(args.data, args.threads) as workers:
        try:
            searches = _open_searches(args, workers)
        except (OSError, ValueError) as error:
            parser.error(str(error))
        for search in searches:
            for library in args.forget:
                search.forget(library)
        for search in searches if "search" in args.steps else ():
            for target in sorted(args.targets, reverse=True):
                search.complete(target, args.libraries)
        if unsearched := [str(search.case) for search in searches if not search.runs]:
            parser.error(f"Run the search step first for: {'; '.join(unsearched)}")
        args.output.mkdir(parents=True, exist_ok=True)
        if "time" in args.steps:
            _time(searches, args)
        if "plot" in args.steps:
            alike = [s for s in searches if s.case.intercept == searches[-1].case.intercept]
            curves.plot(alike[:PANELS], args.output / "race.png")
            print(f"Drew {args.output / 'race.png'}")


if __name__ == "__main__":
    main()
