"""Random problems of the kinds that users bring. A seed fixes the data, the model and its judge."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import logsumexp
from sklearn import linear_model, svm
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.preprocessing import OneHotEncoder

import sklearn_asaga

ROWS, INVERSE_STRENGTHS = (5000, 100_000), (1e-3, 1e5)
# scikit-learn's Newton solver forms a matrix of coefficients x coefficients.
_MOST_NEWTON_COEFFICIENTS = 2000
Random = np.random.Generator


def log_uniform(rng: Random, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def correlated(rng: Random, n_rows: int) -> np.ndarray:
    width = int(log_uniform(rng, 5, 300))
    shared = rng.normal(size=(n_rows, 4)) @ rng.normal(size=(4, width))
    return shared / 2 + log_uniform(rng, 0.1, 3) * rng.normal(size=(n_rows, width))


def skewed(rng: Random, n_rows: int) -> np.ndarray:
    """Amounts: log-normal, in units that differ by up to 1e4."""
    X = correlated(rng, n_rows)
    return np.exp(rng.uniform(0.5, 1.5) * X / X.std(axis=0)) * 10 ** rng.uniform(-1, 3, X.shape[1])


def one_hot(rng: Random, n_rows: int) -> Any:
    levels = [log_uniform(rng, 2, n_rows) for _ in range(rng.integers(3, 13))]
    codes = levels * rng.random((n_rows, len(levels))) ** rng.uniform(1, 3)
    return OneHotEncoder().fit_transform(codes.astype(int))


def mixed(rng: Random, n_rows: int) -> Any:
    return sparse.hstack([one_hot(rng, n_rows), skewed(rng, n_rows)[:, :5]], format="csr")


def counts(rng: Random, n_rows: int) -> Any:
    """Words by Zipf's law, in documents of very different lengths."""
    width = int(log_uniform(rng, 1000, 100_000))
    lengths = 1 + rng.lognormal(np.log(log_uniform(rng, 5, 40)), 0.8, n_rows).astype(int)
    rows = np.arange(n_rows).repeat(lengths)
    words = (width ** rng.random(len(rows))).astype(int)
    places = rows.astype(np.int32), words.astype(np.int32)
    return sparse.csr_matrix((np.ones(len(rows)), places), shape=(n_rows, width))


def tf_idf(rng: Random, n_rows: int) -> Any:
    return TfidfTransformer().fit_transform(counts(rng, n_rows))


KINDS: list[Callable[[Random, int], Any]] = [correlated, skewed, one_hot, mixed, counts, tf_idf]
# Each model's class, and the share of L1 in its penalty.
MODELS = [
    *[("LogisticRegression", 0.0)] * 3, ("LogisticRegression", 1.0),
    ("LinearSVC", 0.0), ("LinearSVC", 0.0), ("LinearSVC", 1.0),
    ("Ridge", 0.0), ("ElasticNet", 1.0), ("ElasticNet", 0.5),
]  # fmt: skip


@dataclass(frozen=True)
class Problem:
    kind: str
    estimator: str
    l1_ratio: float
    C: float  # the weight of the summed loss against the penalty
    X: Any
    y: np.ndarray
    weights: np.ndarray | None

    @classmethod
    def drawn(cls, seed: int) -> "Problem":
        rng = np.random.default_rng(seed)
        kind, (estimator, l1_ratio) = (each[rng.integers(len(each))] for each in (KINDS, MODELS))
        C, n_rows = log_uniform(rng, *INVERSE_STRENGTHS), int(log_uniform(rng, *ROWS))
        X, n_classes = kind(rng, n_rows), rng.choice([2, 2, 2, 3, 8])
        weights = rng.lognormal(0, rng.uniform(0.5, 2), n_rows) if rng.random() < 0.3 else None
        truth = rng.normal(size=(X.shape[1], n_classes))
        truth *= rng.random((X.shape[1], 1)) < rng.choice([0.1, 1])
        truth[0] = rng.normal(size=n_classes)
        scores = X @ (truth if sparse.issparse(X) and kind is not mixed else truth / _sizes(X))
        scores = (scores - scores.mean(axis=0)) / (scores.std() or 1) * log_uniform(rng, 0.5, 5)
        if estimator in ("Ridge", "ElasticNet"):
            y = log_uniform(rng, 1, 1000) * (scores[:, 0] + rng.normal(size=n_rows))
        else:
            rarity = np.linspace(0, rng.choice([0, 2, 6]), n_classes)
            y = (scores - rarity + rng.gumbel(size=scores.shape)).argmax(axis=1)
            y[: 2 * n_classes] = np.arange(2 * n_classes) // 2
        return cls(kind.__name__.replace("_", "-"), estimator, l1_ratio, C, X, y, weights)

    @property
    def model(self) -> str:
        return f"{self.estimator}, {({0.0: 'L2', 1.0: 'L1'}).get(self.l1_ratio, 'L1 and L2')}"

    @property
    def n_classes(self) -> int:
        """1 for a regression."""
        return int(self.y.max()) + 1 if self.y.dtype.kind == "i" else 1

    @property
    def is_one_vs_rest(self) -> bool:
        return self.estimator == "LinearSVC" and self.n_classes > 2

    def _parameters(self) -> dict[str, Any]:
        total = len(self.y) if self.weights is None else self.weights.sum()
        by_class: dict[str, dict[str, Any]] = {
            "LogisticRegression": {"C": self.C, "l1_ratio": self.l1_ratio},
            "LinearSVC": {"C": self.C, "penalty": "l1" if self.l1_ratio else "l2"},
            "Ridge": {"alpha": 1 / self.C},
            "ElasticNet": {"alpha": 1 / self.C / total, "l1_ratio": self.l1_ratio},
        }
        return by_class[self.estimator]

    def ours(self) -> Any:
        return getattr(sklearn_asaga, self.estimator)(**self._parameters(), n_jobs=1)

    def peers(self) -> Iterator[tuple[str, Any]]:
        """scikit-learn's estimator under each solver that takes the problem."""
        is_dense, variants = not sparse.issparse(self.X), dict[str, dict[str, Any]]()
        if self.estimator == "LinearSVC":
            variants = {"primal": {"dual": False}} | (
                {} if self.l1_ratio else {"dual": {"dual": True}}
            )
        elif self.estimator == "ElasticNet":
            variants = {"descent": {}} | ({"Gram": {"precompute": True}} if is_dense else {})
        else:
            solvers = ["cholesky"] if is_dense else ["sparse_cg", "lsqr"]
            if self.estimator == "LogisticRegression":
                is_small = self.X.shape[1] * self.n_classes < _MOST_NEWTON_COEFFICIENTS
                solvers = ["newton-cholesky"] * is_small + ["newton-cg", "lbfgs"]
                solvers = ["liblinear"] * (self.n_classes == 2) + (
                    ["saga"] if self.l1_ratio else solvers
                )
            variants = {solver: {"solver": solver} for solver in solvers}
        kind = getattr(svm if self.estimator == "LinearSVC" else linear_model, self.estimator)
        for name, own in variants.items():
            yield name, kind(**self._parameters(), **own, max_iter=10**6, random_state=0)

    def objective(self, model: Any) -> float:
        """In NumPy, with the intercept unpenalised; summed over one-vs-rest classes."""
        coef, y = np.atleast_2d(model.coef_), self.y
        scores = self.X @ coef.T + model.intercept_
        if self.n_classes == 1:
            losses = (scores[:, 0] - y) ** 2 / 2
        elif self.estimator == "LinearSVC":
            signs = 2 * np.eye(self.n_classes)[y][:, -len(coef) :] - 1
            losses = np.square(np.maximum(1 - signs * scores, 0)).sum(axis=1)
        else:
            scores = np.c_[np.zeros(len(y)), scores] if len(coef) == 1 else scores
            losses = logsumexp(scores, axis=1) - scores[np.arange(len(y)), y]
        penalty = self.l1_ratio * np.abs(coef).sum() + (1 - self.l1_ratio) * np.sum(coef**2) / 2
        return self.C * np.sum(losses if self.weights is None else losses * self.weights) + penalty


def _sizes(X: Any) -> np.ndarray:
    """Of each column's entries that are not zero."""
    totals, n_entries = (np.asarray(each.sum(axis=0)).reshape(-1, 1) for each in (abs(X), X != 0))
    return totals / n_entries
