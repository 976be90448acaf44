import re

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from benchmarks.workloads import zipf
from examples import demo


@pytest.mark.parametrize("labels", [(-1, 1), (3, 7, 8)])
def test_both_engines_and_saga_solve_the_same_problem_from_a_file(tmp_path, capsys, labels):
    X, y = zipf(2_000, 50, 8)
    if len(labels) == 3:
        y[X[:, [0]].toarray().ravel() > 0] = 2
    dump_svmlight_file(X, np.take(labels, y), path := str(tmp_path / "my data.svm"))
    demo.main([path])
    printed = capsys.readouterr().out
    assert f"{len(labels)} classes" in printed
    lines = re.findall(r"^\S+ (\S+) +\d+ +\S+ +(\S+) +(\S+)  (\S+)$", printed, re.M)
    asked, objectives, accuracies, ran = zip(*lines)
    assert asked == ran == ("sync-saga", "asaga", "saga")
    *objectives, peer_objective = map(float, objectives)

    X_train, X_test, y_train, y_test = demo.split(X, y)
    exact = LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(X_train, y_train)
    penalty = np.sum(exact.coef_**2) / 2 / len(y_train)
    optimum = log_loss(y_train, exact.predict_proba(X_train)) + penalty
    assert objectives == pytest.approx([optimum] * 2, abs=1e-4)
    # saga damps the intercept on sparse input and stops short of the optimum.
    assert optimum - 1e-8 <= peer_objective < 1.01 * optimum
    assert list(map(float, accuracies)) == pytest.approx(
        [exact.score(X_test, y_test)] * 3, abs=0.01
    )


def test_split_trains_on_every_class_and_shares_no_row():
    labels = np.repeat([-1.0, 2, 5], [20, 10, 1])
    train, test, y_train, y_test = demo.split(np.arange(31), labels)
    assert sorted([*train, *test]) == list(range(31))
    assert list(np.bincount(y_train)) == [16, 8, 1]
    assert list(np.bincount(y_test)) == [4, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "No such file"),
        ("1 1:1\n1 2:1\n", "two classes"),
        ("0.5 1:1\n1.7 2:1\n", "not whole numbers"),
        ("1 1:1\n0 2;1\n", "line 2"),
    ],
)
def test_unusable_file_ends_with_its_cause(tmp_path, capsys, text, message):
    path = tmp_path / "data.svm"
    if text:
        path.write_text(text)
    with pytest.raises(SystemExit, match="1"):
        demo.main([str(path)])
    assert message in capsys.readouterr().err
