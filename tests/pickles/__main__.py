import json
import pickle
import sys
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.base import is_classifier

from sklearn_asaga import LinearRegression, LogisticRegression, PoissonRegressor
from tests.estimators.cases import ALL, CLASSIFIERS, CLIPPED, SINGLE_FITS, in_range, make
from tests.pickles import X, inputs, outputs, state

folder = Path(__file__).parent / sys.argv[1]
folder.mkdir()
target = X @ [1, -2, 0, 0.5] + np.sin(np.arange(len(X)))
labels = np.array(["low", "middle", "high"])[np.digitize(target, [-1, 1])]
marks = (target[:, None] > [-1, 0, 1]).astype(int)


def targets(cls):
    return labels if cls in CLASSIFIERS else in_range(cls, target)


cases = [(cls.__name__, cls, targets(cls)) for cls in ALL]
cases += [(f"{cls.__name__}-multilabel", cls, marks) for cls in CLASSIFIERS if cls in SINGLE_FITS]
cases += [
    ("PoissonRegressor-offset", PoissonRegressor, targets(PoissonRegressor)),
    ("LogisticRegression-categories", LogisticRegression, labels),
    ("LogisticRegression-integers", LogisticRegression, labels),
    ("LinearRegression-unseen", LinearRegression, target),
    ("LogisticRegression-batches", LogisticRegression, labels),
    ("LinearRegression-batches", LinearRegression, target),
    ("PoissonRegressor-terms", PoissonRegressor, targets(PoissonRegressor)),
]
cases += [(cls.__name__, cls, labels if is_classifier(cls()) else target) for cls in CLIPPED]
expected, states = {}, {}
for name, cls, y in cases:
    model = make(cls, tol=1e-4, solver="asaga", **({"cv": 2} if hasattr(cls(), "cv") else {}))
    if name.endswith("-terms"):
        model.set_params(handle_missing="indicator", standardize=True, exposure_column="years")
        model.set_params(interactions=[("zone", "kind"), ("kind", "size"), ("size", "size")])
        model.set_params(penalty_factor={"zone": 0})
    rows, options = inputs(name, to_fit=True)
    model.fit(sparse.csr_array(X) if rows is X else rows, y, **options)
    if name.endswith("-batches"):
        model.partial_fit(X[::2], y[::2])
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(model, protocol=4))
    expected[name], states[name] = outputs(model, name), state(model)
(folder / "outputs.json").write_text(json.dumps(expected) + "\n")
(folder / "states.json").write_text(json.dumps(states) + "\n")
