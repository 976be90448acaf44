"""The parameters that several diagnostics take."""

from functools import partial

from .._estimators.core import docstrings

_PARAMETERS = """
X, y : array-like
    The training data, as for `fit`.
sample_weight : array-like of shape (n_samples,), default=None
    The rows' weights.
offset : array-like, default=None
    The offset, if the model was fitted with one.
n_threads : list of int, default=None
    The counts to try; 1 is always among them. None doubles up to all cores.
n_repeats : int, default=3
    The runs of each count, each with its own seed.
optimum : float, default=None
    F*, if an earlier call has found it. None finds it with a tight fit.
progress : bool, default=True
    Whether a long call shows a progress bar.
"""

documented = partial(docstrings.documented, glossary=_PARAMETERS)
