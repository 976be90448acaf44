"""A fit as a citizen of its process: signals, thread limits and memory."""

import gc
import os
import subprocess
import sys
import textwrap
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import cross_validate
from threadpoolctl import threadpool_info, threadpool_limits

from sklearn_asaga import LogisticRegression
from sklearn_asaga._problem import cgroups, resources
from sklearn_asaga._problem.linalg import factor
from sklearn_asaga._solvers import Settings, solve
from tests.core import as_problem, example, fit
from tests.reference import Reference, matrix_b

LARGE_ENOUGH = 4000, 200, 50  # for a default fit to take threads
PRELUDE = """
import os, signal, threading, time
import numpy as np
from scipy import sparse
from sklearn_asaga import LogisticRegression
from tests.reference import Reference, matrix_b
X, y = matrix_b(3000, 500, 50)  # enough for several workers

def threads_of_an_optimal_fit(n_jobs):
    model = LogisticRegression(n_jobs=n_jobs, tol=1e-10).fit(X, y)
    assert Reference(X, y, l2=1).residual(model.coef_, model.intercept_) < 1e-9
    return model.n_threads_
"""


def run_script(script, first="", **environment):
    done = subprocess.run(
        [sys.executable, "-c", first + PRELUDE + textwrap.dedent(script)],
        cwd=Path(__file__).parents[2],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr


def test_openmp_granting_fewer_threads_than_asked():
    run_script("assert threads_of_an_optimal_fit(6) == 6", OMP_THREAD_LIMIT="2")


def test_all_cores_means_those_under_affinity_and_quota():
    run_script("""
        os.environ["LOKY_MAX_CPU_COUNT"] = "1"  # joblib reads it beside the cgroup's quota
        assert threads_of_an_optimal_fit(-1) == 1
        del os.environ["LOKY_MAX_CPU_COUNT"]
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
            assert threads_of_an_optimal_fit(-1) == 1
    """)


def test_all_cores_obeys_threadpool_limits_and_joblib_workers():
    X, y = matrix_b()
    model = LogisticRegression(n_jobs=-1)
    with threadpool_limits(1):
        assert model.fit(X, y).n_threads_ == 1
    fitted = cross_validate(model, X, y, cv=2, n_jobs=2, return_estimator=True)["estimator"]
    assert max(one.n_threads_ for one in fitted) <= max(1, resources.usable_cores() // 2)


@pytest.mark.parametrize("setting", [{"OMP_PROC_BIND": "true"}, {"OMP_PLACES": "threads"}])
@pytest.mark.parametrize("first", ["", "import sklearn.linear_model"])
def test_all_cores_are_used_where_threads_are_bound(setting, first):
    script = f"""
        from sklearn_asaga import LassoCV
        assert threads_of_an_optimal_fit(-1) == {resources.threads_allowed(-1)}
        if hasattr(os, "sched_getaffinity"):
            threads = map(int, os.listdir("/proc/self/task"))
            bound = [cores for cores in map(os.sched_getaffinity, threads) if len(cores) == 1]
            assert len(set().union(*bound)) == {resources.threads_allowed(-1)}
        assert LassoCV(alphas=2, n_jobs=2).fit(X, y).n_threads_ == 2
    """
    run_script(script, first, **setting)


def test_n_jobs_none_follows_joblibs_configuration():
    X, y = matrix_b(*LARGE_ENOUGH)
    with joblib.parallel_config(n_jobs=3):
        assert LogisticRegression().fit(X, y).n_threads_ == 3
        assert LogisticRegression(n_jobs=1).fit(X, y).n_threads_ == 1
        with joblib.parallel_config(backend="threading"):  # a search's workers have taken the jobs
            search = cross_validate(LogisticRegression(), X, y, cv=2, return_estimator=True)
    assert [model.n_threads_ for model in search["estimator"]] == [1, 1]
    with joblib.parallel_config(n_jobs=1):
        assert LogisticRegression().fit(X, y).n_threads_ == 1
    with joblib.parallel_config(n_jobs=2):
        assert LogisticRegression(solver="asaga").fit(X, y).n_threads_ == 2


def pretend_cores(count, monkeypatch):
    monkeypatch.setattr(resources, "_cores_under", lambda *_: count)
    monkeypatch.setattr(resources.kernels, "openmp_max_threads", lambda: count)


@pytest.mark.parametrize(("cores", "expected"), [(1, 1), (2, 2), (8, 8), (40, 8)])
@pytest.mark.parametrize("solver", ["auto", "saga", "sync-saga"])
def test_default_fits_take_every_core_up_to_eight_and_repeat(solver, cores, expected, monkeypatch):
    pretend_cores(cores, monkeypatch)
    X, y = matrix_b(*LARGE_ENOUGH)
    first, second = (LogisticRegression(solver=solver, random_state=0).fit(X, y) for _ in range(2))
    assert first.n_threads_ == expected
    assert np.array_equal(first.coef_, second.coef_)


@pytest.mark.parametrize(
    "options",
    [
        *({"solver": name} for name in ("asaga", "kromagnon", "ahsvrg", "hogwild", "sacd")),
        {"step_size": 0.5},
        {"variant": "paper"},
    ],
)
def test_lock_free_solvers_keep_one_thread_by_default(options, monkeypatch):
    pretend_cores(8, monkeypatch)
    model = LogisticRegression(tol=0, max_iter=2, **options)
    assert model.fit(*matrix_b(*LARGE_ENOUGH)).n_threads_ == 1


@pytest.mark.parametrize("reason", ["dense rows", "no room for a copy"])
def test_a_default_fit_repeats_where_it_falls_back_on_lock_free_steps(reason, monkeypatch):
    pretend_cores(8, monkeypatch)
    monkeypatch.setattr("sklearn_asaga._solvers.conditions.copy_fits", lambda _: False)
    X, y = matrix_b(*LARGE_ENOUGH)
    model = LogisticRegression(solver="saga", random_state=0)
    X = X.toarray() if reason == "dense rows" else X
    first, *others = (model.fit(X, y).coef_ for _ in range(4))
    assert model.solver_ == "asaga"
    assert all(np.array_equal(first, other) for other in others)


def test_small_data_takes_threads_only_on_request(monkeypatch):
    pretend_cores(8, monkeypatch)
    assert LogisticRegression().fit(*matrix_b()).n_threads_ == 1
    assert LogisticRegression(n_jobs=-1).fit(*matrix_b()).n_threads_ == 8


def test_default_threads_obey_openmps_limits():
    with threadpool_limits(1):
        assert LogisticRegression().fit(*matrix_b(*LARGE_ENOUGH)).n_threads_ == 1
    run_script("assert threads_of_an_optimal_fit(None) == 1", OMP_NUM_THREADS="1")


@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
def test_default_fits_in_a_parallel_search_do_not_outnumber_the_cores(backend):
    run_script(f"""
        import joblib
        from sklearn.model_selection import cross_validate

        def threads(n_jobs):
            found = cross_validate(LogisticRegression(), X, y, n_jobs=n_jobs, return_estimator=True)
            return {{model.n_threads_ for model in found["estimator"]}}

        with joblib.parallel_config(backend="{backend}"):
            assert threads(-1) == {{1}}
            assert threads(1) == {{{resources.threads_allowed(None)}}}
    """)


@pytest.mark.parametrize(
    ("memberships", "files"),
    [
        (
            "0::/slurm/job 7/step\n",
            {
                "slurm/job 7/step/memory.max": "max",
                "slurm/job 7/step/cpu.max": "max 100000",
                "slurm/job 7/memory.max": "300000000",
                "slurm/job 7/cpu.max": "50000 100000",
                "slurm/other/memory.max": "1000",
            },
        ),
        (
            "4:memory:/job\n2:cpu,cpuacct:/job\n1:name=systemd:/\n",
            {
                "memory/job/memory.limit_in_bytes": "300000000",
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
                "cpu/job/cpu.cfs_quota_us": "100000",
                "cpu/job/cpu.cfs_period_us": "100000",
            },
        ),
        ("0::/docker/abc\n", {"memory.max": "300000000", "cpu.max": "100000 100000"}),
    ],
    ids=["version 2", "version 1", "container"],
)
def test_limits_are_read_along_the_own_cgroup(memberships, files, tmp_path, monkeypatch):
    for name, text in (files | {"own": memberships}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cgroups, "MEMBERSHIPS", tmp_path / "own")
    monkeypatch.setattr(cgroups, "MOUNT", tmp_path)
    monkeypatch.setattr(resources, "_cores_under", resources._cores_under.__wrapped__)
    assert resources.threads_allowed(-1) == 1
    assert resources.fits_in_memory(300_000_000) and not resources.fits_in_memory(300_000_001)


@pytest.mark.parametrize(
    "call",
    [
        "kernels.minimise_quadratics(G, C, *np.ones((2, 600)), C[0] != C[0], L, L, C[0], 0.0)",
        "products(Design(D, fit_intercept=True, rows=np.zeros(10**7, int)), np.arange(500), None)",
    ],
    ids=["descent", "products"],
)
def test_ctrl_c_lands_inside_work_on_a_matrix(call):
    run_script(f"""
        from threadpoolctl import threadpool_limits
        from sklearn_asaga._kernels import kernels
        from sklearn_asaga._problem import Design
        from sklearn_asaga._problem.data import design
        from sklearn_asaga._problem.data.gram import products

        D = np.random.default_rng(0).standard_normal((700, 600))
        G, C, L = D.T @ D, D[:1], np.tile([1e-3, 1.0], 20_000)
        design._gather_stats = lambda source, *_: (np.ones((1, 4 * 604)), 0, False)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threadpool_limits(1)
        # Either call would take minutes.
        threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
        began = time.process_time()
        try:
            {call}
        except KeyboardInterrupt:
            assert time.process_time() - began < 15
        else:
            raise AssertionError
    """)


def test_overlapping_fits_leave_blas_as_it_was():
    run_script("""
        from concurrent.futures import ThreadPoolExecutor
        from threadpoolctl import threadpool_info, threadpool_limits
        from sklearn_asaga import LassoCV, Ridge
        from sklearn_asaga._problem.resources import blas_threads

        def counts():
            return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

        def hold(delay):
            time.sleep(delay)
            with blas_threads():
                time.sleep(0.1)

        def fit(n):
            model = LassoCV(alphas=10, cv=3, n_jobs=2) if n % 2 else Ridge()
            model.fit(D[: 200 * n], y[: 200 * n])

        before, D = counts(), X[:, :20].toarray()
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(hold, [0, 0.05]))  # the first to come is not the last to leave
            assert counts() == before
            list(pool.map(fit, [1, 8, 3] * 4))
            assert counts() == before
            # The pool's threads are still alive, and must not have kept BLAS for themselves.
            with threadpool_limits(1):
                assert set(counts()) <= {1}
    """)


@pytest.mark.parametrize(
    "order", ["0 1 0 1", "0 1 1 0", "0 1 2 0 2 1", "0 1 0 2 1 2", "0 1 2 2 0 1"]
)
@pytest.mark.parametrize("limits", [(4, 2, 1), (2, 4, 1), (1, 1, 1)])
def test_blas_is_put_back_in_whichever_order_threads_come_and_go(order, limits):
    """Each thread lowers the count at its first turn and puts it back at its second."""
    blas, pools = resources._blas().lib_controllers, [ThreadPoolExecutor(1) for _ in limits]
    before, held = [each.num_threads for each in blas], {}

    def set_counts(counts):
        for each, count in zip(blas, counts):
            each.set_num_threads(count)
        with threadpool_limits(None):  # gives control back to the other threads
            pass

    set_counts([8] * len(blas))
    try:
        for turn in map(int, order.split()):
            if turn in held:
                pools[turn].submit(held.pop(turn).__exit__, None, None, None).result()
            else:
                held[turn] = resources.blas_threads(limits[turn])
                pools[turn].submit(held[turn].__enter__).result()
                assert pools[turn].submit(resources.blas_thread_count).result() < 8
        assert {each.num_threads for each in blas} == {8}
    finally:
        set_counts(before)


def test_small_inputs_take_one_thread():
    X = np.random.default_rng(0).standard_normal((100, 20))
    assert LogisticRegression(n_jobs=16).fit(X, X[:, 0] > 0).n_threads_ == 1


def test_forty_threads_reach_the_optimum():
    reference = example(shape=(9000, 500, 10), l2=1.0)
    result = fit(reference, 40, tol=1e-10)
    assert result.n_threads == 40
    assert reference.residual(*result.model) < 1e-9


def test_fits_in_python_threads_overlap_and_give_the_serial_result():
    problem, together = as_problem(example(l2=1.0)), Barrier(4, timeout=60)

    def run(seed, on_epoch=None):
        return solve(problem, Settings(seed=seed, tol=0, max_iter=5), on_epoch=on_epoch).model.coef

    with ThreadPoolExecutor(4) as pool:
        overlapped = list(pool.map(lambda seed: run(seed, lambda _: together.wait() < 0), range(4)))
    for seed, coef in enumerate(overlapped):
        assert_array_equal(coef, run(seed))


def test_kernels_release_the_gil():
    from sklearn_asaga._solvers.stochastic.asaga import Asaga

    method = Asaga(as_problem(example(l2=1.0)), Settings(variant="paper"))
    method.start()
    method.epoch_sums, glimpses = np.zeros(3), set()
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(method._run, 1_000_000)  # a single slice
        while not running.done():
            glimpses.add(method.memory.sum())
            time.sleep(0.001)
    assert len(glimpses) > 3


def test_newton_steps_keep_blas_to_one_thread_and_restore_it(monkeypatch):
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen, usual = [], factor.cholesky
    resources._blas.cache_clear()
    monkeypatch.setattr(factor, "cholesky", lambda a: seen.append(blas_threads()) or usual(a))
    before = blas_threads()
    fit(Reference(*load_breast_cancer(return_X_y=True), l2=1.0))
    assert seen
    assert all(threads <= {1} for threads in seen)
    assert blas_threads() == before


def traced(function):
    """Bytes at the peak, and bytes still held afterwards."""
    tracemalloc.start()
    try:
        function()
        gc.collect()
        # The interpreter caches up to 4,096 of the method names that NumPy makes as it goes.
        (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
        return tracemalloc.get_traced_memory()[::-1]
    finally:
        tracemalloc.stop()


def test_memory_stays_level_over_a_thousand_fits():
    problem = as_problem(example(shape=(500, 50, 10), l2=1.0), 2)

    def fits(count):
        for number in range(count):
            solve(problem, Settings(("asaga", "kromagnon", "sacd")[number % 3], tol=0, max_iter=1))

    fits(3)
    assert traced(lambda: fits(1000))[1] < 8000  # less than 8 bytes a fit


def long_rows(n_rows=4000, n_columns=1000):
    rng = np.random.default_rng(0)
    return sparse.csr_array(rng.standard_normal((n_rows, n_columns))), np.arange(n_rows) % 2


def test_a_mapped_matrix_near_the_size_of_memory_is_not_copied(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "_memory_limit", lambda: 2**27)
    X, y = long_rows()
    for name in ("data", "indices"):
        np.save(tmp_path / name, getattr(X, name))
        setattr(X, name, np.load(tmp_path / f"{name}.npy", mmap_mode="r"))
    model = LogisticRegression(tol=0, max_iter=2, n_jobs=2)
    assert traced(lambda: model.fit(X, y))[0] < X.data.nbytes / 10


def test_a_sparse_fit_needs_less_memory_than_its_matrix():
    X, y = long_rows()
    peak, _ = traced(lambda: LogisticRegression(tol=0, max_iter=2, n_jobs=2).fit(X, y))
    assert peak < X.data.nbytes + X.indices.nbytes


@pytest.mark.parametrize("solver", ["kromagnon", "ahsvrg"])
def test_svrg_keeps_nothing_of_rows_times_classes(solver):
    n_rows, n_classes = 40_000, 100
    X = np.random.default_rng(0).standard_normal((n_rows, 2))
    model = LogisticRegression(solver=solver, tol=0, max_iter=1)
    peak = traced(lambda: model.fit(X, np.arange(n_rows) % n_classes))[0]
    assert peak < 8 * n_rows * n_classes / 8


def test_gradient_memory_that_cannot_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(resources, "_memory_limit", lambda: 2**28)
    X = np.random.default_rng(0).standard_normal((100_000, 1))
    with pytest.raises(MemoryError, match=r"0\.7 GiB .* 100,000 rows x 1,000 classes.*kromagnon"):
        LogisticRegression(solver="asaga").fit(X, np.arange(100_000) % 1000)


def test_dense_rows_need_no_array_of_rows_by_classes(monkeypatch):
    X, y = np.random.default_rng(0).standard_normal((60_000, 3)), np.arange(60_000) % 200
    X[:, 0] += y / 100
    monkeypatch.setattr(resources, "_memory_limit", lambda: 2**28)
    peak, _ = traced(lambda: LogisticRegression().fit(X, y))
    assert peak < 8 * 60_000 * 200 / 4
