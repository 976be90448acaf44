import json
import pickle
import sys
from pathlib import Path

import numpy as np
from scipy import sparse

from tests.estimators.cases import ALL, CLASSIFIERS, SINGLE_FITS, make
from tests.pickles import X, outputs, state

folder = Path(__file__).parent / sys.argv[1]
folder.mkdir()
target = X @ [1, -2, 0, 0.5] + np.sin(np.arange(len(X)))
labels = np.array(["low", "middle", "high"])[np.digitize(target, [-1, 1])]
expected, states = {}, {}
cases = [(cls.__name__, cls, labels if cls in CLASSIFIERS else target) for cls in ALL]
marks = (target[:, None] > [-1, 0, 1]).astype(int)
cases += [(f"{cls.__name__}-multilabel", cls, marks) for cls in CLASSIFIERS if cls in SINGLE_FITS]
for name, cls, y in cases:
    model = make(cls, tol=1e-4, solver="asaga", **({"cv": 2} if hasattr(cls(), "cv") else {}))
    model.fit(sparse.csr_array(X), y)
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(model, protocol=4))
    expected[name], states[name] = outputs(model), state(model)
(folder / "outputs.json").write_text(json.dumps(expected) + "\n")
(folder / "states.json").write_text(json.dumps(states) + "\n")
