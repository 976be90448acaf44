import json
import pickle
import sys
from pathlib import Path

import numpy as np
from scipy import sparse

from tests.estimators.cases import ALL, CLASSIFIERS, make
from tests.pickles import X, outputs, state

folder = Path(__file__).parent / sys.argv[1]
folder.mkdir()
target = X @ [1, -2, 0, 0.5] + np.sin(np.arange(len(X)))
labels = np.array(["low", "middle", "high"])[np.digitize(target, [-1, 1])]
expected, states = {}, {}
for cls in ALL:
    model = make(cls, tol=1e-4, solver="asaga", **({"cv": 2} if hasattr(cls(), "cv") else {}))
    model.fit(sparse.csr_array(X), labels if cls in CLASSIFIERS else target)
    (folder / f"{cls.__name__}.pickle").write_bytes(pickle.dumps(model, protocol=4))
    expected[cls.__name__], states[cls.__name__] = outputs(model), state(model)
(folder / "outputs.json").write_text(json.dumps(expected) + "\n")
(folder / "states.json").write_text(json.dumps(states) + "\n")
