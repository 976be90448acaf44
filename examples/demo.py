"""Fit one large sparse problem with both of our SAGA engines and with scikit-learn's saga.

From the repository's root: make demo [DATA=file.svm], or python -m examples.demo [file.svm]
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np
from sklearn import linear_model

from benchmarks.libsvm import read_libsvm
from benchmarks.objective import objective
from benchmarks.workloads import zipf
from sklearn_asaga import LogisticRegression

ENGINES = {
    "sync-saga": "whose threads work in rounds",
    "asaga": "whose threads are lock-free",
}


def split(X: Any, labels: np.ndarray) -> list[Any]:
    """Number the classes and hold out a fifth of each; a class too small for that is kept whole."""
    if (labels != labels.round()).any():
        raise ValueError("The labels are not whole numbers: the demo needs classes.")
    classes, y = np.unique(labels, return_inverse=True)
    if len(classes) < 2:
        raise ValueError(f"Every row has the label {classes[0]:g}: the demo needs two classes.")
    held_out = np.zeros(len(y), bool)
    for label in range(len(classes)):
        rows = np.flatnonzero(y == label)
        held_out[np.random.default_rng(0).permutation(rows)[: len(rows) // 5]] = True
    return [X[~held_out], X[held_out], y[~held_out], y[held_out]]


def compare(X_train: Any, X_test: Any, y_train: np.ndarray, y_test: np.ndarray) -> None:
    """Fit the three models, at default settings but for the solver, and print a line for each."""
    print(
        f"{X_train.shape[0]:,} rows x {X_train.shape[1]:,} columns, {X_train.nnz:,} entries, "
        f"{y_train.max() + 1} classes; {len(y_test):,} more rows held out.\n"
    )
    print(f"{'':24}{'threads':>8}{'seconds':>9}{'objective':>14}{'accuracy':>10}  finished by")
    models = {
        f"sklearn-asaga {engine}": LogisticRegression(solver=engine, n_jobs=-1, random_state=0)
        for engine in ENGINES
    }
    models["scikit-learn saga"] = linear_model.LogisticRegression(solver="saga", random_state=0)
    seconds, notes = [], []
    for name, model in models.items():
        with warnings.catch_warnings(record=True) as caught:
            start = time.perf_counter()
            model.fit(X_train, y_train)
            seconds.append(time.perf_counter() - start)
        notes += [f"{name} warns: {warning.message}" for warning in caught]
        value = objective(X_train, y_train, model.coef_, model.intercept_, alpha=1.0, l1=False)
        accuracy = f"{model.score(X_test, y_test):.4f}" if len(y_test) else "-"
        threads, solver = getattr(model, "n_threads_", 1), getattr(model, "solver_", "saga")
        line = f"{name:24}{threads:8}{seconds[-1]:9.3f}{value:14.8f}{accuracy:>10}  {solver}"
        print(line, flush=True)
    print()
    for (engine, meaning), own in zip(ENGINES.items(), seconds):
        print(f"saga took {seconds[-1] / own:.1f} times as long as {engine}, {meaning}.")
    print("The objective is the mean penalised training loss: lower is nearer the optimum.")
    for note in notes:
        print(note)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("demo", description=__doc__)
    parser.add_argument("file", nargs="?", help="a LIBSVM file (default: generated text-like data)")
    file = parser.parse_args(argv).file
    try:
        print(f"Reading {file}" if file else "Generating text-like data", flush=True)
        compare(*split(*(read_libsvm(file) if file else zipf(300_000, 50_000, 50))))
    except (OSError, ValueError, MemoryError) as error:
        parser.exit(1, f"demo: {error}\n")


if __name__ == "__main__":
    main()
