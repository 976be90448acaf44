"""Bad input is refused with its cause, and leaves the estimator as it was."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.exceptions import NotFittedError

from sklearn_asaga import LinearSVC, LogisticRegression, LogisticRegressionCV

from .cases import ALL, CLASSIFIERS, N_SAMPLES, REGRESSORS, for_each, make, small_problem


def with_entry(array, value):
    array = array.astype(float)
    (array.data if sparse.issparse(array) else array.reshape(-1))[-3] = value
    return array


def with_broken(X, kind, part, value):
    X = X.asformat(kind, copy=True)
    getattr(X, part)[5] = value
    return X


ONES = np.ones(N_SAMPLES)
BROKEN_STRUCTURE = {
    "column too large": (lambda X: with_broken(X, "csr", "indices", X.shape[1]), "ind(ex|ices)"),
    "negative column": (lambda X: with_broken(X, "csr", "indices", -1), "ind(ex|ices)"),
    "decreasing indptr": (lambda X: with_broken(X, "csr", "indptr", 0), "indptr"),
    "indptr past the end": (lambda X: with_broken(X, "csr", "indptr", 10**9), "indptr"),
    "integer csr": (lambda X: with_broken(X.astype(int), "csr", "indices", 10**9), "ind(ex|ices)"),
    "boolean csr": (lambda X: with_broken(X.astype(bool), "csr", "indptr", 10**9), "indptr"),
    "csc row": (lambda X: with_broken(X, "csc", "indices", 10**9), "ind(ex|ices)"),
    "csc indptr": (lambda X: with_broken(X, "csc", "indptr", 0), "indptr"),
    "coo row": (lambda X: with_broken(X, "coo", "row", 10**9), "ind(ex|ices)"),
}
BAD_X = BROKEN_STRUCTURE | {
    "sparse NaN": (lambda X: with_entry(X, np.nan), "NaN"),
    "sparse infinity": (lambda X: with_entry(X, -np.inf), "infinit"),
    "dense NaN": (lambda X: with_entry(X.toarray(), np.nan), "NaN"),
    "dense infinity": (lambda X: with_entry(X.toarray(), np.inf), "infinit"),
    "complex": (lambda X: X * 1j, "Complex"),
}
BAD_FITS = {
    name: (lambda X, y, spoil=spoil: (spoil(X), y), cause) for name, (spoil, cause) in BAD_X.items()
} | {
    "sparse 1e200": (lambda X, y: (with_entry(X, 1e200), y), "overflow"),
    "dense 1e200": (lambda X, y: (with_entry(X.toarray(), 1e200), y), "overflow"),
    "NaN in y": (lambda X, y: (X, with_entry(y, np.nan)), "y contains NaN"),
    "infinity in y": (lambda X, y: (X, with_entry(y, np.inf)), "y contains infinity"),
    "sparse y": (lambda X, y: (X, sparse.csr_array(y[:, None])), "y must be dense"),
    "short y": (lambda X, y: (X, y[1:]), "inconsistent numbers of samples"),
    "no rows": (lambda X, y: (X[:0], y[:0]), "0 sample"),
    "NaN weight": (lambda X, y: (X, y, with_entry(ONES, np.nan)), "sample_weight contains NaN"),
    "infinite weight": (lambda X, y: (X, y, with_entry(ONES, np.inf)), "sample_weight contains"),
    "negative weight": (lambda X, y: (X, y, with_entry(ONES, -1)), "sample_weight .* negative"),
    "huge weights": (lambda X, y: (X, y, 1e308 * ONES), "sample_weight .* overflows"),
    "zero weights": (lambda X, y: (X, y, 0 * ONES), "sample_weight is zero"),
    "short weights": (lambda X, y: (X, y, ONES[1:]), "sample_weight must have one value per row"),
}
BAD_LABELS = {
    "multioutput": (lambda X, y: (X, np.column_stack([y, 2 - y])), "multilabel"),
    "continuous": (lambda X, y: (X, y + 0.5), "continuous"),
    "missing label": (lambda X, y: (X, np.where(y, "spam", None)), "NoneType"),
}


def assert_refused(cls, arguments, cause):
    X, y = small_problem(cls)
    model = make(cls, tol=1e-3)
    with pytest.raises(ValueError, match=cause):
        model.fit(*arguments(X, y))
    assert vars(model).keys() == vars(cls()).keys()
    with pytest.raises(NotFittedError):
        model.predict(X)


@for_each(ALL)
@pytest.mark.parametrize("case", BAD_FITS)
def test_bad_data(cls, case):
    assert_refused(cls, *BAD_FITS[case])


@for_each(CLASSIFIERS)
@pytest.mark.parametrize("case", BAD_LABELS)
def test_bad_labels(cls, case):
    assert_refused(cls, *BAD_LABELS[case])


@for_each([LogisticRegression, LogisticRegressionCV, LinearSVC])
def test_one_class(cls):
    assert_refused(cls, lambda X, y: (X, 0 * y), "only one class")


def test_cross_validation_of_multilabel_y():
    assert_refused(LogisticRegressionCV, lambda X, y: (X, np.c_[y, 1 - y]), "OneVsRestClassifier")


@for_each(REGRESSORS)
def test_bad_targets(cls):
    assert_refused(cls, lambda X, y: (X, with_entry(y, 1e200)), "y .* overflow")
    assert_refused(cls, lambda X, y: (X, np.where(y > 2, y, None)), "y contains NaN")


@for_each(ALL)
def test_bad_data_in_predict(cls):
    X, y = small_problem(cls)
    model = make(cls, tol=1e-3).fit(X, y)
    for spoil, cause in [*BAD_X.values(), (lambda X: X[:, 1:], "19 features")]:
        with pytest.raises(ValueError, match=cause):
            model.predict(spoil(X))


@for_each(ALL)
def test_a_refused_fit_keeps_the_previous_model_whole(cls):
    X, y = small_problem(cls)
    model = make(cls, tol=1e-3).fit(pd.DataFrame(X.toarray()).add_prefix("x"), y)
    before = dict(vars(model))
    with pytest.raises(ValueError, match="NaN"):
        model.fit(with_entry(X[:, :7], np.nan), y + 1)
    assert vars(model).keys() == before.keys()
    assert all(getattr(model, name) is value for name, value in before.items())


@for_each(ALL)
def test_unknown_fit_arguments(cls):
    with pytest.raises(ValueError, match=r"\['epochs'\]. Leave them out"):
        make(cls).fit(*small_problem(cls), epochs=3)


@for_each(CLASSIFIERS)
def test_a_model_too_large_for_memory(cls):
    n_samples, n_features, n_classes = 400_000, 2_000_000, 100_000
    y = np.arange(n_samples) % n_classes
    X = sparse.csr_array((np.ones(n_samples), y, np.arange(n_samples + 1)), (n_samples, n_features))
    model = make(cls)
    with pytest.raises(MemoryError, match=r"\d ?[GT]i?B"):
        model.fit(X, y)
    assert vars(model).keys() == vars(cls()).keys()
