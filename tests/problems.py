"""Generated problems of the kinds that users bring, large enough for the threaded paths."""

from functools import cache

import numpy as np
from scipy import optimize, sparse
from sklearn.preprocessing import OneHotEncoder, normalize, scale

from tests.reference import Reference


def _labels(X, rng, n_classes=2):
    scores = X @ rng.standard_normal((X.shape[1], n_classes))
    scores = 2 * (scores - scores.mean(axis=0)) / scores.std()
    return np.argmax(scores + rng.gumbel(size=scores.shape), axis=1)


def _word_counts(lengths, n_words, rng):
    """Documents whose words follow Zipf's law."""
    frequencies = 1 / (3 + np.arange(n_words))
    words = rng.choice(n_words, lengths.sum(), p=frequencies / frequencies.sum())
    documents = np.repeat(np.arange(len(lengths)), lengths)
    return sparse.csr_array((np.ones(len(words)), (documents, words)), (len(lengths), n_words))


def _text(n_documents, n_words, length, rng):
    counts = _word_counts(1 + rng.poisson(length, n_documents), n_words, rng)
    rarity = np.log(n_documents / (1 + (counts > 0).sum(axis=0)))
    return normalize(sparse.csr_array(counts * (1 + rarity)))


def _indicators(n_rows, rng, *, crossed):
    codes = np.column_stack([(size * rng.random(n_rows) ** 2) // 1 for size in (3, 7, 12, 16)])
    if crossed:
        pairs = [100 * codes[:, a] + codes[:, b] for a in range(4) for b in range(a)]
        codes = np.column_stack([codes, *pairs, (3000 * rng.random(n_rows) ** 3) // 1])
    return sparse.csr_array(OneHotEncoder().fit_transform(codes))


def _table(n_rows, rng):
    numbers = rng.standard_normal((n_rows, 6)) + rng.standard_normal((n_rows, 1))
    return scale(np.c_[numbers, _indicators(n_rows, rng, crossed=False).toarray()])


def _sentences(n_reviews, rng):
    """Short rows in groups of neighbours that share a few rare words."""
    review = np.repeat(np.arange(n_reviews), 1 + rng.poisson(10, n_reviews))
    own_words = 4 * review + rng.integers(4, size=len(review))
    own = sparse.csr_array((np.full(len(review), 0.7), (np.arange(len(review)), own_words)))
    return normalize(sparse.hstack([_text(len(review), 3000, 12, rng), own], "csr"))


def _log(n_rows, rng):
    """Events in order of time, with crosses of the day that are nested in each other."""
    day = np.sort(rng.integers(60, size=n_rows))
    place, kind, hour = ((size * rng.random(n_rows) ** 2) // 1 for size in (3, 8, 12))
    crosses = [10 * day + place, 10 * day + kind, 100 * day + hour, 1000 * day + 10 * hour + place]
    codes = np.column_stack([day // 20, day, place, kind, hour, 100 * kind + hour, *crosses])
    return sparse.csr_array(OneHotEncoder().fit_transform(codes))


KINDS = {
    "wide text": lambda rng: (_text(4000, 60_000, 100, rng), 2),
    "short wide text": lambda rng: (_text(17_000, 200_000, 15, rng), 2),
    "tall text": lambda rng: (_text(40_000, 5000, 15, rng), 2),
    "one-hot": lambda rng: (_indicators(40_000, rng, crossed=True), 2),
    "dense": lambda rng: (_table(40_000, rng), 2),
    "topics": lambda rng: (_text(8000, 3000, 30, rng), 6),
    "raw counts": lambda rng: (_word_counts(rng.lognormal(3, 1.3, 2000).astype(int), 8000, rng), 6),
    "sentences": lambda rng: (_sentences(12_000, rng), 2),
    "log": lambda rng: (_log(130_000, rng), 2),
}


@cache
def generated(kind):
    rng = np.random.default_rng(0)
    X, n_classes = KINDS[kind](rng)
    loss = "logistic" if n_classes == 2 else "softmax"
    return Reference(X, _labels(X, rng, n_classes), loss, l2=1.0)


def minimum_by_scipy(reference):
    """The least objective of a problem without an L1 term."""
    n_outputs = int(reference.y.max()) + 1 if reference.loss == "softmax" else 1
    squares = reference.weights @ reference.X**2 + reference.l2
    units = np.append(squares, reference.weights.sum()) ** -0.5

    def evaluate(unknowns):
        model = unknowns.reshape(n_outputs, -1) * units
        gradient = np.column_stack(reference.gradient(model[:, :-1], model[:, -1]))
        return reference.objective(model[:, :-1], model[:, -1]), (gradient * units).ravel()

    options = {"ftol": 1e-13, "gtol": 1e-7, "maxiter": 5000}
    start = np.zeros(n_outputs * len(units))
    return optimize.minimize(evaluate, start, jac=True, method="L-BFGS-B", options=options).fun
