"""LogisticRegression reaches the optimum in every container, dtype, penalty and thread count."""

from itertools import product

import numpy as np
import pytest

from sklearn_asaga import LogisticRegression
from tests.core import ENGINES
from tests.reference import Reference, matrix_b

PENALTIES = {"l2": (1.0, 0.0), "l1": (1.0, 1.0), "elastic net": (1.0, 0.5), "none": (0.0, 0.0)}


@pytest.mark.parametrize("n_jobs", [1, 4])
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize(("dtype", "limit"), [(np.float64, 1e-8), (np.float32, 1e-5)])
@pytest.mark.parametrize(
    ("solver", "container"), [*product(ENGINES, ["int32", "int64"]), ("asaga", "dense")]
)
def test_residual(solver, container, dtype, limit, penalty, n_classes, n_jobs):
    X, y = matrix_b(1000, 60, n_classes=n_classes)
    X = X.astype(dtype)
    if container == "dense":
        X = X.toarray()
    else:
        X.indices, X.indptr = X.indices.astype(container), X.indptr.astype(container)
    alpha, l1_ratio = PENALTIES[penalty]
    model = LogisticRegression(
        alpha=alpha, l1_ratio=l1_ratio, solver=solver, tol=1e-10, n_jobs=n_jobs, random_state=0
    ).fit(X, y)
    loss = "logistic" if n_classes == 2 else "softmax"
    reference = Reference(X, y, loss, l1=alpha * l1_ratio, l2=alpha * (1 - l1_ratio))
    assert model.n_threads_ == n_jobs
    assert reference.residual(model.coef_, model.intercept_) < limit
