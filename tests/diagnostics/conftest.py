import matplotlib
import numpy as np
import pytest
from scipy.optimize import minimize

from tests.reference import Reference, matrix_b

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture(scope="session")
def data():
    return matrix_b()


@pytest.fixture(scope="session")
def optimum(data):
    """The least mean objective of the default LogisticRegression, by SciPy."""
    reference = Reference(*data, l2=1.0)
    found = minimize(
        lambda w: reference.objective(w[:-1], w[-1]),
        np.zeros(data[0].shape[1] + 1),
        jac=lambda w: np.append(*reference.gradient(w[:-1], w[-1])),
        method="L-BFGS-B",
        options={"ftol": 0, "gtol": 1e-9},
    )
    return found.fun / len(data[1])
