"""Read a user's LIBSVM file."""

from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.datasets import load_svmlight_file


def read_libsvm(path: str | Path) -> tuple[sparse.csr_matrix, np.ndarray]:
    """Return the file's matrix and labels."""
    X, y = load_svmlight_file(path)
    return sparse.csr_matrix((X.data, X.indices, X.indptr), shape=X.shape), y
