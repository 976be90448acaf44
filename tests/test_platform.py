"""What differs between platforms: threads, signals, memory limits, the GIL and the vector path.

It needs only pytest and the required dependencies, so it also tests wheels and emulated machines.
"""

import ctypes
import os
import signal
import struct
import sys
import sysconfig
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from threadpoolctl import threadpool_limits

import sklearn_asaga
from sklearn_asaga import LogisticRegression, Ridge
from sklearn_asaga._kernels import VECTORS, kernels
from sklearn_asaga._problem import resources, windows
from sklearn_asaga._solvers.stochastic.row_method import RowMethod
from tests.reference import Reference, amounts, matrix_b, regression_target

N = 4000
ALPHAS = [1e-2, 1e-3]
# An estimator's options, its loss, and what its alpha is multiplied by beside a summed loss.
ESTIMATORS = {
    "LogisticRegression": ({"alpha": 1.0}, "logistic", 1),
    "LogisticRegressionCV": ({"alphas": [10.0, 1.0], "cv": 2}, "logistic", 1),
    "LinearSVC": ({}, "squared_hinge", 1),
    "RidgeClassifier": ({}, "squared", 1),
    "RidgeClassifierCV": ({}, "squared", 1),
    "LinearRegression": ({}, "squared", 0),
    "Ridge": ({}, "squared", 1),
    "RidgeCV": ({}, "squared", 1),
    "Lasso": ({"alpha": 1e-3}, "squared", N),
    "LassoCV": ({"alphas": ALPHAS, "cv": 2}, "squared", N),
    "ElasticNet": ({"alpha": 1e-3}, "squared", N),
    "ElasticNetCV": ({"alphas": ALPHAS, "cv": 2}, "squared", N),
    "PoissonRegressor": ({"alpha": 1e-3}, "poisson", N),
    "GammaRegressor": ({"alpha": 1e-3}, "gamma", N),
    "TweedieRegressor": ({"alpha": 1e-3, "power": 1.3}, "tweedie", N),
    "TweedieRegressorCV": ({"alphas": ALPHAS, "power": 1.3, "cv": 2}, "tweedie", N),
}
CLIPPED = {
    "HuberRegressor": {"alpha": 1.0},
    "LinearSVR": {},
    "QuantileRegressor": {"alpha": 1e-3, "l1_ratio": 0.5},
    "SGDClassifier": {},
    "SGDRegressor": {"loss": "huber"},
}


@cache
def rows_and_labels():
    """Enough entries for the epochs to take two threads."""
    return matrix_b(N, 600, 70)


def test_every_estimator_is_listed():
    assert {*ESTIMATORS, *CLIPPED} == {name for name in sklearn_asaga.__all__ if name[0].isupper()}


@pytest.mark.parametrize("dense", [False, True], ids=["sparse", "dense"])
@pytest.mark.parametrize("name", CLIPPED)
def test_each_clipped_loss_is_certified_on_two_threads(name, dense):
    X, y = rows_and_labels()
    X, y = X[:, :40].toarray() if dense else X, y if "Classifier" in name else regression_target(X)
    rough, exact = (
        getattr(sklearn_asaga, name)(**CLIPPED[name], n_jobs=n_jobs, tol=tol).fit(X, y)
        for n_jobs, tol in [(2, 1e-4), (1, 1e-6)]
    )
    value, least = (each.history_["objective"][-1] for each in (rough, exact))
    assert value - least <= rough.dual_gap_ <= 1.01e-4 * value


@pytest.mark.parametrize("dense", [False, True], ids=["sparse", "dense"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_each_estimator_is_optimal_on_two_threads(name, dense):
    (X, y), (options, loss, scale) = rows_and_labels(), ESTIMATORS[name]
    X = X[:, :40].toarray() if dense else X
    if name.startswith("RidgeClassifier"):
        y = 2.0 * y - 1
    elif loss not in ("logistic", "squared_hinge"):
        y = regression_target(X)
        y = y if loss == "squared" else amounts(y / 3, loss, np.random.default_rng(0))
    model = getattr(sklearn_asaga, name)(**options, n_jobs=2, tol=1e-9).fit(X, y)
    alpha = getattr(model, "alpha_", getattr(model, "alpha", 1.0))
    share = 1.0 if "Lasso" in name else 0.5 if "ElasticNet" in name else 0.0
    reference = Reference(X, y, loss, l1=scale * alpha * share, l2=scale * alpha * (1 - share))
    assert reference.residual(model.coef_, model.intercept_) < 1e-8
    assert model.n_threads_ == 2


@pytest.mark.parametrize("n_jobs", [2, 8])
@pytest.mark.parametrize("solver", ["sync-saga", "asaga", "kromagnon", "ahsvrg", "sacd"])
def test_each_solver_is_optimal_on_real_threads(solver, n_jobs):
    X, y = rows_and_labels()
    model = LogisticRegression(solver=solver, n_jobs=n_jobs, tol=1e-9, random_state=0).fit(X, y)
    assert Reference(X, y, l2=1).residual(model.coef_, model.intercept_) < 1e-8
    assert (model.solver_, model.n_threads_) == (solver, n_jobs)


def test_categories_give_the_model_of_their_indicators():
    codes = np.random.default_rng(0).integers(300, size=(50_000, 3))
    y = np.sin(codes).sum(axis=1)
    model = Ridge(categorical_features=[0, 1, 2], n_jobs=2, tol=1e-9).fit(codes, y)
    X = sparse.hstack([sparse.eye_array(300, format="csr")[column] for column in codes.T])
    assert Reference(X, y, "squared", l2=1).residual(model.coef_, model.intercept_) < 1e-8


def test_fits_in_python_threads_give_the_same_bits():
    def coefficients(_):
        return LogisticRegression(n_jobs=2).fit(*rows_and_labels()).coef_

    alone = coefficients(0)
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(coefficients, range(6)):
            assert_array_equal(found, alone)


def test_threadpoolctl_reaches_our_openmp():
    for limit in (1, 3):
        with threadpool_limits(limit, user_api="openmp"):
            assert kernels.openmp_max_threads() == limit


def test_a_free_threaded_python_keeps_its_gil_off():
    is_free_threaded = bool(sysconfig.get_config_var("Py_GIL_DISABLED"))
    assert getattr(sys, "_is_gil_enabled", lambda: True)() != is_free_threaded


def test_the_avx2_kernels_run_where_the_processor_has_them():
    wanted = kernels.avx2_supported() and os.environ.get("SKLEARN_ASAGA_VECTORS") != "portable"
    assert ("avx2" if wanted else "portable") == VECTORS


def test_ctrl_c_lands_inside_a_long_epoch_and_the_next_fit_works(monkeypatch):
    def endless(self):
        threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
        self._run(10**13)  # would take days, so the test needs no clock

    X, y = rows_and_labels()
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
            patch.setattr(RowMethod, "advance", endless)
            LogisticRegression(variant="paper", n_jobs=2).fit(X, y)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert any("run_steps" in entry.name for entry in caught.traceback)
    model = LogisticRegression(n_jobs=2, tol=1e-9).fit(X, y)
    assert_allclose(Reference(X, y, l2=1).residual(model.coef_, model.intercept_), 0, atol=1e-8)


def test_a_model_beyond_the_memory_is_refused():
    assert resources.fits_in_memory(2**28) and not resources.fits_in_memory(2**48)
    X = sparse.eye_array(60_000, 2**24, format="csr")
    with pytest.raises(MemoryError, match="but the process may use"):
        LogisticRegression().fit(X, np.arange(60_000) // 3)


@pytest.mark.parametrize(
    ("flags", "expected"), [(0, 2**34), (0x100, 2**32), (0x200, 2**31), (0x300, 2**31)]
)
def test_the_limits_of_a_windows_job_are_read_at_their_offsets(flags, expected, monkeypatch):
    """Wine does not keep a job's limits, so the system's side is played here."""

    def write(pointer, layout, *values):
        ctypes.memmove(pointer, struct.pack(layout, *values), struct.calcsize(layout))

    def query(job, kind, pointer, size, written):
        assert (job, kind, size) == (None, 9, 144)
        write(pointer, "<16xI92xQQ", flags, 2**32, 2**31)

    system = SimpleNamespace(
        GlobalMemoryStatusEx=lambda pointer: write(pointer, "<8xQ48x", 2**34),
        QueryInformationJobObject=query,
    )
    monkeypatch.setattr(windows, "_kernel32", lambda: system)
    assert windows.memory_limit() == expected
