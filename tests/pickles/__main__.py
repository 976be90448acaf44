import json
import pickle
from pathlib import Path

import numpy as np

from sklearn_asaga._estimators.base import PICKLE_FORMAT
from tests.estimators.cases import ALL, CLASSIFIERS, make
from tests.pickles import X, outputs

folder = Path(__file__).parent / f"format-{PICKLE_FORMAT}"
folder.mkdir()
target = X @ [1, -2, 0, 0.5] + np.sin(np.arange(len(X)))
labels = np.array(["low", "middle", "high"])[np.digitize(target, [-1, 1])]
expected = {}
for cls in ALL:
    model = make(cls, cv=2, tol=1e-4) if hasattr(cls(), "cv") else make(cls, tol=1e-4)
    model.fit(X, labels if cls in CLASSIFIERS else target)
    (folder / f"{cls.__name__}.pickle").write_bytes(pickle.dumps(model, protocol=4))
    expected[cls.__name__] = outputs(model)
(folder / "outputs.json").write_text(json.dumps(expected) + "\n")
