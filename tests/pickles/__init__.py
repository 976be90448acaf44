"""Pickles of every estimator, one folder per format, that all later releases must load.

Never rewrite a folder. After raising PICKLE_FORMAT, add the new one: python -m tests.pickles
"""

import numpy as np

# Exact in binary, so that every platform builds the same rows.
X = ((np.arange(120).reshape(30, 4) ** 2 * 7 % 23) - 11) / 8
METHODS = ("predict", "decision_function", "predict_proba")


def outputs(model):
    return {name: getattr(model, name)(X).tolist() for name in METHODS if hasattr(model, name)}
