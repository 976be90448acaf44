"""Fit with the installed package and check the optimum. Usage: smoke.py EXPECTED_THREADS"""

import sys
import warnings
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.special import expit

import sklearn_asaga

expected_threads = int(sys.argv[1])
assert Path(sklearn_asaga.__file__).is_relative_to(sys.prefix), sklearn_asaga.__file__
sklearn_asaga.show_versions()

rng = np.random.default_rng(0)
n, d, per_row = 100_000, 2_000, 20
rows, columns = np.repeat(np.arange(n), per_row), rng.integers(d, size=n * per_row)
X = sparse.csr_matrix((rng.random(n * per_row) / 3, (rows, columns)), shape=(n, d))
y = X @ rng.standard_normal(d) + rng.logistic(size=n) > 0

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    model = sklearn_asaga.LogisticRegression(n_jobs=2, tol=1e-10).fit(X, y)
messages = [str(warning.message) for warning in caught]
residual = expit(model.decision_function(X)) - y
violation = max(np.abs(X.T @ residual + model.coef_[0]).max(), abs(residual.sum())) / n
print(f"{model.n_threads_} thread(s), optimality residual {violation:.1e}, warnings: {messages}")

assert violation < 1e-9
assert model.n_threads_ == expected_threads
assert len(messages) == (expected_threads == 1)
assert all("OpenMP" in message for message in messages)
