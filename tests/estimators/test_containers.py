"""However the data is held, the model is the same and the data is left alone."""

import copy
import functools
import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import sklearn_asaga as ours
from sklearn_asaga._estimators.arguments.inputs import check_training_set
from tests.reference import matrix_b

from .cases import (
    ALL,
    CLASSIFIERS,
    N_FEATURES,
    PENALISED,
    assert_same_model,
    for_each,
    make,
    small_problem,
    some_weights,
)

NAMES = [f"column {index}" for index in range(N_FEATURES)]


def with_int64_indices(X):
    X = X.copy()
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


def untidy(X):
    """The same matrix with each entry stored in two parts, stored zeros, and in no order."""
    entries = X.tocoo()
    rows = np.tile(entries.row, 3)
    columns = np.r_[entries.col, entries.col, entries.col[::-1]]
    part = entries.data if X.dtype == bool else (entries.data / 2).astype(X.dtype)
    rest = entries.data if X.dtype == bool else entries.data - part
    values = np.r_[part, rest, np.zeros_like(part)]
    order = np.lexsort((np.random.default_rng(0).random(len(rows)), rows))
    return sparse.csr_array((values[order], columns[order], 3 * X.indptr), shape=X.shape)


def strided_csr(X):
    X = X.copy()
    X.data, X.indices = X.data.repeat(2)[::2], X.indices.repeat(2)[::2]
    return X


CONTAINERS = {
    f"{kind}_{interface}": getattr(sparse, f"{kind}_{interface}")
    for kind in ("csr", "csc", "coo", "lil", "dok", "bsr")
    for interface in ("array", "matrix")
} | {
    "int64 indices": with_int64_indices,
    "untidy": untidy,
    "untidy csc": lambda X: untidy(X).tocsc(),
    "strided csr": strided_csr,
    "array": lambda X: X.toarray(),
    "fortran": lambda X: X.toarray(order="F"),
    "strided": lambda X: X.toarray().repeat(2, axis=1)[:, ::2],
    "big-endian": lambda X: X.toarray().astype(">f8"),
    "objects": lambda X: X.toarray().astype(object),
    "lists": lambda X: X.toarray().tolist(),
    "pandas": lambda X: pd.DataFrame(X.toarray(), columns=NAMES),
    "pandas sparse": lambda X: pd.DataFrame(X.toarray(), columns=NAMES).astype(
        pd.SparseDtype(float, 0.0)
    ),
    "polars": lambda X: pl.DataFrame(X.toarray(), schema=NAMES, orient="row"),
}


@functools.cache
def canonical_model(cls):
    return make(cls).fit(*small_problem(cls))


def parts(X):
    return [X.data, X.indices, X.indptr] if sparse.issparse(X) else [X]


@for_each(ALL)
@pytest.mark.parametrize("container", CONTAINERS)
def test_same_model_from_every_container(cls, container):
    X, y = small_problem(cls)
    held = CONTAINERS[container](X)
    model = make(cls).fit(held, y)
    assert_same_model(model, canonical_model(cls))
    assert_allclose(model.predict(held), canonical_model(cls).predict(X), atol=1e-6)
    has_names = container.startswith(("pandas", "polars"))
    assert list(getattr(model, "feature_names_in_", [])) == (NAMES if has_names else [])


@for_each(ALL)
@pytest.mark.parametrize("dtype", [np.int64, np.uint8, bool])
@pytest.mark.parametrize("container", ["csr_array", "untidy", "array"])
def test_integer_and_boolean_values(cls, dtype, container):
    X, y = small_problem(cls)
    X.data = np.ceil(3 * np.abs(X.data)).astype(dtype)
    held = CONTAINERS[container](X)
    before = [part.copy() for part in parts(held)]
    model = make(cls).fit(held, y)
    assert_same_model(model, make(cls).fit(X.astype(float), y))
    assert model.coef_.dtype == np.float64
    for part, original in zip(parts(held), before):
        assert_array_equal(part, original, strict=True)


def frame(values, dtype):
    return pd.DataFrame(values, columns=NAMES).astype(dtype)


def sparse_type(values, fill):
    return pd.SparseDtype(values.dtype, values.dtype.type(fill))


# Each takes an array, and keeps its type.
TYPED = {
    name: lambda values, name=name: CONTAINERS[name](sparse.csr_array(values))
    for name in CONTAINERS
    if name not in ("big-endian", "pandas sparse")
} | {
    "pandas sparse": lambda values: frame(values, sparse_type(values, 0)),
    "pandas sparse, filled with 1": lambda values: frame(values, sparse_type(values, 1)),
    "pandas partly sparse": lambda values: frame(values, {NAMES[0]: sparse_type(values, 0)}),
    "pandas sparse, two types": lambda values: frame(values, sparse_type(values, 0)).astype(
        {NAMES[0]: pd.SparseDtype(np.int16, 0)}
    ),
    "pandas nullable": lambda values: frame(values, values.dtype).convert_dtypes(),
    "pandas categorical": lambda values: frame(values, "category"),
}
DTYPES = [bool, np.int8, np.uint8, np.int16, np.int32, np.int64, np.uint64, np.float32, np.float64]


def assert_same_as_from_float64(cls, held, values, **parameters):
    y = small_problem(cls)[1]
    model = make(cls, **parameters).fit(held, y)
    expected = make(cls).fit(values.astype(np.float64), y)
    is_single = values.dtype in (np.float16, np.float32)
    assert model.coef_.dtype == np.float64 or (is_single and model.coef_.dtype == np.float32)
    assert_same_model(model, expected, atol=1e-6 if is_single else 1e-9)
    method = "decision_function" if cls in CLASSIFIERS else "predict"
    scores = getattr(model, method)(held)
    assert_allclose(scores, getattr(expected, method)(values.astype(np.float64)), atol=1e-4)


def counts(dtype):
    """Large enough that their squares, and their sums, overflow 8 bits."""
    values = np.ceil(120 * np.abs(small_problem(ours.Ridge)[0].toarray()))
    return values.astype(dtype)


@for_each([ours.LogisticRegression, ours.Ridge, ours.LassoCV])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("container", TYPED)
def test_every_container_with_every_type(cls, dtype, container):
    warnings.filterwarnings("ignore", "pandas.DataFrame with sparse columns")
    parameters = {"categorical_features": None} if "categorical" in container else {}
    assert_same_as_from_float64(cls, TYPED[container](counts(dtype)), counts(dtype), **parameters)


@for_each([ours.LogisticRegression, ours.Ridge])
@pytest.mark.parametrize("dtype", [np.float16, np.longdouble, ">f4", ">i2"])
def test_arrays_of_unusual_types(cls, dtype):
    values = counts(dtype)
    assert_same_as_from_float64(cls, values, values.astype(values.dtype.newbyteorder("=")))


@for_each([ours.LogisticRegression, ours.Ridge])
def test_missing_values_of_a_sparse_frame_are_not_zeros(cls):
    X, y = small_problem(cls)
    held = frame(np.where(X.toarray(), X.toarray(), np.nan), pd.SparseDtype(float, np.nan))
    with pytest.raises(ValueError, match="NaN"):
        make(cls).fit(held, y)


@for_each(ALL)
@pytest.mark.parametrize("container", ["csr_array", "csc_matrix", "array", "pandas"])
def test_float32_stays_float32(cls, container):
    X, y = small_problem(cls)
    held = CONTAINERS[container](X.astype(np.float32))
    model = make(cls, tol=1e-7).fit(held, y)
    assert_same_model(model, canonical_model(cls), atol=1e-3)
    outputs = [model.coef_, model.intercept_]
    for method in ("decision_function", "predict_proba") if cls in CLASSIFIERS else ("predict",):
        outputs += [getattr(model, method)(held)] if hasattr(model, method) else []
    assert {output.dtype for output in outputs} == {np.dtype(np.float32)}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("container", ["csr_matrix", "int64 indices", "untidy", "array"])
def test_checking_makes_no_copy(dtype, container):
    X, y = matrix_b(2000, 50, 25)
    held = CONTAINERS[container](X.astype(dtype))
    check_training_set(ours.Ridge(), held, y)  # imports whatever is imported lazily
    tracemalloc.start()
    (checked, _), _ = check_training_set(ours.Ridge(), held, y)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert all(map(np.shares_memory, parts(checked), parts(held)))
    assert peak < parts(held)[0].nbytes / 4


@for_each(PENALISED)
@pytest.mark.parametrize("container", ["untidy", "array"])
def test_read_only_memory_maps(cls, container, tmp_path):
    def mapped(array, name):
        np.save(tmp_path / name, array)
        return np.load(tmp_path / f"{name}.npy", mmap_mode="r")

    X, y = small_problem(cls)
    weights, factors = some_weights(), np.linspace(0.5, 2, N_FEATURES)
    held = CONTAINERS[container](X)
    if container == "array":
        held = mapped(held, "X")
    else:
        for name in ("data", "indices", "indptr"):
            setattr(held, name, mapped(getattr(held, name), name))
    parameters = {"class_weight": {0: 2.0}} if cls in CLASSIFIERS else {}
    model = make(cls, penalty_factor=mapped(factors, "factors"), **parameters)
    model.fit(held, mapped(y, "y"), mapped(weights, "weights")).predict(held)
    assert_same_model(model, make(cls, penalty_factor=factors, **parameters).fit(X, y, weights))


LABELS = {
    "strings": np.array(["ham", "spam"]),
    "objects": np.array(["ham", "spam"], dtype=object),
    "booleans": np.array([False, True]),
    "signs": np.array([-1, 1], dtype=np.int8),
    "3 and 7": np.array([3, 7], dtype=np.uint8),
    "int8 extremes": np.array([-128, 127], dtype=np.int8),
    "far apart": np.array([-(2**62), 2**62]),
    "uint64": np.array([1, 2**64 - 1], dtype=np.uint64),
    "floats": np.array([-2.0, 5.0]),
}


@for_each(CLASSIFIERS)
@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_labels_are_returned_as_given(cls, labels):
    X, y = small_problem(cls)
    model = make(cls).fit(X, labels[y])
    assert_array_equal(model.classes_, labels, strict=True)
    assert_array_equal(model.predict(X), labels[canonical_model(cls).predict(X)], strict=True)


@for_each(CLASSIFIERS)
@pytest.mark.parametrize(
    "series",
    [
        lambda values: pd.Series(pd.Categorical(values, categories=["unused", "spam", "ham"])),
        lambda values: pd.Series(values, dtype="string"),
        lambda values: pl.Series(values).cast(pl.Categorical),
        list,
    ],
    ids=["pandas categorical", "pandas strings", "polars categorical", "list"],
)
def test_labels_in_a_series(cls, series):
    X, y = small_problem(cls)
    labels = LABELS["strings"]
    model = make(cls, class_weight={"ham": 1, "spam": 1}).fit(X, series(labels[y].tolist()))
    assert model.predict(X).tolist() == labels[canonical_model(cls).predict(X)].tolist()


@for_each(ALL)
def test_millions_of_columns_few_in_use(cls):
    X, y = small_problem(cls)
    spacing = 100_000
    wide = sparse.csr_array((X.data, X.indices * spacing, X.indptr), (len(y), N_FEATURES * spacing))
    coef = make(cls, tol=1e-8).fit(wide, y).coef_
    assert_allclose(coef[..., ::spacing], canonical_model(cls).coef_, atol=1e-5)
    assert np.count_nonzero(coef) <= N_FEATURES


FACTORS = np.resize([0, 3.0, 0.5], N_FEATURES)


@for_each(PENALISED)
@pytest.mark.parametrize("kind", ["pandas", "numbered", "polars"])
def test_a_series_of_factors_is_matched_by_name(cls, kind):
    X, y = small_problem(cls)
    names = list(range(N_FEATURES, 0, -1)) if kind == "numbered" else NAMES
    frame = pd.DataFrame(X.toarray(), columns=names)
    frame = pl.DataFrame(X.toarray(), NAMES) if kind == "polars" else frame
    shuffled = pd.Series(FACTORS, names).sample(frac=1, random_state=0)
    expected = make(cls, penalty_factor=FACTORS).fit(X.toarray(), y)
    assert_same_model(make(cls, penalty_factor=shuffled).fit(frame, y), expected)
    assert_same_model(make(cls, penalty_factor=pd.Series(FACTORS)).fit(frame, y), expected)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["age", *NAMES[1:]], r"lacks \['column 0'\] and names the unknown \['age'\]"),
        (NAMES[:-1], r"lacks \['column 19'\]"),
        ([*NAMES, "age"], r"unknown \['age'\]"),
        ([*NAMES, NAMES[3]], r"repeated \['column 3'\]"),
        (range(1, N_FEATURES + 1), "to_numpy"),
    ],
)
def test_factors_whose_names_do_not_match_are_refused(labels, message):
    X, y = small_problem(ours.Lasso)
    with pytest.raises(ValueError, match=message):
        ours.Lasso(penalty_factor=pd.Series(1.0, labels)).fit(
            pd.DataFrame(X.toarray(), None, NAMES), y
        )


@pytest.mark.parametrize("cls", [ours.LinearSVC, ours.LogisticRegression, ours.Ridge])
def test_predicting_one_sparse_row_does_not_copy_the_model(cls):
    X = sparse.random(200, 50_000, 1e-3, "csr", random_state=np.random.default_rng(0))
    y = np.arange(200) % 8
    model = cls().fit(X, np.eye(8)[y] if cls is ours.Ridge else y)
    stored_by_row = copy.copy(model)
    stored_by_row.coef_ = np.ascontiguousarray(model.coef_)
    for each in (model, ours.to_sklearn(model), pickle.loads(pickle.dumps(stored_by_row))):
        assert_array_equal(each.predict(X[:1]), stored_by_row.predict(X[:1]))
        tracemalloc.start()
        each.predict(X[:1])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < model.coef_.nbytes / 10
