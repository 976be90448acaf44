"""The coefficients and the cross-validation scores along a grid of penalties."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.utils import Bunch

from .._estimators.core.parameters import COUNT, is_set, threads_for
from .._estimators.frames.encoding import Encoding
from .._estimators.paths import walk_path
from ._adapter import Setup, last_step
from ._docstrings import documented
from ._plotting import literal, pyplot
from ._progress import Bar

# More grey lines than this only make a plot slower.
_MOST_LINES = 200


def _cross_validation(estimator: Any) -> tuple[np.ndarray, np.ndarray, float, str]:
    """The alphas and their (alphas, folds) scores at the chosen L1 share; it; the score's name."""
    grid = getattr(estimator, "l1_ratios_", getattr(estimator, "l1_ratio", 1.0))
    l1_ratios = np.atleast_1d(grid)
    # Without a refit, l1_ratio_ is a mean that need not be on the grid.
    row = np.abs(l1_ratios - estimator._strength(0)[1]).argmin()
    alphas = estimator.alphas_[row] if estimator.alphas_.ndim == 2 else estimator.alphas_
    if hasattr(estimator, "scores_"):
        default = "neg_log_loss" if is_classifier(estimator) else "negative mean deviance"
        scoring = estimator.scoring if is_set(estimator.scoring) else default
        table = estimator.scores_
        if isinstance(table, dict):  # the legacy layout, in which all classes have the same scores
            table = np.atleast_3d(next(iter(table.values()))).swapaxes(1, 2)
        scores, name = table[:, row].T, scoring if isinstance(scoring, str) else "score"
    else:
        scores = estimator.mse_path_.reshape(len(l1_ratios), len(alphas), -1)[row]
        name = "mean squared error"
    order = np.argsort(-alphas, kind="stable")
    return alphas[order], scores[order], float(l1_ratios[row]), name


@documented
def regularization_path(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    sample_weight: Any = None,
    offset: Any = None,
    progress: bool = True,
) -> Bunch:
    """Fit all rows at each penalty that a cross-validating estimator tried.

    The path is warm-started and at the chosen L1 share, so it costs about as much as one fold.

    Parameters
    ----------
    estimator : fitted LogisticRegressionCV, LassoCV, ElasticNetCV or TweedieRegressorCV
        Or a pipeline that ends in one. It is not changed.

    Returns
    -------
    path : Bunch
        alphas : ndarray of shape (n_alphas,)
            The strengths, decreasing.
        coefs : ndarray of shape (n_alphas, n_rows, n_features)
            The coefficients: one row, or one per class if there are more than two.
        scores : ndarray of shape (n_alphas, n_folds)
            The estimator's own held-out scores, or errors.
        score_name : str
            Which.
        alpha, l1_ratio : float
            The chosen strength, and the path's L1 share.
        feature_names, classes : ndarray or None
            If the estimator has them.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn_asaga import LassoCV
    >>> from sklearn_asaga.diagnostics import regularization_path
    >>> X, y = load_diabetes(return_X_y=True)
    >>> path = regularization_path(LassoCV(alphas=[10, 1, 0.001]).fit(X, y), X, y)
    >>> (path.coefs != 0).sum(axis=(1, 2)).tolist()
    [0, 3, 10]
    """
    estimator, X = last_step(estimator, X)
    if not hasattr(estimator, "alphas_"):
        raise TypeError(
            "A path needs a LogisticRegressionCV, LassoCV, ElasticNetCV or TweedieRegressorCV. "
            f"Got {type(estimator).__name__}."
        )
    alphas, scores, l1_ratio, score_name = _cross_validation(estimator)
    setup = Setup.of_fitted(estimator, X, y, sample_weight, offset)
    settings = setup.settings()
    targets = setup.targets(threads_for(estimator.n_jobs, settings, setup.data.X))
    penalties = [setup.penalty(targets.first, alpha, l1_ratio) for alpha in alphas]
    coefs = []
    with Bar("path", len(alphas), progress) as bar:
        for found in walk_path(targets, penalties, settings):
            for one in found.one_by_one():
                coefs.append(one.model.coef.astype(estimator.coef_.dtype, copy=False))
                bar.finish_run()
    has_names = hasattr(estimator, "feature_names_in_") or bool(Encoding.of(estimator))
    return Bunch(
        alphas=alphas,
        coefs=np.array(coefs),
        scores=scores,
        score_name=score_name,
        alpha=float(estimator._strength(0)[0]),
        l1_ratio=l1_ratio,
        feature_names=estimator.coef_names_ if has_names else None,
        classes=getattr(estimator, "classes_", None),
    )


class RegularizationPathDisplay:
    """The coefficients against the penalty, above the cross-validation scores.

    Parameters
    ----------
    path : Bunch
        The result of `regularization_path`.

    Attributes
    ----------
    axes_ : pair of matplotlib Axes
        Those of the coefficients and of the scores.
    figure_ : matplotlib Figure
        Their figure.
    """

    def __init__(self, path: Bunch) -> None:
        self.path = path

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        feature_names: Sequence[str] | None = None,
        n_labelled: int = 8,
        axes: Any = None,
        **options: Any,
    ) -> Self:
        """Call `regularization_path` with the options, then `plot`, and return the display."""
        display = cls(regularization_path(estimator, X, y, **options))
        return display.plot(axes, feature_names=feature_names, n_labelled=n_labelled)

    def plot(
        self, axes: Any = None, *, feature_names: Sequence[str] | None = None, n_labelled: int = 8
    ) -> Self:
        """Draw the path.

        Parameters
        ----------
        axes : pair of matplotlib Axes, default=None
            Where to draw the coefficients and the scores; None makes a figure.
        feature_names : list of str, default=None
            By default those that the estimator saw, or else x0, x1, ...
        n_labelled : int, default=8
            So many coefficients, the largest at the chosen penalty, are coloured and named.
            The next largest, up to 200 in all, are grey.

        Returns
        -------
        display : RegularizationPathDisplay
            Itself.
        """
        COUNT.check(n_labelled, "n_labelled")
        path, n_features = self.path, self.path.coefs.shape[2]
        names = path.feature_names if feature_names is None else list(feature_names)
        if names is not None and len(names) != n_features:
            raise ValueError(f"feature_names has {len(names)} names for {n_features} features.")
        if axes is None:
            _, axes = pyplot().subplots(
                2, sharex=True, figsize=(7.5, 6), height_ratios=[3, 2], layout="constrained"
            )
        if np.shape(axes) != (2,):
            raise ValueError("axes must be a pair: one for the coefficients, one for the scores.")
        self.axes_, self.figure_ = tuple(axes), axes[0].figure
        self._plot_coefficients(axes[0], names, n_labelled)
        self._plot_scores(axes[1])
        for ax in axes:
            if path.alphas.all():
                ax.set_xscale("log")
            else:
                ax.set_xscale("symlog", linthresh=path.alphas[path.alphas > 0].min(initial=1.0))
            chosen = f"chosen: {path.alpha:.3g}" if ax is axes[1] else None
            ax.axvline(path.alpha, color="0.2", linestyle="--", label=chosen)
            ax.set_xlabel(f"alpha (l1_ratio = {path.l1_ratio:g})")
            ax.grid(True, alpha=0.25)
            ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), fontsize="small")
        if axes[0].get_shared_x_axes().joined(*axes):
            axes[0].set_xlabel("")
        return self

    def _plot_coefficients(self, ax: Any, names: Any, n_labelled: int) -> None:
        path = self.path
        _, n_rows, n_features = path.coefs.shape
        lines = path.coefs.reshape(len(path.alphas), -1)
        chosen = np.abs(path.alphas - path.alpha).argmin()
        order = np.lexsort([-np.abs(lines[-1]), -np.abs(lines[chosen])])
        if len(grey := order[n_labelled:_MOST_LINES]):
            ax.plot(path.alphas, lines[:, grey], color="0.8", linewidth=0.7)
        for index in order[:n_labelled]:
            row, column = divmod(index, n_features)
            label = f"x{column}" if names is None else f"{names[column]}"
            label += f" (class {path.classes[row]})" if n_rows > 1 else ""
            marker = "." if len(path.alphas) <= 20 else None
            ax.plot(path.alphas, lines[:, index], marker=marker, label=literal(label))
        ax.set_ylabel("coefficient")

    def _plot_scores(self, ax: Any) -> None:
        path = self.path
        folds = ax.plot(path.alphas, path.scores, color="0.7", linewidth=0.8)
        folds[0].set_label("each fold")
        ax.plot(path.alphas, path.scores.mean(axis=1), color="k", marker=".", label="mean")
        ax.set_ylabel(literal(f"held-out {path.score_name}"))
