"""`solve_many` gives each problem its own optimum, and its targets share what is prepared."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sklearn_asaga import LinearSVC
from sklearn_asaga._kernels import kernels
from sklearn_asaga._problem import Design, Penalty, Prepared, Squared
from sklearn_asaga._problem.data.cache import Cache
from sklearn_asaga._solvers import Settings, Target, Targets, solve_many
from tests.reference import Reference, matrix_b

LASSOS = [Penalty(l1=l1) for l1 in (30.0, 10.0, 3.0)]
PATHS = {
    "one fit": [LASSOS[:1]],
    "many targets": [[penalty] for penalty in LASSOS],
    "a path": [LASSOS],
    "many paths": [LASSOS, LASSOS],
}


def least_squares(n_targets, n_threads=1, has_table=True):
    X, rng = matrix_b(2000, 30, 5)[0], np.random.default_rng(0)
    table = X @ rng.standard_normal((30, n_targets)) + rng.standard_normal((2000, n_targets))
    prepared = Prepared(Design(X, fit_intercept=True, n_threads=n_threads))
    each = (Target(prepared, Squared(column)) for column in table.T)
    return X, table, Targets(each, table if has_table else None)


@pytest.mark.parametrize("n_threads", [1, 2])
@pytest.mark.parametrize("has_table", [False, True])
@pytest.mark.parametrize("shape", PATHS)
def test_each_problem_is_solved_once(shape, has_table, n_threads):
    paths = PATHS[shape]
    X, table, targets = least_squares(len(paths), n_threads, has_table)
    blocks = list(solve_many(targets, paths, Settings(tol=1e-8)))
    assert {found.at_once for found in blocks} == {has_table and shape != "many paths"}
    solved = [one for found in blocks for one in found.one_by_one()]
    assert sorted(one.numbers[0] for one in solved) == list(range(len(paths) * len(paths[0])))
    for one in solved:
        index, place = divmod(one.numbers[0], len(paths[0]))
        reference = Reference(X, table[:, index], "squared", l1=paths[index][place].l1, l2=0.0)
        assert reference.residual(*one.model) <= 1e-8
        assert set(one.history["target"]) <= set(one.numbers)


def test_nothing_is_yielded_once_a_path_is_abandoned():
    abandoned, targets = threading.Event(), least_squares(1, has_table=False)[2]
    path = solve_many(targets, [LASSOS], Settings(), abandoned=abandoned)
    assert next(path).numbers == [0]
    abandoned.set()
    assert not list(path)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_all_classes_share_one_copy_of_the_rows(n_jobs, monkeypatch):
    copies, partition = [], kernels.Partition
    monkeypatch.setattr(kernels, "Partition", lambda *args: copies.append(1) or partition(*args))
    model = LinearSVC(n_jobs=n_jobs).fit(*matrix_b(600, 3000, 20, n_classes=4))
    assert (model.solver_, len(copies)) == ("sync-saga", 1)


def test_threads_that_share_a_cache_get_the_value_of_their_own_inputs():
    cache = Cache()

    def value_for(number):
        return cache.get("square", [np.array([number % 3])], lambda: (number % 3) ** 2)

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(value_for, range(3000))) == [0, 1, 4] * 1000
    assert cache.get("kept", [1], lambda: "first") == cache.get("kept", [1], lambda: "second")
    assert pickle.loads(pickle.dumps(cache)).get("kept", [1], lambda: "new") == "new"
