"""Callbacks and `verbose`."""

import contextlib
import inspect
import io
import re

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.callback import FitCallback, ProgressBar, ScoringMonitor
from sklearn.exceptions import NotFittedError
from sklearn.metrics import get_scorer
from sklearn.model_selection import GridSearchCV

import sklearn_asaga as ours

from .cases import (
    ALL,
    BOUNDED,
    CLASSIFIERS,
    CROSS_VALIDATED,
    assert_same_model,
    for_each,
    make,
    small_problem,
    some_weights,
)

# 1.10 renamed the monitor's parameter and its log, and routes metadata to callbacks.
ROUTES = "scoring_train" in inspect.signature(ScoringMonitor).parameters
FIVE_EPOCHS = {"tol": 0, "max_iter": 5, "solver": "asaga"}


class Recorder(FitCallback):
    """Keeps every call and each epoch's model; at one epoch it stops the fit or raises."""

    def __init__(self, last_epoch=None, error=None):
        self.last_epoch, self.error = last_epoch, error
        self.calls, self.models = [], []

    def setup(self, estimator, context):
        self.calls.append(("setup", None))

    def teardown(self, estimator, context):
        self.calls.append(("teardown", None))

    def on_fit_task_begin(self, estimator, context):
        self.calls.append(("begin", context))

    def on_fit_task_end(self, estimator, context, *, fitted_estimator=None):
        self.calls.append(("end", context))
        if context.task_name != "epoch" or fitted_estimator is None:
            return False
        self.models.append(fitted_estimator)
        if context.task_id + 1 == self.last_epoch and self.error:
            raise self.error
        return context.task_id + 1 == self.last_epoch


def monitor_of(scoring):
    return ScoringMonitor(**{"scoring_train" if ROUTES else "scoring": scoring})


def scores_of(monitor, scoring):
    log = monitor.get_logs()
    rows = log.train_scores if ROUTES else log.data
    return [row[scoring] for row in rows if row["task_name"] == "epoch"]


@for_each(ALL)
@pytest.mark.parametrize("n_classes", [2, 3])
def test_tasks_nest_and_callbacks_do_not_change_the_fit(cls, n_classes):
    X, y = small_problem(cls, n_classes)
    recorder = Recorder()
    model = make(cls).set_callbacks(recorder).fit(X, y)
    assert_same_model(model, make(cls).fit(X, y), atol=0)
    assert_same_model(recorder.models[-1], model)

    first, *hooks, last = recorder.calls
    assert (first[0], last[0]) == ("setup", "teardown")
    open_tasks = [None]
    for event, context in hooks:
        if event == "begin":
            assert context.parent is open_tasks[-1]
            open_tasks.append(context)
        else:
            assert open_tasks.pop() is context
    assert open_tasks == [None]


@for_each(ALL)
def test_a_callback_stops_the_fit_without_a_warning(cls):
    X, y = small_problem(cls)
    recorder, variant = Recorder(last_epoch=2), "paper" if cls in BOUNDED else "tuned"
    model = make(cls, solver="asaga", variant=variant).set_callbacks(recorder).fit(X, y)
    assert len(recorder.models) == len(model.history_) == 2
    assert_same_model(model, recorder.models[-1], atol=1e-12)
    assert not np.array_equal(recorder.models[0].coef_, model.coef_)
    assert model.dual_gap_ > 0


@for_each(ALL)
def test_an_interrupted_fit_leaves_no_model_and_the_next_one_works(cls):
    X, y = small_problem(cls, n_classes=3)
    recorder = Recorder(last_epoch=2, error=KeyboardInterrupt)
    model = make(cls, **FIVE_EPOCHS).set_callbacks(recorder)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, y)
    assert recorder.calls[-1][0] == "teardown"
    with pytest.raises(NotFittedError):
        model.predict(X)
    assert_same_model(model.set_callbacks().fit(X, y), make(cls, **FIVE_EPOCHS).fit(X, y), atol=0)


@for_each(ALL)
def test_scoring_monitor_sees_weights_labels_and_feature_names(cls):
    X, y = small_problem(cls)
    frame, weights = pd.DataFrame(X.toarray()).add_prefix("x"), some_weights()
    scoring = "neg_log_loss" if hasattr(cls, "predict_proba") else "r2"
    if cls in CLASSIFIERS:
        y = np.array(["no", "yes"])[y]
        scoring = scoring.replace("r2", "accuracy")
    monitor = monitor_of(scoring)
    model = make(cls, **FIVE_EPOCHS).set_callbacks(monitor).fit(frame, y, weights)
    scores = scores_of(monitor, scoring)
    assert len(scores) == 5
    assert scores[-1] == pytest.approx(get_scorer(scoring)(model, frame, y, sample_weight=weights))


@for_each([ours.Ridge, ours.LassoCV])
def test_callbacks_with_metadata_routing(cls):
    X, y = small_problem(cls)
    with sklearn.config_context(enable_metadata_routing=True):
        if ROUTES:
            monitor = ScoringMonitor(scoring_val="r2")
            model = make(cls, **FIVE_EPOCHS).set_callbacks(monitor)
            model.fit(X[:150], y[:150], X_val=X[150:], y_val=y[150:])
            last = monitor.get_logs().val_scores[-1]["r2"]
        else:
            monitor = monitor_of("r2")
            model = make(cls, **FIVE_EPOCHS).set_callbacks(monitor).fit(X[150:], y[150:])
            last = scores_of(monitor, "r2")[-1]
    assert last == pytest.approx(model.score(X[150:], y[150:]))


@for_each(ALL)
def test_progress_bar(cls, capsys):
    model = make(cls, tol=1e-4, n_jobs=2).set_callbacks(ProgressBar())
    model.fit(*small_problem(cls, n_classes=3))
    assert re.search(rf"{cls.__name__} - fit .* 100%", capsys.readouterr().out)


def test_a_search_passes_its_progress_bar_down(capsys):
    search = GridSearchCV(ours.Ridge(), {"alpha": [1, 2]}, cv=2)
    search.set_callbacks(ProgressBar(max_propagation_depth=None)).fit(*small_problem(ours.Ridge))
    assert "Ridge" in capsys.readouterr().out


def test_a_clone_keeps_its_callbacks():
    recorder = Recorder()
    clone(make(ours.Ridge, **FIVE_EPOCHS).set_callbacks(recorder)).fit(*small_problem(ours.Ridge))
    assert len(recorder.models) == 5


@for_each(ALL)
def test_verbose_goes_through_python_stdout(cls, capfd):
    X, y = small_problem(cls)
    quiet = make(cls, tol=1e-6).fit(X, y)
    with contextlib.redirect_stdout(io.StringIO()) as stream:
        model = make(cls, tol=1e-6, verbose=1, n_jobs=2).fit(X, y)
    assert capfd.readouterr() == ("", "")
    assert_array_equal(model.coef_, quiet.coef_)

    text = stream.getvalue()
    epochs = re.findall(r"^epoch +(\d+) +objective +\S+ +gap +\S+ +[\d.]+ s$", text, re.M)
    assert list(map(int, epochs)) == model.history_["epoch"].tolist()
    assert f"gap {model.dual_gap_:.2e}" in text.splitlines()[-1]
    done = re.findall(r"^\[(\d)/4  [\d.]+ s\]  fold ", text, re.M)
    assert sorted(done) == list("1234" if cls in CROSS_VALIDATED else "")
