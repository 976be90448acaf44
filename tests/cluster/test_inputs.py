"""The collections that are taken, what is refused, and the fitted model's behaviour."""

import pickle
import subprocess
import sys

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.exceptions import NotFittedError

from sklearn_asaga import Lasso, LinearSVC, LogisticRegression, LogisticRegressionCV, Ridge
from tests.cluster.shards import sharded
from tests.reference import matrix_b, regression_target

SPARSE, LABELS = matrix_b(400, 12, 5, n_classes=3)
DENSE = SPARSE.toarray()
WEIGHTS = np.linspace(0, 2, 400)
UNEVEN = [0, 150, 1, 249, 0]


def logistic(**parameters):
    return LogisticRegression(tol=1e-10, random_state=0, **parameters)


def mixed_chunks():
    def sparsify_first(chunk, block_id):
        return sparse.csr_array(chunk) if block_id[0] == 0 else chunk

    return sharded(DENSE).map_blocks(sparsify_first, meta=DENSE[:0])


def filtered():
    keep = sharded(np.arange(800) % 2 == 0)
    return tuple(sharded(values.repeat(2, axis=0))[keep] for values in (DENSE, LABELS, WEIGHTS))


ARGUMENTS = {
    "csr matrix": lambda: (sharded(sparse.csr_matrix(SPARSE)), sharded(LABELS), sharded(WEIGHTS)),
    "csc": lambda: (sharded(SPARSE).map_blocks(sparse.csc_array), LABELS, WEIGHTS),
    "dense and sparse chunks": lambda: (mixed_chunks(), LABELS, WEIGHTS),
    "chunks of columns": lambda: (da.from_array(DENSE, chunks=(150, 5)), LABELS, WEIGHTS),
    "lists": lambda: (sharded(DENSE), list(LABELS), list(WEIGHTS)),
    "not lined up": lambda: (sharded(DENSE, UNEVEN), sharded(LABELS, 7), sharded(WEIGHTS, 1)),
    "unknown sizes": filtered,
    "unknown and not lined up": lambda: (
        sharded(SPARSE, 3, known=False),
        sharded(LABELS, UNEVEN, known=False),
        WEIGHTS,
    ),
}


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("name", ARGUMENTS)
def test_same_model_from_any_chunks(name, fit_intercept):
    model = logistic(fit_intercept=fit_intercept).fit(*ARGUMENTS[name]())
    alone = logistic(fit_intercept=fit_intercept).fit(DENSE, LABELS, WEIGHTS)
    np.testing.assert_allclose(model.coef_, alone.coef_, atol=1e-7)
    np.testing.assert_allclose(model.intercept_, alone.intercept_, atol=1e-7)


def test_unknown_chunks_are_lined_up_on_a_cluster(client):
    model = logistic().fit(*ARGUMENTS["unknown and not lined up"]())
    np.testing.assert_allclose(model.coef_, logistic().fit(DENSE, LABELS, WEIGHTS).coef_, atol=1e-7)


@pytest.mark.parametrize("label_type", ["str", "category"])
def test_data_frames_keep_names_and_labels(client, label_type):
    names = [f"x{index}" for index in range(12)]
    table = pd.DataFrame(DENSE, columns=names).assign(
        label=pd.Series(np.array(["ant", "bee", "cat"])[LABELS], dtype=label_type)
    )
    frame = dd.from_pandas(table, npartitions=3)
    model = logistic().fit(frame[names], frame.label.repartition(npartitions=2))
    alone = logistic().fit(table[names], table.label)
    assert list(model.feature_names_in_) == names
    assert list(model.classes_) == ["ant", "bee", "cat"]
    np.testing.assert_allclose(model.coef_, alone.coef_, atol=1e-7)
    np.testing.assert_array_equal(
        model.predict(frame[names]).compute(), alone.predict(table[names])
    )
    assert model.score(frame[names], frame.label) == alone.score(table[names], table.label)
    with pytest.raises(ValueError, match="feature names should match"):
        model.predict(frame[names[::-1]])


def test_float32_stays_float32():
    X = sharded(SPARSE.astype(np.float32))
    model = LogisticRegression().fit(X, LABELS)
    assert model.coef_.dtype == model.predict_proba(X).compute().dtype == np.float32


def test_more_classes_than_a_chunk_has_rows_draw_no_warning(recwarn):
    X, y = np.random.default_rng(0).standard_normal((240, 2)), np.arange(240) % 30
    assert len(LogisticRegression().fit(sharded(X, 10), y).classes_) == 30
    assert not recwarn.list


def spoiled(values, value):
    values = np.array(values, dtype=np.float64)
    values.flat[-1] = value
    return values


def with_bad_index():
    X = SPARSE.copy()
    X.indices[-1] = 12
    return X


BAD = {
    "NaN in X": (LogisticRegression, spoiled(DENSE, np.nan), LABELS, None),
    "infinity in X": (Ridge, sparse.csr_array(spoiled(DENSE, np.inf)), LABELS, None),
    "huge X": (Ridge, spoiled(DENSE, 1e200), LABELS, None),
    "NaN without weight": (Ridge, spoiled(DENSE, np.nan), LABELS, 1.0 * (np.arange(400) < 200)),
    "index out of range": (LogisticRegression, with_bad_index(), LABELS, None),
    "NaN in y": (Lasso, DENSE, spoiled(LABELS, np.nan), None),
    "continuous labels": (LinearSVC, DENSE, spoiled(LABELS, 0.5), None),
    "one class": (LogisticRegression, DENSE, np.ones(400, int), None),
    "negative weight": (Ridge, DENSE, LABELS, spoiled(WEIGHTS, -1)),
    "NaN weight": (LogisticRegression, DENSE, LABELS, spoiled(WEIGHTS, np.nan)),
    "no weight": (Ridge, DENSE, LABELS, np.zeros(400)),
    "no y": (LogisticRegression, DENSE, None, None),
}


def assert_refused_as_on_one_machine(estimator, *arguments):
    with pytest.raises(ValueError) as alone:
        estimator().fit(*arguments)
    model = estimator()
    with pytest.raises(ValueError) as on_shards:
        model.fit(*(None if values is None else sharded(values) for values in arguments))
    assert str(on_shards.value) == str(alone.value)
    assert not hasattr(model, "n_features_in_")


@pytest.mark.parametrize("name", BAD)
def test_bad_values_give_the_error_of_one_machine(name):
    assert_refused_as_on_one_machine(*BAD[name])


@pytest.mark.parametrize("name", ["NaN in X", "negative weight"])
def test_a_worker_hands_its_error_back(client, name):
    assert_refused_as_on_one_machine(*BAD[name])


@pytest.mark.parametrize(
    ("model", "X", "y", "message"),
    [
        (Ridge(), sharded(DENSE), sharded(LABELS[1:]), "X has 400 rows and y has 399"),
        (Ridge(), sharded(DENSE, known=False), LABELS[1:], "X has 400 rows and y has 399"),
        (Ridge(), sharded(WEIGHTS), LABELS, "2D array for X"),
        (Ridge(), sharded(DENSE[:0]), LABELS[:0], "0 sample"),
        (Ridge(penalty_factor=[1]), sharded(DENSE), LABELS, "one value per column"),
        (LinearSVC(), sharded(DENSE), sharded(np.eye(3)[LABELS]), "multilabel"),
        (Ridge(solver="sacd"), sharded(DENSE), LABELS, "one machine only"),
        (Ridge(variant="paper"), sharded(DENSE), LABELS, "one machine only"),
        (LogisticRegressionCV(), sharded(DENSE), LABELS, "does not take Dask"),
    ],
)
def test_refusals_name_their_cause(model, X, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("X", [DENSE, SPARSE], ids=["dense", "sparse"])
@pytest.mark.parametrize(
    ("model", "y", "method"),
    [
        (LogisticRegression(), LABELS, "predict_proba"),
        (LogisticRegression(), LABELS == 0, "predict_log_proba"),
        (LinearSVC(), LABELS == 0, "decision_function"),
        (LinearSVC(), np.array(["a", "bb", "c"])[LABELS], "predict"),
        (Ridge(), WEIGHTS, "predict"),
        (Ridge(), DENSE[:, :2], "predict"),
    ],
)
def test_predictions_are_lazy_and_of_the_model_as_it_was(model, y, method, X, known):
    expected = getattr(model.fit(X, y), method)(X)
    lazy = getattr(model, method)(sharded(X, UNEVEN, known=known))
    model.coef_ *= 0
    assert isinstance(lazy, da.Array)
    assert (lazy.dtype, lazy.shape[1:]) == (expected.dtype, expected.shape[1:])
    if method == "predict" and y.dtype.kind == "U":
        np.testing.assert_array_equal(lazy.compute(), expected)
    else:
        np.testing.assert_allclose(lazy.compute(), expected, atol=1e-12)


def test_predict_reads_no_row_but_checks_the_model_and_the_width():
    def unreadable(chunk):
        raise OSError("read")

    X = sharded(DENSE).map_blocks(unreadable, meta=DENSE[:0])
    with pytest.raises(NotFittedError):
        Ridge().predict(X)
    model = Ridge().fit(DENSE, LABELS)
    with pytest.raises(ValueError, match="expecting 12 features"):
        model.predict(X[:, 1:])
    lazy = model.predict(X)
    with pytest.raises(OSError, match="read"):
        lazy.compute()


@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize(
    ("model", "y"),
    [
        (LinearSVC(), LABELS),
        (Ridge(), regression_target(DENSE)),
        (Ridge(), np.column_stack([LABELS, 1e6 + WEIGHTS])),
    ],
)
def test_score_on_unknown_chunks(model, y, weights):
    expected = model.fit(DENSE, y).score(DENSE, y, weights)
    score = model.score(sharded(DENSE, UNEVEN, known=False), sharded(y), weights)
    assert score == pytest.approx(expected, rel=1e-6)


def test_warm_start_from_one_machine_needs_no_round():
    model = logistic(warm_start=True).fit(SPARSE, LABELS)
    assert model.set_params(tol=1e-6).fit(sharded(SPARSE), LABELS).n_iter_[0] == 0


def test_verbose_prints_each_round(capsys):
    model = logistic(verbose=1).fit(sharded(SPARSE), LABELS)
    assert capsys.readouterr().out.count("objective") == model.n_iter_[0] > 1


def test_the_model_unpickles_and_predicts_without_dask():
    model = logistic().fit(sharded(DENSE), sharded(LABELS))
    assert vars(model).keys() == vars(logistic().fit(DENSE, LABELS)).keys()
    script = (
        "import pickle, sys; sys.modules['dask'] = sys.modules['distributed'] = None\n"
        "model, X = pickle.load(sys.stdin.buffer)\n"
        "pickle.dump(model.predict_proba(X), sys.stdout.buffer)"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", script], input=pickle.dumps((model, DENSE))
    )
    np.testing.assert_array_equal(pickle.loads(output), model.predict_proba(DENSE))
