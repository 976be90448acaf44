"""Read a user's LIBSVM file, however an editor has saved it."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.datasets import load_svmlight_file

_DECOMPRESSORS = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
# UTF-32's marks begin with UTF-16's, so they go first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_REPLACEMENTS = {
    "\r\n": "\n",
    "\r": "\n",
    "\N{ZERO WIDTH NO-BREAK SPACE}": "",
    "\N{NO-BREAK SPACE}": " ",
    "\N{MINUS SIGN}": "-",
}


def _plain_text(content: bytes) -> bytes:
    for magic, decompress in _DECOMPRESSORS.items():
        if content.startswith(magic):
            content = decompress(content)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            content = content.decode(encoding).encode()
    for written, meant in _REPLACEMENTS.items():
        content = content.replace(written.encode(), meant.encode())
    return content


def _parse(text: bytes) -> tuple[sparse.csr_matrix, np.ndarray]:
    X, y = load_svmlight_file(io.BytesIO(text))
    if not (np.isfinite(X.data).all() and np.isfinite(y).all()):
        raise ValueError("a value is NaN or infinite")
    # Building it again narrows the indices to the int32 that other libraries insist on.
    return sparse.csr_matrix((X.data, X.indices, X.indptr), shape=X.shape), y


def _first_bad_line(text: bytes) -> str:
    for number, line in enumerate(io.BytesIO(text), start=1):
        try:
            _parse(line)
        except (ValueError, OverflowError) as error:
            start = line.strip()[:60].decode(errors="replace")
            return f"line {number} ({start!r}): {str(error)[:100].rstrip('.')}"
    return "its lines do not agree"


def read_libsvm(path: str | Path) -> tuple[sparse.csr_matrix, np.ndarray]:
    """Return the matrix and the labels of a file, plain or compressed by gzip, bzip2 or xz."""
    content = Path(path).read_bytes()
    try:
        text = _plain_text(content)
    except (OSError, EOFError, ValueError, lzma.LZMAError, zlib.error) as error:
        raise ValueError(f"{path} is damaged or cut short: {error}") from error
    if b"\0" in text:
        raise ValueError(
            f"{path} is binary, or UTF-16 without a byte-order mark. Save it as UTF-8."
        )
    try:
        X, y = _parse(text)
    except (ValueError, OverflowError) as error:
        raise ValueError(
            f"{path}, {_first_bad_line(text)}. A LIBSVM line is a numeric label, then "
            "index:value pairs in rising order, such as '1 3:0.5 17:2'."
        ) from error
    if X.nnz == 0:
        raise ValueError(f"{path} holds no index:value pairs.")
    return X, y
