"""Time multilabel fits, and one class against the rest, beside scikit-learn on the same cores.

    python -m benchmarks.labels imdb --data FOLDER

The labels are generated: each marks the highest scores of a noisy linear model of its own, from 30%
of the rows down to 0.1%. The peer is scikit-learn's quickest here: LIBLINEAR's dual solver at a
loose `tol`, with a label on each core. One-by-one fits are timed on at most 32 labels, and scaled.
"""

import argparse
from typing import Any

import joblib
import numpy as np
from sklearn import linear_model, svm
from sklearn.base import clone
from sklearn.multiclass import OneVsRestClassifier

import sklearn_asaga
from benchmarks import machine, tables, workloads
from benchmarks.running import timed

PEER_LABELS = 32
PEERS = {
    "LogisticRegression": linear_model.LogisticRegression(solver="liblinear", dual=True, tol=0.1),
    "LinearSVC": svm.LinearSVC(dual=True, tol=0.1),
}


def scores_of(X: Any, count: int) -> np.ndarray:
    """Each of a twentieth of the 5,000 most frequent columns."""
    rng = np.random.default_rng(0)
    frequent = np.argsort(-np.bincount(X.indices, minlength=X.shape[1]))[:5000]
    shape = len(frequent), count
    scores = X[:, frequent] @ (rng.normal(size=shape) * (rng.random(shape) < 0.05))
    scores = (scores - scores.mean(axis=0)) / (scores.std(axis=0) + 1e-12)
    return scores + 0.3 * rng.normal(size=scores.shape)


def labels_of(scores: np.ndarray) -> np.ndarray:
    shares = np.geomspace(0.3, 1e-3, scores.shape[1])
    return np.column_stack([s > np.quantile(s, 1 - share) for s, share in zip(scores.T, shares)])


def race(name: str, X: Any, y: np.ndarray, jobs: int, repeats: int) -> list:
    """y has a column for each label, or else holds classes."""
    marks = y if y.ndim == 2 else y[:, None] == np.unique(y)
    count, ours = marks.shape[1], getattr(sklearn_asaga, name)(n_jobs=jobs)
    sample = marks[:, np.linspace(0, count - 1, min(count, PEER_LABELS)).astype(int)]

    def one_by_one(model: Any) -> float:
        with joblib.parallel_config(backend="threading"):
            seconds, _ = timed(OneVsRestClassifier(model, n_jobs=jobs).fit, X, sample)
        return seconds * count / sample.shape[1]

    turns = [
        (
            timed(clone(ours).fit, X, y)[0],
            one_by_one(clone(ours).set_params(n_jobs=1)),
            one_by_one(PEERS[name]),
        )
        for _ in range(repeats)
    ]
    own, *others = np.median(turns, axis=0)
    kind = "labels" if y.ndim == 2 else "classes"
    return [name, f"{count} {kind}", f"{own:.3g}", *(f"{s:.3g} ({s / own:.1f}x)" for s in others)]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workload", help="a sparse one, or a LIBSVM file")
    parser.add_argument("--data", help="the folder of the workloads' files")
    parser.add_argument("--counts", type=int, nargs="+", default=[30, 400])
    parser.add_argument("--jobs", type=int, default=joblib.cpu_count())
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args(arguments)
    X, _ = workloads.load(options.workload, options.data)
    print(f"{machine.describe()} n_jobs={options.jobs}.\n")
    print(tables.table(["Fit", "y", "Seconds", "Ours in OneVsRestClassifier", "scikit-learn"]))
    for count in options.counts:
        scores = scores_of(X, count)
        fits = [(name, labels_of(scores)) for name in PEERS]
        fits += [("LinearSVC", scores.argmax(axis=1))] * (count == options.counts[-1])
        for name, y in fits:
            print(tables.row(race(name, X, y, options.jobs, options.repeats)), flush=True)


if __name__ == "__main__":
    main()
