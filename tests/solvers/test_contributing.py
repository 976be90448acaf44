"""The examples of adding a loss and a method work as doc/contributing.md gives them."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import pytest
from scipy import sparse

from sklearn_asaga import LogisticRegression
from sklearn_asaga._solvers import policy
from tests.cluster.shards import sharded
from tests.core import EXACT_SOLVERS
from tests.reference import Reference, matrix_b

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "doc" / "contributing.md").read_text()
FORMULAS, LOSS_CLASS, METHOD, ROW = re.findall(r"```[cp]ython\n(.*?)```", PAGE, re.S)

FIT_WITH_THE_NEW_LOSS = """
import sys
import numpy as np
from scipy import sparse
from sklearn_asaga._problem import Design, LocalObjective, Penalty
from sklearn_asaga._problem.losses import PseudoHuber
from sklearn_asaga._solvers import Settings, solve

solver, l1, threads = sys.argv[1], float(sys.argv[2]), int(sys.argv[3])
design = Design(sparse.load_npz("X.npz"), fit_intercept=True, n_threads=threads)
objective = LocalObjective(design, PseudoHuber(np.load("y.npy")), Penalty(l1=l1, l2=1.0))
result = solve(objective, Settings(solver, tol=1e-8))
assert result.warning is None and solver in ("auto", result.solver), result
np.save("model.npy", np.r_[result.model.intercept, result.model.coef[0]])
"""


@pytest.fixture(scope="module")
def checkout_with_the_new_loss(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkout")
    built = shutil.ignore_patterns("*.so", "*.c", "__pycache__")
    package = shutil.copytree(ROOT / "sklearn_asaga", folder / "sklearn_asaga", ignore=built)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    # With less optimisation the kernels compile much sooner.
    (folder / "setup.py").write_text((ROOT / "setup.py").read_text().replace("-O3", "-O1"))
    (package / "_kernels/losses/pseudo_huber.pxi").write_text(FORMULAS)
    with (package / "_kernels/kernels.pxi").open("a") as file:
        file.write('include "losses/pseudo_huber.pxi"\n')
    with (package / "_problem/losses.py").open("a") as file:
        file.write(LOSS_CLASS)
    subprocess.run([sys.executable, "setup.py", "build_ext", "--inplace"], cwd=folder, check=True)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(("l1", "n_threads"), [(0.0, 1), (2.0, 2)])
@pytest.mark.parametrize("solver", ["auto", *EXACT_SOLVERS])
def test_the_new_loss_is_minimised(checkout_with_the_new_loss, solver, l1, n_threads):
    folder, rng = checkout_with_the_new_loss, np.random.default_rng(0)
    X = sparse.random_array((3000, 200), density=0.05, format="csr", random_state=rng)
    y = X @ rng.standard_normal(200) + 3 + rng.standard_t(2, 3000)
    sparse.save_npz(folder / "X.npz", X)
    np.save(folder / "y.npy", y)
    arguments = ["-c", FIT_WITH_THE_NEW_LOSS, solver, str(l1), str(n_threads)]
    subprocess.run([sys.executable, *arguments], cwd=folder, check=True)

    intercept, coef = np.split(np.load(folder / "model.npy"), [1])
    residuals = X @ coef + intercept - y
    slopes = residuals / np.hypot(1, residuals)
    gradient = X.T @ slopes + coef
    violation = np.where(coef, abs(gradient + l1 * np.sign(coef)), abs(gradient) - l1)
    assert max(violation.max(), abs(slopes.sum())) <= 1e-8 * len(y)
    assert (coef == 0).any() == (l1 > 0)


@pytest.mark.parametrize("on_shards", [False, True])
def test_the_new_method_runs_wherever_the_rows_lie(on_shards, monkeypatch):
    names = {"__package__": "sklearn_asaga._solvers.descent", "Start": policy.Start}
    exec(METHOD, names)
    table = "SHARD_STARTS" if on_shards else "STARTS"
    monkeypatch.setattr(policy, table, [eval(ROW, names), *getattr(policy, table)])

    X, y = matrix_b(500, 20)
    with dask.config.set(scheduler="synchronous"):
        model = LogisticRegression(alpha=2000, tol=1e-8).fit(sharded(X) if on_shards else X, y)
    assert model.solver_ == "gradient"
    assert Reference(X, y, l2=2000).residual(model.coef_, model.intercept_) < 1e-8
