"""Pickles of every estimator, written by earlier releases, that all later ones must load.

A folder is named for its format, and for the commit that wrote it if there are several. Never
rewrite one. To add one: python -m tests.pickles format-3
"""

import numpy as np

# Exact in binary, so that every platform builds the same rows.
X = ((np.arange(120).reshape(30, 4) ** 2 * 7 % 23) - 11) / 8
METHODS = ("predict", "decision_function", "predict_proba")


def outputs(model):
    return {name: getattr(model, name)(X).tolist() for name in METHODS if hasattr(model, name)}


def state(model):
    """The parameters and fitted attributes, as text."""
    fitted = {name: value for name, value in vars(model).items() if name.endswith("_")}
    values = model.get_params() | fitted
    return {name: repr(np.asarray(value).tolist()) for name, value in values.items()}
