"""Pickles of every estimator, written by earlier releases, that all later ones must load.

A folder is named for its format, and for the commit that wrote it if there are several. Never
rewrite one. To add one: python -m tests.pickles format-5
"""

import numpy as np
import pandas as pd
import polars as pl

# Exact in binary, so that every platform builds the same rows.
X = ((np.arange(120).reshape(30, 4) ** 2 * 7 % 23) - 11) / 8
METHODS = ("predict", "decision_function", "predict_proba")


def inputs(case, to_fit=False):
    """The rows that the model of this name takes, and what goes with them."""
    codes = np.arange(len(X)) % (3 if to_fit else 4)  # so that one level is unseen
    if case.endswith("-terms"):
        gaps = np.where(np.arange(len(X)) % 7, X[:, 0], np.nan)
        zones, kinds = np.r_[[*"abcd"]][codes], np.r_[[*"xy"]][np.arange(len(X)) // 15]
        return pd.DataFrame({"size": gaps, "zone": zones, "kind": kinds, "years": 2 + X[:, 1]}), {}
    if case.endswith("-integers"):
        return pd.DataFrame({"size": X[:, 0], "zone": pd.Categorical(codes)}), {}
    if case.endswith("-unseen"):
        return pd.DataFrame({"size": X[:, 0], "zone": pd.Categorical(np.r_[[*"abcd"]][codes])}), {}
    if case.endswith(("-dates", "-zones")):
        frame = pl.DataFrame({"size": X[:, 0], "day": codes.astype("M8[D]")})
        zoned = pl.Datetime("us", "Europe/Paris")
        return frame.cast({"day": zoned}) if case.endswith("-zones") else frame, {}
    if case.endswith("-categories"):
        zones = pd.Categorical.from_codes(np.arange(len(X)) % 4 - 1, ["north", "east", "south"])
        return pd.DataFrame({"size": X[:, 0], "zone": zones, "age": X[:, 1]}), {}
    return X, {"offset": X[::-1, 0]} if case.endswith("-offset") else {}


def outputs(model, case):
    rows, options = inputs(case)
    methods = [name for name in METHODS if hasattr(model, name)]
    return {name: getattr(model, name)(rows, **options).tolist() for name in methods}


def state(model):
    """The parameters and fitted attributes, as text."""
    fitted = {name: value for name, value in vars(model).items() if name.endswith("_")}
    values = model.get_params() | fitted
    if "history_" in values:  # the fields that every format has
        values["history_"] = values["history_"][list(values["history_"].dtype.names[:6])]
    levels = values.pop("categories_", [])  # of different lengths
    values |= {f"categories_[{place}]": each for place, each in enumerate(levels)}
    return {name: repr(np.asarray(value).tolist()) for name, value in values.items()}
