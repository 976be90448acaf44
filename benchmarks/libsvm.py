"""Read a user's LIBSVM file, however an editor has saved it."""

import re
from itertools import chain
from json import detect_encoding
from pathlib import Path

import numpy as np
from scipy import sparse

_REPLACEMENTS = {
    "\r\n": "\n",
    "\r": "\n",
    "\N{ZERO WIDTH NO-BREAK SPACE}": "",
    "\N{NO-BREAK SPACE}": " ",
    "\N{MINUS SIGN}": "-",
}
_COMMENT = re.compile(rb"#.*")
_QUERY = re.compile(rb"[ \t]qid:\S*")
# Possessive, so that it never goes back over a long line.
_LINE = re.compile(rb"[^\s:]++(?:\s++\+?\d++:[^\s:]++)*+")


def _plain_text(content: bytes) -> bytes:
    text = content.decode(detect_encoding(content), errors="replace")  # a comment may be anything
    for written, meant in _REPLACEMENTS.items():
        text = text.replace(written, meant)
    return text.encode()


def _parse(lines: list[bytes]) -> tuple[sparse.csr_matrix, np.ndarray]:
    """scikit-learn's reader would refuse pairs that are out of order."""
    lines = [line for line in map(bytes.strip, lines) if line]
    if not all(map(_LINE.fullmatch, lines)):
        raise ValueError("it is not a label and pairs")
    words = chain.from_iterable(line.replace(b":", b" ").split() for line in lines)
    numbers = np.fromiter(map(float, words), np.float64)
    if not np.isfinite(numbers).all():
        raise ValueError("a value is NaN or infinite")
    starts = np.cumsum([0, *(line.count(b":") for line in lines)])
    labels = 2 * starts[:-1] + np.arange(len(lines))
    indices, values = np.delete(numbers, labels).reshape(-1, 2).T
    if indices.max(initial=0) >= np.iinfo(np.int32).max:
        raise ValueError("an index is too large")
    indices = indices.astype(np.int32) - int(indices.all())  # from 1, unless 0 occurs
    shape = len(lines), 1 + indices.max(initial=0)
    X = sparse.csr_matrix((values.copy(), indices, starts), shape=shape)
    X.sum_duplicates()  # which sorts them
    if X.nnz < len(values):
        raise ValueError("an index stands twice")
    return X, numbers[labels]


def _fault(lines: list[bytes]) -> str | None:
    try:
        _parse(lines)
    except ValueError as error:
        return str(error)[:100].rstrip(".")
    return None


def _first_bad_line(lines: list[bytes]) -> str:
    first, end = 0, len(lines)
    while end - first > 1:
        middle = (first + end) // 2
        first, end = (first, middle) if _fault(lines[first:middle]) else (middle, end)
    start = lines[first].strip()[:60].decode(errors="replace")
    return f"line {first + 1} ({start!r}): {_fault(lines[first:end])}"


def read_libsvm(path: str | Path) -> tuple[sparse.csr_matrix, np.ndarray]:
    """Return the matrix and the labels of a file, plain or compressed by gzip, bzip2 or xz."""
    from xopen import xopen  # an extra, which generated data does not need

    with open(path, "rb") as stored:
        try:
            with xopen(stored, "rb", threads=0) as file:
                text = _plain_text(file.read())
        except Exception as error:  # each decompressor has errors of its own
            raise ValueError(f"{path} is damaged or cut short: {error}") from error
    if b"\0" in text:
        raise ValueError(f"{path} is binary, and a LIBSVM file is text.")
    text = _COMMENT.sub(b"", text)
    lines = (_QUERY.sub(b"", text) if b"qid:" in text else text).split(b"\n")
    try:
        X, y = _parse(lines)
    except ValueError as error:
        raise ValueError(
            f"{path}, {_first_bad_line(lines)}. A LIBSVM line is a numeric label, then "
            "index:value pairs, such as '1 3:0.5 17:2'."
        ) from error
    if X.nnz == 0:
        raise ValueError(f"{path} holds no index:value pairs.")
    return X, y
