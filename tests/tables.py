"""A raw table, and the matrix that a user would make of it by hand."""

import numpy as np
import pandas as pd

INTERACTIONS = [
    ("shop", "day"), ("price", "shop"), ("price", "area"), ("area", "area"),
    ("day", "size", "shop"), ("size", "area", "day", "price"),
]  # fmt: skip
OPTIONS = {"handle_missing": "indicator", "standardize": True, "interactions": INTERACTIONS}
CATEGORIES, NUMBERS = ["shop", "day", "size"], ["price", "area", "open"]


def raw_table(n_rows=600, seed=0, shops="abcd"):
    """Text with gaps, numbers of unlike sizes with gaps, and a column for the offset."""
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "shop": rng.choice([*shops, None], n_rows),
            "price": np.where(rng.random(n_rows) < 0.1, np.nan, rng.normal(0.01, 0.02, n_rows)),
            "known": rng.uniform(0.5, 1.5, n_rows),
            "day": rng.choice(["mon", "tue", "wed"], n_rows),
            "area": rng.integers(-200, 500, n_rows),
            "size": pd.Categorical(rng.choice(["small", "large"], n_rows)),
            "open": rng.random(n_rows) < 0.7,
        }
    )


def signal(table):
    slopes = table.shop.map({"a": 20, "b": -10}).fillna(0).astype(float)
    scores = slopes * table.price.fillna(0.05) + table.area / 500 + (table.day == "mon") / 2
    return (scores + np.random.default_rng(1).normal(0, 0.5, len(table))).to_numpy(float) - 0.5


def by_hand(table, fitted_on, weights=None):
    """The columns by name, with gaps filled; and each one's unit."""
    weights = np.ones(len(fitted_on)) if weights is None else weights

    def moments(values):
        is_there = ~np.isnan(values := np.asarray(values, float))
        mean = np.average(values[is_there], weights=weights[is_there])
        return mean, np.average((values[is_there] - mean) ** 2, weights=weights[is_there]) ** 0.5

    def product(rows, names):
        filled = [rows[name].astype(float).fillna(moments(fitted_on[name])[0]) for name in names]
        return np.prod([np.ones(len(rows)), *filled], axis=0)

    def labels(rows, term):
        parts = [
            [f"{name}_{'nan' if pd.isna(cell) else cell}" for cell in rows[name]]
            if name in CATEGORIES
            else [name] * len(rows)
            for name in term
        ]
        return np.array(list(map(":".join, zip(*parts))))

    columns = {"missingindicator_price": table.price.isna().to_numpy(float)}
    units = {"missingindicator_price": 1}
    for term in [*((name,) for name in [*CATEGORIES, *NUMBERS]), *INTERACTIONS]:
        numbers = [name for name in term if name in NUMBERS]
        source = fitted_on[numbers[0]] if len(numbers) == 1 else product(fitted_on, numbers)
        own, values = labels(table, term), product(table, numbers)
        for name in map(str, set(labels(fitted_on, term))):
            columns[name] = (own == name) * values
            units[name] = moments(source)[1] if numbers else 1
    return pd.DataFrame(columns).sort_index(axis=1), pd.Series(units).sort_index()


def named_coefficients(model):
    names = [name.replace("None", "nan") for name in model.coef_names_]
    return pd.DataFrame(np.atleast_2d(model.coef_), columns=names).sort_index(axis=1)


def scores(model, X, **options):
    return np.asarray(getattr(model, "decision_function", model.predict)(X, **options))
