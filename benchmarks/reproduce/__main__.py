"""Repeat the experiments of the ASAGA and SACD papers, and write their tables and figures.

    python -m benchmarks.reproduce                       all of them, on all cores
    python -m benchmarks.reproduce race --rows 50000     one, on a sample of the rows

The real data sets are used if the data folder has libsvm/rcv1.svm, libsvm/url.svm or
libsvm/covtype.svm, plain or compressed. Each one missing gets a stand-in of the same kind.
"""

import argparse
import shlex
import time
import warnings
from pathlib import Path

import joblib
from sklearn.exceptions import ConvergenceWarning

from benchmarks import machine
from benchmarks.reproduce import counted, timed
from benchmarks.reproduce.study import Study
from sklearn_asaga.diagnostics._experiment import doubling_counts

EXPERIMENTS = {
    experiment.__name__: experiment
    for experiment in (
        *(counted.constants, counted.hogwild, counted.iterations, counted.simulation, counted.sacd),
        *(timed.race, timed.steps, timed.overlap, timed.atomics, timed.updates),
    )
}
# The papers' data set, a real one like it, and a generated one.
CHOICES = [
    ("rcv1", "sentences", "rcv1-shaped"),
    ("url", "flights", "url-shaped"),
    ("covtype", "flights-dense", "dense"),
]


def _count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    listing = "\n".join(f"  {name:<12}{each.__doc__}" for name, each in EXPERIMENTS.items())
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.reproduce",
        description=__doc__,
        epilog=f"experiments (from race on, they need an idle machine):\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("experiments", nargs="*", metavar="EXPERIMENT", help="default: all")
    add("--workloads", nargs="+", metavar="NAME", help="workloads' names, or LIBSVM files")
    add("--data", metavar="FOLDER", help="the data folder; default: $WORKLOADS_DATA")
    add("--rows", type=_count, help="use a random sample of at most so many rows")
    add("--threads", type=_count, nargs="+", help="default: 1, 2, 4, ... up to all cores")
    add("--repeats", type=_count, default=3, help="runs behind each median; default: 3")
    default = Path("build/reproduced")
    add("--output", type=Path, default=default, metavar="FOLDER", help=f"default: {default}")
    return parser


def _first_available(names: tuple[str, ...], options: argparse.Namespace) -> Study:
    for name in names[:-1]:
        try:
            return Study.load(name, options.data, options.rows)
        except FileNotFoundError:
            continue
    return Study.load(names[-1], options.data, options.rows)


def _command(name: str, options: argparse.Namespace, studies: list[Study]) -> str:
    words = [name, "--workloads", *(study.name for study in studies)]
    words += ["--rows", str(options.rows)] if options.rows else []
    words += ["--repeats", str(options.repeats)] if options.repeats != 3 else []
    if options.threads != doubling_counts(joblib.cpu_count()):
        words += ["--threads", *map(str, options.threads)]
    return f"python -m benchmarks.reproduce {shlex.join(words)}"


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.experiments if name not in EXPERIMENTS]:
        parser.error(f"no experiment {unknown[0]!r}; choose from {', '.join(EXPERIMENTS)}")
    options.threads = options.threads or doubling_counts(joblib.cpu_count())
    choices = [(name,) for name in options.workloads] if options.workloads else CHOICES
    try:
        studies = [_first_available(names, options) for names in choices]
    except (FileNotFoundError, ValueError) as error:
        parser.error(str(error))
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.experiments or EXPERIMENTS:
        began = time.perf_counter()
        with warnings.catch_warnings():
            # A run that falls short is a dash in its table.
            warnings.filterwarnings("ignore", ".*(did not reach|max_iter)", ConvergenceWarning)
            findings = EXPERIMENTS[name](studies, options)
        for title, finding in findings.items():
            print(f"\n## {title}\n\n{finding.markdown()}", flush=True)
            text = (
                f"{finding.markdown()}\n\n```console\n$ {_command(name, options, studies)}\n```\n"
            )
            (options.output / f"{title}.md").write_text(text, encoding="utf-8")
            if finding.figure:
                finding.figure.savefig(options.output / f"{title}.png", dpi=100)
        print(f"\n{name} took {time.perf_counter() - began:.0f} s.", flush=True)
    (options.output / "machine.md").write_text(machine.describe() + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
