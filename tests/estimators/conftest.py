import warnings

import pytest


@pytest.fixture(autouse=True)
def unexpected_warnings_fail():
    """ConvergenceWarning is a UserWarning: a fit that ends short of `tol` fails its test."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        yield
