"""Fit a memory-mapped CSR matrix of over 2^31 entries under a memory cap: python -m benchmarks.huge

So that it needs no 26 GB of disk, the matrix is one block of rows, mapped again and again. That
also gives the answer: the optimum of the block alone, with each row weighted by its repeats.
Linux only.
"""

import ctypes
import mmap
import resource
import tempfile
import time

import numpy as np
from scipy import sparse

from sklearn_asaga import LogisticRegression

BLOCK_ROWS, ROW_LENGTH, N_COLUMNS, REPEATS = 4096, 512, 2048, 1030
MEMORY_CAP = 2**30
MAP_FIXED = 0x10


def mapped_repeats(block: np.ndarray) -> np.ndarray:
    """A read-only array of REPEATS copies of `block`, all backed by one small file."""
    libc = ctypes.CDLL(None, use_errno=True)
    libc.mmap.restype = ctypes.c_void_p
    libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long]
    space = mmap.mmap(-1, REPEATS * block.nbytes, mmap.MAP_PRIVATE, mmap.PROT_READ)
    array = np.frombuffer(space, block.dtype)
    with tempfile.TemporaryFile() as file:
        block.tofile(file)
        for address in range(array.ctypes.data, array.ctypes.data + array.nbytes, block.nbytes):
            flags = mmap.MAP_SHARED | MAP_FIXED
            if libc.mmap(address, block.nbytes, mmap.PROT_READ, flags, file.fileno(), 0) != address:
                raise OSError(ctypes.get_errno(), "mmap failed")
    return array


def main() -> None:
    rng = np.random.default_rng(0)
    columns = np.sort(rng.random((BLOCK_ROWS, N_COLUMNS)).argsort()[:, :ROW_LENGTH]).ravel()
    values = rng.standard_normal(len(columns), dtype=np.float32) / 16
    block = sparse.csr_array((values, columns, ROW_LENGTH * np.arange(BLOCK_ROWS + 1)))
    labels = block @ rng.standard_normal(N_COLUMNS) + rng.logistic(size=BLOCK_ROWS) > 0
    expected = LogisticRegression(alpha=REPEATS, tol=1e-10)
    expected.fit(block, labels, sample_weight=np.full(BLOCK_ROWS, REPEATS))

    X = sparse.csr_array((REPEATS * BLOCK_ROWS, N_COLUMNS), dtype=np.float32)
    X.data, X.indices = mapped_repeats(values), mapped_repeats(columns)
    X.indptr = ROW_LENGTH * np.arange(X.shape[0] + 1)
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))
    start = time.perf_counter()
    model = LogisticRegression(alpha=REPEATS, n_jobs=-1, verbose=1).fit(X, np.tile(labels, REPEATS))
    seconds = time.perf_counter() - start
    error = np.abs(model.coef_ - expected.coef_).max() / np.abs(expected.coef_).max()
    print(
        f"{X.nnz:,} entries ({(X.data.nbytes + X.indices.nbytes) / 1e9:.0f} GB) under a cap of "
        f"{MEMORY_CAP / 2**30:.0f} GiB: {model.n_iter_[0]} epochs, {seconds:.0f} s; "
        f"the coefficients are within {error:.0e} of the block's, relative to the largest."
    )


if __name__ == "__main__":
    main()
