"""The table of a model with interactions, gaps and an exposure is that of statsmodels' formula."""

import re

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import sklearn_asaga as ours
from sklearn_asaga.diagnostics import coefficient_table
from tests.tables import raw_table, signal

TABLE = raw_table(900).fillna({"shop": "z"}).astype({"size": str})
Y = np.random.default_rng(0).poisson(TABLE.known * np.exp(signal(TABLE) / 2))


def key_of(name):
    name = re.sub(r"\[(?:T\.)?(\w+)\]", r"_\1", name).replace("Intercept", "intercept")
    return frozenset(name.split(":"))


@pytest.mark.parametrize(
    "terms",
    [
        "shop:day", "shop:price day:price", "area:price day:area:price", "day:area:price",
        "shop:day shop:size day:size shop:day:size", "day:area size:area day:size day:size:area",
    ],
)  # fmt: skip
def test_contrasts_with_reference_levels(terms):
    interactions = [tuple(term.split(":")) for term in terms.split()]
    model = ours.PoissonRegressor(
        alpha=0, handle_missing="indicator", standardize=True, interactions=interactions,
        exposure_column="known",
    )  # fmt: skip
    table = coefficient_table(model.fit(TABLE, Y), TABLE, Y, reference="first")
    filled = TABLE.fillna({"price": TABLE.price.mean()})
    filled = filled.assign(y=Y, open=1 * TABLE.open, missingindicator_price=1 * TABLE.price.isna())
    formula = " + ".join([*filled.columns.drop(["y", "known"]), *terms.split()])
    peer = sm.GLM.from_formula(
        f"y ~ {formula}", filled, family=sm.families.Poisson(), exposure=filled.known
    ).fit(tol=1e-12)
    place_of = {key_of(name): place for place, name in enumerate(table.name)}
    order = [place_of[key_of(name)] for name in peer.params.index]
    assert len(order) == len(table.name)
    assert_allclose(table.std_error[order], peer.bse, rtol=1e-4)
    assert_allclose(table.z[order], peer.tvalues, atol=1e-3)


def test_a_contrast_that_needs_an_unseen_combination_is_not_identified():
    is_kept = ((TABLE.shop != "b") | (TABLE.day != "mon")).to_numpy()
    X, y = TABLE.loc[is_kept, ["shop", "day"]], Y[is_kept]
    model = ours.LinearRegression(interactions=[("shop", "day")]).fit(X, y)
    table = coefficient_table(model, X, y, reference="first", columns=["shop", ("day", "shop")])
    assert table.name[~table.identified].tolist() == ["shop_b", "shop_b:day_tue", "shop_b:day_wed"]
