"""The parts of the class docstrings that several estimators share."""

import inspect
from string import Template
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

_SHARED = {
    "fit_intercept": """
        fit_intercept : bool, default=True
            Whether to fit an intercept. It is never penalised.
        """,
    "class_weight": """
        class_weight : dict or "balanced", default=None
            A weight per label, which multiplies `sample_weight`. "balanced" gives every class
            the same total weight.
        """,
    "positive": """
        positive : bool, default=False
            Whether to keep every coefficient at or above zero.
        """,
    "warm_start": """
        warm_start : bool, default=False
            Whether to start from the previous fit, which must have had the same columns and
            the same classes or number of targets.
        """,
    "cv": """
        cv : int, splitter or iterable of (train, test), default=None
            The folds, as in scikit-learn: 5 by default, stratified for a classifier.
        """,
    "regression_grid": """
        alphas : int or array-like, default=100
            The strengths to try. An integer means so many, on a log scale, down from the weakest
            that keeps every penalised coefficient at zero.
        eps : float, default=1e-3
            The weakest strength of an automatic grid divided by its strongest.
        """,
    "copy_X": """
        copy_X : bool, default=True
            Has no effect: X is never written to.
        """,
    "coordinate_descent_options": """
        precompute : False or "auto"
            Only for compatibility: no solver uses a Gram matrix, and other values are refused.
        selection : {"cyclic", "random"}, default="cyclic"
            Has no effect: each solver chooses its own order.
        """,
    "liblinear_options": """
        dual : False or "auto"
            Only for compatibility: other values are refused.
        intercept_scaling : 1
            Only for compatibility: other values are refused.
        """,
    "solver_parameters": """
        penalty_factor : array-like of shape (n_features,), default=None
            A non-negative multiplier of each feature's penalty; 0 leaves it unpenalised. The
            factors are used as given, not rescaled.
        solver : {"auto", "asaga", "kromagnon", "ahsvrg", "hogwild", "sacd"}, default="auto"
            The method. "auto" chooses by the shape of the data and the penalty. "saga" and
            "sag" mean "asaga"; scikit-learn's other solver names mean "auto", with a warning.
        variant : {"tuned", "paper"}, default="tuned"
            "paper" runs the method exactly as published.
        step_size : "auto" or float, default="auto"
            A number a fixes the step at a / L, where L is the smoothness constant of a row.
        epoch_size : int, default=None
            The steps between Kromagnon's full gradients. None means twice the number of rows.
        tol : float, default=1e-4
            Stop when the duality gap is at most `tol` times the objective of the
            intercept-only model, and the optimality violation is at most `tol`. Without a
            penalty only the second test applies. 0 runs exactly `max_iter` epochs.
        max_iter : int, default=1000
            The most epochs (passes over the rows) to run. Ending short of `tol` warns.
        n_jobs : int, default=None
            The most threads to use: None is one, and -1 all that the process may use. Small
            inputs use fewer.
        random_state : int or RandomState, default=None
            Seeds the order of the steps. One thread with a seed is reproducible bit for bit.
        verbose : int, default=0
            If positive, print the objective, duality gap and time as the fit goes.
        """,
    "classifier_attributes": """
        classes_ : ndarray of shape (n_classes,)
            The labels, sorted.
        coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
            The coefficients: one row for two classes. float32 if X was.
        intercept_ : ndarray of shape (1,) or (n_classes,)
            The intercepts; zero if `fit_intercept` is False.
        """,
    "regressor_attributes": """
        coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
            The coefficients. float32 if X was.
        intercept_ : float or ndarray of shape (n_targets,)
            The intercept; 0.0 if `fit_intercept` is False.
        """,
    "solver_attributes": """
        dual_gap_ : float or ndarray of shape (n_targets,)
            A bound on how far the objective above is from its minimum. One for each target
            or one-vs-rest class, if there are several.
        step_size_ : float or ndarray of shape (n_targets,)
            The last step, in the unit of `step_size`.
        solver_ : str
            The method that found the model: a value of `solver`, "newton", or on Dask "lbfgs".
            With several targets, the one that found the most.
        n_threads_ : int
            The threads that it ran on.
        history_ : structured ndarray
            One record per epoch: `epoch`, `seconds`, `objective` and `gap` (NaN where not
            computed), `newton` (whether it was a Newton step) and `target` (the index of the
            target or one-vs-rest class, else 0).
        n_features_in_ : int
            The number of columns seen in `fit`.
        feature_names_in_ : ndarray of shape (n_features,)
            Their names, if X had names that were all strings.
        """,
}


def with_shared_docs(cls: _Class) -> _Class:
    """Replace each ``$name`` in the class's docstring by the shared part of that name."""
    if cls.__doc__:  # python -OO strips it
        parts = {name: inspect.cleandoc(text).rstrip() for name, text in _SHARED.items()}
        cls.__doc__ = Template(inspect.cleandoc(cls.__doc__)).substitute(parts)
    return cls
