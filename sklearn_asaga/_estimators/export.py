"""Copy a fitted model into scikit-learn's own classes."""

import copy
import io
import math
import pickle
from inspect import getattr_static
from types import FunctionType
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import linear_model, svm
from sklearn.base import clone
from sklearn.metrics import check_scoring
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import LabelBinarizer
from sklearn.utils.validation import check_is_fitted

from .arguments.coefficients import dense_rows
from .arguments.unseen import with_unseen_at_zero
from .core.base import LinearModel
from .core.classifier import LinearClassifier, MarginClassifier
from .core.parameters import is_set, one_of
from .frames.encoder import as_encoder
from .frames.encoding import Encoding
from .glm import GammaRegressor, PoissonRegressor, TweedieModel, TweedieRegressor
from .glm_cv import TweedieRegressorCV
from .linear_regression import LinearRegression
from .logistic import LogisticRegression
from .logistic_cv import LogisticRegressionCV
from .paths import enet_path, lasso_path
from .regression import ElasticNet, Lasso, Ridge
from .regression_cv import ElasticNetCV, LassoCV
from .ridge_classifier import RidgeClassifier, SquaresClassifier
from .ridge_cv import RidgeClassifierCV, RidgeCV
from .robust import HuberRegressor, QuantileRegressor
from .sgd import SGDClassifier, SGDRegressor
from .svm import LinearSVC, LinearSVR

_SKLEARN_CLASSES: dict[Any, Any] = {
    ElasticNet: linear_model.ElasticNet,
    ElasticNetCV: linear_model.ElasticNetCV,
    GammaRegressor: linear_model.GammaRegressor,
    HuberRegressor: linear_model.HuberRegressor,
    Lasso: linear_model.Lasso,
    LassoCV: linear_model.LassoCV,
    LinearRegression: linear_model.LinearRegression,
    LinearSVC: svm.LinearSVC,
    LinearSVR: svm.LinearSVR,
    LogisticRegression: linear_model.LogisticRegression,
    LogisticRegressionCV: linear_model.LogisticRegressionCV,
    PoissonRegressor: linear_model.PoissonRegressor,
    QuantileRegressor: linear_model.QuantileRegressor,
    Ridge: linear_model.Ridge,
    RidgeClassifier: linear_model.RidgeClassifier,
    RidgeClassifierCV: linear_model.RidgeClassifierCV,
    RidgeCV: linear_model.RidgeCV,
    SGDClassifier: linear_model.SGDClassifier,
    SGDRegressor: linear_model.SGDRegressor,
    TweedieRegressor: linear_model.TweedieRegressor,
    TweedieRegressorCV: linear_model.TweedieRegressor,
    enet_path: linear_model.enet_path,
    lasso_path: linear_model.lasso_path,
}
# These would make scikit-learn warn or refuse, and do not change the problem.
_LEFT_AT_DEFAULT = {"solver", "dual", "precompute"}
_PREDICTIONS = "predict", "predict_proba", "predict_log_proba", "decision_function", "_scores"
_OWN_ATTRIBUTES = {"step_size_", "n_threads_", "history_"}
# It reads the estimators' private methods, and lies in a layer above.
_OBJECTIVE_SCORER = "sklearn_asaga.diagnostics._step_size", "neg_objective_scorer"


def to_sklearn(model: Any, *, offset: float | None = None) -> Any:
    """Return a copy of a fitted model that consists of scikit-learn's own classes.

    Each estimator of this package, however deep inside the model, becomes scikit-learn's class of
    the same name, with the same predictions. Exporters that look a model up by its class take the
    copy, and its pickle opens where this package is not installed. A multilabel
    `LogisticRegression`, `LinearSVC` or `SGDClassifier` becomes a `OneVsRestClassifier`, and a
    `TweedieRegressorCV` a `TweedieRegressor` with the chosen penalty. A model with categories,
    missing numbers, interactions or an offset in a column becomes a pipeline of an encoder and the
    model.

    Parameters
    ----------
    model : estimator
        Fitted: one of this package, or a pipeline, search, calibrator or ensemble that holds
        some. It is not changed.
    offset : 0 or None, default=None
        scikit-learn has no offsets, so a model that was fitted with ``offset=`` is refused. Pass 0
        for a copy that predicts for an offset of zero, such as the rate for one unit of exposure.
        That also leaves out an `offset_column` or `exposure_column`.

    Returns
    -------
    copy : estimator
        It shares no array with `model`.

    Raises
    ------
    NotFittedError
        If `model` has not been fitted.

    Examples
    --------
    >>> from sklearn_asaga import Ridge, to_sklearn
    >>> served = to_sklearn(Ridge(alpha=2.0).fit([[0], [1], [2]], [1, 3, 5]))
    >>> type(served).__module__.split(".")[:2], served.predict([[3]]).round(1)
    (['sklearn', 'linear_model'], array([5.]))
    """
    check_is_fitted(model)
    one_of(0, None).check(offset, "offset")
    # Pickling reaches every part of any container, and lets each be replaced on the way.
    translator = _Translator(stream := io.BytesIO(), drops_offsets=offset is not None)
    translator.dump(model)
    stream.seek(0)
    return _Reader(stream, translator.shared).load()


class _Translator(pickle.Pickler):
    def __init__(self, stream: io.BytesIO, drops_offsets: bool) -> None:
        super().__init__(stream, pickle.HIGHEST_PROTOCOL)
        self.drops_offsets = drops_offsets
        self.shared: list[Any] = []

    def persistent_id(self, part: Any) -> int | None:
        """As in a deep copy, functions and classes are shared, so lambdas do no harm."""
        if not isinstance(part, type | FunctionType):
            return None
        if (part.__module__, part.__name__) == _OBJECTIVE_SCORER:
            part = check_scoring(linear_model.Ridge())  # calls the `score` of what it is given
        self.shared.append(_SKLEARN_CLASSES.get(part, part))
        return len(self.shared) - 1

    def reducer_override(self, part: Any) -> Any:
        if not isinstance(part, LinearModel):
            return NotImplemented
        hasattr(part, "coef_")  # after `partial_fit` this works it out
        if getattr(part, "_has_offset", False) and not self.drops_offsets:
            raise ValueError(
                f"This {type(part).__name__} was fitted with an offset, which scikit-learn cannot "
                "take. Call to_sklearn(model, offset=0) for a copy that predicts for an offset of "
                "zero. Under a log link, multiply its predictions by the exposure."
            )
        if encoding := Encoding.of(part):
            return Pipeline, (_encoder_and_model(part, encoding, self.drops_offsets),)
        theirs = _as_sklearn(part)
        if isinstance(part, MarginClassifier) and part._label_format:
            theirs = _one_for_each_label(part, theirs)
            return type(theirs), (None,), theirs.__getstate__()
        return type(theirs), (), theirs.__getstate__()


def _encoder_and_model(model: LinearModel, encoding: Encoding, drops_offsets: bool) -> list[tuple]:
    """An offset in a column becomes a further column, whose coefficient is 1."""
    known = [(None, encoding.offset), (np.log, encoding.exposure)]
    added = [(each, (place,)) for each, place in known if place is not None and not drops_offsets]
    slopes = [(None, own) for at in model._unseen_effects if (own := encoding.term(at).numbers)]
    names = getattr(model, "feature_names_in_", None)
    encoder = as_encoder(encoding, names, model._on_arrow, model.handle_unknown, [*slopes, *added])
    twin = with_unseen_at_zero(model)
    if added:
        coef = twin.coef_.toarray() if sparse.issparse(twin.coef_) else twin.coef_
        twin.coef_ = np.concatenate([coef, np.ones((*coef.shape[:-1], len(added)))], axis=-1)
    twin.n_features_in_ = twin.coef_.shape[-1]
    for name in ("categories_", "is_categorical_", "feature_names_in_", "_terms", "_past"):
        vars(twin).pop(name, None)
    return [("encoder", encoder), ("model", twin)]


class _Reader(pickle.Unpickler):
    def __init__(self, stream: io.BytesIO, shared: list[Any]) -> None:
        super().__init__(stream)
        self.shared = shared

    def persistent_load(self, index: int) -> Any:
        return self.shared[index]


def _as_sklearn(model: LinearModel) -> Any:
    own = next(kind for kind in type(model).__mro__ if kind in _SKLEARN_CLASSES)
    for name in _PREDICTIONS:
        if getattr_static(type(model), name, None) is not getattr_static(own, name, None):
            raise TypeError(
                f"{type(model).__name__} has its own {name}, so scikit-learn's {own.__name__} "
                "would not predict the same."
            )
    theirs = _SKLEARN_CLASSES[own]()
    accepted = theirs.get_params(deep=False).keys() - _LEFT_AT_DEFAULT
    parameters = {name: getattr(model, name) for name in accepted if hasattr(model, name)}
    if isinstance(model, LogisticRegression | LogisticRegressionCV):
        parameters = _logistic_parameters(model, parameters, bool(accepted & {"alpha", "alphas"}))
    if isinstance(model, TweedieModel):
        if hasattr(model, "coef_"):
            # It keeps its link in private, and only a fit sets that.
            theirs.set_params(**{name: parameters[name] for name in accepted & {"power", "link"}})
            theirs.fit([[0.0]], [1.0])
        if hasattr(model, "alpha_"):
            chosen = dict(zip(["alpha", "l1_ratio"], map(float, model._strength(0))))
            parameters |= {name: value for name, value in chosen.items() if name in accepted}
        elif hasattr(model, "cv"):
            parameters.pop("l1_ratio", None)
    if parameters.get("max_iter") is None:
        parameters.pop("max_iter", None)
    theirs.set_params(**parameters)

    absent = set(_OWN_ATTRIBUTES)
    if not issubclass(own, ElasticNet | ElasticNetCV | LassoCV):
        absent.add("dual_gap_")
    if own not in (Ridge, RidgeClassifier):
        absent.add("solver_")
    if "max_iter" not in accepted:
        absent.add("n_iter_")
    for name, value in vars(model).items():
        if name.endswith("_") and not name.startswith("_") and name not in absent:
            # Since 1.10, C_ and Cs_ are properties over private attributes.
            is_property = isinstance(getattr(type(theirs), name, None), property)
            setattr(theirs, f"_{name}" if is_property else name, value)
    if isinstance(model, SquaresClassifier) and hasattr(model, "classes_"):
        # scikit-learn's `predict` asks it whether y was multilabel.
        theirs._label_binarizer = _binarizer(model, neg_label=-1)
    return theirs


def _one_for_each_label(model: MarginClassifier, whole: Any) -> OneVsRestClassifier:
    """scikit-learn's own class would take the labels for classes, and predict one of them."""
    theirs = OneVsRestClassifier(clone(whole))
    for name in vars(model).keys() & {"classes_", "n_features_in_", "feature_names_in_"}:
        setattr(theirs, name, getattr(model, name))
    theirs.label_binarizer_, theirs.estimators_ = _binarizer(model, sparse_output=True), []
    intercepts = np.broadcast_to(model.intercept_, len(model.classes_))
    for index, coef in enumerate(dense_rows(model.coef_).astype(model.coef_.dtype)):
        one = copy.copy(whole)
        one.classes_, one.coef_, one.intercept_ = np.arange(2), coef[None], intercepts[[index]]
        one.n_iter_ = whole.n_iter_[[index]] if np.ndim(whole.n_iter_) else whole.n_iter_
        theirs.estimators_.append(one)
    return theirs


def _binarizer(model: LinearClassifier, **parameters: Any) -> LabelBinarizer:
    """Fitted to a y of the kind that the model was."""
    y: Any = np.tile(model.classes_, 2)  # with one row to a class, it would suspect a regression
    if model._label_format:
        y = np.ones((1, len(model.classes_)), dtype=int)
    return LabelBinarizer(**parameters).fit(
        sparse.csr_array(y) if model._label_format == "sparse" else y
    )


def _logistic_parameters(model: Any, given: dict[str, Any], takes_alpha: bool) -> dict[str, Any]:
    """The same penalty, in the spelling of the installed scikit-learn."""
    retired = "penalty", "intercept_scaling", "alpha", "alphas", "C", "Cs"
    parameters = {name: value for name, value in given.items() if name not in retired}
    if isinstance(model, LogisticRegression):
        parameters.pop("n_jobs", None)
        alpha, l1_ratio = map(float, model._strength(0))
        parameters["l1_ratio"], has_l1 = l1_ratio, l1_ratio > 0
        parameters |= {"alpha": alpha} if takes_alpha else {"C": 1 / alpha if alpha else math.inf}
    else:
        ratios = model._ratios_under_penalty("l1_ratios", model.l1_ratios)
        parameters["l1_ratios"], has_l1 = tuple(ratios.tolist()), ratios.any()
        parameters["scoring"] = model._scoring_of_score()
        parameters["use_legacy_attributes"] = model._is_legacy()
        if takes_alpha and not model._is_legacy():
            del parameters["use_legacy_attributes"]
        grid = model.Cs if is_set(model.Cs) else model.alphas
        if np.ndim(grid):
            grid = model._as_alpha_and_c(np.asarray(grid, np.float64))[0 if takes_alpha else 1]
        parameters["alphas" if takes_alpha else "Cs"] = grid
    return parameters | ({"solver": "saga"} if has_l1 else {})
