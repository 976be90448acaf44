"""The benchmarks measure the right things. Nothing here asserts a speed."""

import bz2
import gzip
import json
import lzma
import math
from functools import partial

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import dump_svmlight_file, load_svmlight_file
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from benchmarks import (
    cluster,
    counts_and_frames,
    engines,
    everyday,
    labels,
    least_squares,
    levels,
    losses,
    panels,
    robustness,
    scaling,
    searches,
    text_regression,
    workloads,
)
from benchmarks.libsvm import read_libsvm
from benchmarks.objective import lower_bound, objective
from benchmarks.race import report
from benchmarks.race.__main__ import main as race
from benchmarks.race.cases import Case
from benchmarks.race.entrants import Entrant
from benchmarks.race.search import next_effort
from benchmarks.race.timing import affordable_repeats
from benchmarks.race.workers import OUT_OF_TIME, Run, Workers


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("WORKLOADS_CACHE", str(tmp_path / "cache"))


@pytest.fixture
def svm_file(tmp_path):
    path = str(tmp_path / "small.svm")
    X, y = workloads.zipf(400, 30, 5)
    dump_svmlight_file(X, 2 * y - 1, path)
    return path


TEXT = "# café\n-1 1:0.5 3:-2\n+1 2:4\n"


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252")),
        TEXT.encode("utf-16-le"),
        *(module.compress(TEXT.encode()) for module in (gzip, bz2, lzma)),
        *(TEXT.replace("\n", ending).encode() for ending in ("\r\n", "\r", " \n\n")),
        *(TEXT.replace(" ", space).encode() for space in ("\t", "\N{NO-BREAK SPACE}")),
        TEXT.replace("-", "\N{MINUS SIGN}").encode(),
        TEXT.replace("1:0.5 3:-2", "3:-2 1:0.5 # from a dictionary").encode(),
        TEXT.replace("1 ", "1 qid:7 ").encode(),
    ],
    ids=lambda content: f"{len(content)}-bytes",
)
def test_libsvm_file_reads_the_same_however_it_was_saved(tmp_path, content):
    (path := tmp_path / "data").write_bytes(content)
    X, y = read_libsvm(path)
    assert_array_equal(X.toarray(), [[0.5, 0, -2], [0, 4, 0]])
    assert_array_equal(y, [-1, 1])
    assert X.indices.dtype == np.int32


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no index:value pairs"),
        (b"1 1:1\n0 2:1,5\n", "line 2.*1,5"),
        (b"1 1:1\n\nspam 2:1\n", "line 3.*spam"),
        (b"1 3:1 2:1\n0 3:1 2:1 3:0\n1 1:1\n", "line 2.*twice"),
        (b"1 2:1 2:1\n", "line 1.*twice"),
        *((b"1 1:1\n0 " + pair, "line 2") for pair in (b"-1:1", b"1.5:1", b"1:", b"1:2:3", b"4")),
        (b"1 1:1\n0 1:nan\n", "line 2.*NaN"),
        (b"1 99999999999999999999:1\n", "line 1"),
        (b"label,a,b\n1,2,3\n", "line 1.*index:value"),
        (bytes(range(1, 256)) + bytes(9), "binary"),
        (lzma.compress(TEXT.encode())[:-20], "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_libsvm_file_is_refused_with_its_cause(tmp_path, content, message):
    (path := tmp_path / "data").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_libsvm(path)


@pytest.mark.parametrize("zero_based", [False, True])
def test_shuffled_libsvm_pairs_read_as_scikit_learn_reads_sorted_ones(tmp_path, zero_based):
    X, y = workloads.zipf(300, 40, 6)
    dump_svmlight_file(X, y, str(path := tmp_path / "data"), zero_based=zero_based)
    path.write_text(path.read_text() + "1\n")  # a row without entries
    expected = load_svmlight_file(path)
    rng, lines = np.random.default_rng(0), map(str.split, path.read_text().splitlines())
    path.write_text("\n".join(" ".join([line[0], *rng.permutation(line[1:])]) for line in lines))
    X, y = read_libsvm(path)
    assert X.has_canonical_format
    assert_array_equal(X.toarray(), expected[0].toarray())
    assert_array_equal(y, expected[1])


def test_recipe_reads_the_data_folder_and_is_cached(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"imdb\.csv.*--data"):
        workloads.load("sentences", tmp_path)
    (table := tmp_path / "imdb.csv").write_text(
        "label,text\n1,Good film. Good cast!\n0,Bad film.\n"
    )
    X, y = workloads.load("sentences", tmp_path)
    assert_array_equal(y, [1, 1, 0])
    assert_array_equal(X.toarray() > 0, [[1, 1], [0, 1], [1, 0]])
    table.unlink()
    assert_array_equal(workloads.load("sentences", tmp_path)[1], y)


@pytest.mark.parametrize("l1", [False, True])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("n_classes", [2, 3])
def test_judge_agrees_with_scikit_learn_and_brackets_the_optimum(n_classes, intercept, l1):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((150, 5))
    y = np.argmax(X[:, :n_classes] + rng.gumbel(size=(150, n_classes)) + np.arange(n_classes), 1)
    model = LogisticRegression(
        l1_ratio=float(l1), solver="saga", fit_intercept=intercept, tol=1e-12
    )
    model.set_params(max_iter=10_000, random_state=0).fit(X, y, sample_weight=np.full(150, 1 / 4))
    penalty = np.abs(model.coef_).sum() if l1 else np.sum(model.coef_**2) / 2
    best = objective(X, y, model.coef_, model.intercept_, 4, l1)
    assert_allclose(best, log_loss(y, model.predict_proba(X)) + 4 * penalty / 150, rtol=1e-12)

    offset = model.intercept_ if intercept else None
    assert_allclose(lower_bound(X, y, model.coef_, offset, 4, l1), best, atol=1e-10, rtol=0)
    for _ in range(10):
        nearby = model.coef_ + 0.1 * rng.standard_normal(model.coef_.shape)
        assert best - 0.5 < lower_bound(X, y, nearby, offset, 4, l1) < best


def search_on(error, by_tol=False, limit=1e3, seconds=lambda effort: 0.1 + effort / 100):
    runs = []
    while (effort := next_effort(runs, by_tol, 0.0, 1e-5, limit)) is not None:
        assert effort not in [run.effort for run in runs]
        if seconds(effort) > 1.1 * limit:
            runs.append(Run(effort, 1.1 * limit, 1.1 * limit, failure=OUT_OF_TIME))
        else:
            runs.append(Run(effort, seconds(effort), seconds(effort), error(effort)))
    return runs


@pytest.mark.parametrize("by_tol", [False, True])
@pytest.mark.parametrize(
    "error",
    [
        lambda k: 1e-7,
        lambda k: 0.3**k,
        lambda k: 0.7**k,
        lambda k: k**-4.0,
        lambda k: 0.5 ** (k * k),
        lambda k: 0.1 if k < 11 else 0,
    ],
)
def test_search_finds_the_cheapest_budget(error, by_tol):
    cheapest = next(k for k in range(1, 100) if error(k) <= 1e-5)
    found = min(run.effort for run in search_on(error, by_tol) if run.objective <= 1e-5)
    assert found <= math.ceil(1.07 * cheapest) if cheapest > 14 else found == cheapest


def test_search_gives_up_on_stalled_and_slow_solvers():
    assert len(search_on(lambda k: 1e-3 + 0.5**k)) <= 5
    slow = search_on(lambda k: 0.999**k, limit=2)
    assert 1.7 <= max(run.busy for run in slow) <= 2.2


def test_search_steps_back_when_a_near_miss_is_followed_by_a_time_out():
    runs = search_on(lambda k: 9e-5 if k < 7 else 0, True, 10, lambda k: 1 if k < 8 else 99)
    assert [(run.effort, run.failure) for run in runs] == [(6, None), (8, OUT_OF_TIME), (7, None)]


def test_slow_heats_repeat_less_to_fit_the_time():
    assert affordable_repeats([1, 10, 50], math.inf, 5) == [5, 5, 5]
    assert affordable_repeats([1, 10, 50], 80, 5) == [5, 2, 1]
    assert affordable_repeats([1, 10, 50], 0, 5) == [1, 1, 1]


def test_report_shows_losses_and_keeps_names_as_text():
    def heat(case, ours, peer):
        lanes = [
            {"role": role, "name": role, "seconds": seconds, "repeats": [seconds]}
            for role, seconds in [("ours", ours), ("peer", peer)]
        ]
        fixed = {"intercept": False, "dense": False, "time_limit": 9, "optimum_uncertainty": 0}
        return {"case": case, "target": 1e-5, "lanes": lanes, "peers_finished": case != "b"} | fixed

    heats = [heat("a|<b>", 1, 8), heat("b", 2, 1), heat("c", None, 1), heat("d", 1, None)]
    text = report.markdown({"machine": "", "threads": 2, "heats": heats})
    assert r"| a\|\<b> | no | 1 | peer | 8 | 8.00 |" in text
    assert "| b | no | 2 | peer (not all tried) | 1 | 0.50 (loss) |" in text
    assert "| c | no | not reached | peer | 1 | (loss) |" in text
    assert "| d | no | 1 | none within 9 s |  | over 9.00 |" in text
    assert "geometric mean 3.30 with each row capped at 10, lowest 0.50" in text
    assert "2 of 4 rows lost" in text


def test_report_races_the_default_fit_and_caps_its_wins():
    lanes = [
        {"role": role, "name": role, "seconds": seconds, "repeats": [seconds], "suboptimality": 0}
        for role, seconds in [("ours", 1), ("default", 2), ("peer", 80)]
    ]
    heat = {"case": "a", "intercept": True, "dense": False, "target": 1e-5, "lanes": lanes}
    heat |= {"peers_finished": True, "optimum_uncertainty": 0}
    text = report.markdown({"machine": "", "threads": 2, "heats": [heat]})
    assert "| a | yes | 2 | peer | 80 | 40.00 | 1 | 0e+00 | 1 |" in text
    assert "geometric mean 10.00" in text


def test_case_syntax():
    assert Case.parse("imdb,alpha=0.01,l1", True) == Case("imdb", 0.01, True, True)
    for text in ("imdb,l2", "imdb,alpha=0", "imdb,alpha=nan"):
        with pytest.raises(ValueError, match="alpha"):
            Case.parse(text, False)


def test_fit_that_overruns_is_ended_and_one_that_fails_is_reported(svm_file):
    endless = Entrant("scikit-learn", "saga", {"solver": "saga", "tol": 0})
    unknown = Entrant("scikit-learn", "unknown", {"solver": "unknown"})
    with Workers(None, 1) as workers:
        assert "'solver' parameter" in workers.run(Case(svm_file), unknown, 1, 1).failure
        assert workers.run(Case(svm_file, alpha=1e-9), endless, 10**9, 0.1).failure == OUT_OF_TIME


def test_race_on_a_file_reaches_the_true_optimum_and_resumes(svm_file, tmp_path, capsys):
    arguments = [svm_file, "--intercept", "yes", "--threads", "1", "--output", str(tmp_path)]
    arguments += ["--libraries", "sklearn-asaga", "scikit-learn", "--repeats", "2"]
    race(arguments)
    X, y = workloads.load(svm_file)
    exact = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y)
    optimum = objective(X, y, exact.coef_, exact.intercept_, 1, False)
    heats = json.loads((tmp_path / "race.json").read_text())["heats"]
    assert [heat["target"] for heat in heats] == [1e-5, 1e-9]
    for heat in heats:
        assert abs(heat["optimum"] - optimum) < 1e-11
        assert heat["optimum_uncertainty"] < 1e-10
        for role in ("ours", "peer"):
            lane = report.fastest(heat, role)
            assert lane["suboptimality"] <= heat["target"]
            assert lane["seconds"] == np.median(lane["repeats"])
    assert "small.svm" in (tmp_path / "race.md").read_text()
    assert (tmp_path / "race.png").read_bytes().startswith(b"\x89PNG")

    assert "saga, effort 3" in capsys.readouterr().out
    race([*arguments, "--steps", "search"])
    assert "saga, effort 3:" not in capsys.readouterr().out


def test_scaling_fills_its_table(svm_file):
    speed, memory = scaling.report_workloads([svm_file], None, 2, 1).split("\n\n")
    name, *figures = speed.splitlines()[-1].strip("| ").split(" | ")
    assert name == "small.svm"
    assert np.isfinite([float(figure.rstrip("%")) for figure in figures]).all()
    assert memory.splitlines()[-1].startswith("| small.svm | 0.0 |")


def test_each_engine_is_timed_under_its_own_name(svm_file):
    _, _, *rows = engines.report([svm_file], None, 2, 1).splitlines()
    assert len(rows) == 4
    for row in rows:
        lock_free, in_rounds, ratio = (float(cell.split()[0]) for cell in row.split(" | ")[3:])
        assert ratio == pytest.approx(lock_free / in_rounds, rel=0.03)
        assert "ended by" not in row


def test_robustness_tells_a_finished_fit_from_an_unfinished_one(svm_file):
    X, y = workloads.load(svm_file)
    for setting in robustness.SETTINGS.values():
        *_, violation, warned = robustness.try_fit(X, y, setting)
        assert float(violation) <= 1e-4
        assert not warned
    *_, violation, warned = robustness.try_fit(X, y, {"max_iter": 1, "variant": "paper"})
    assert float(violation) > 1e-4
    assert warned == "ConvergenceWarning"


def test_the_cluster_benchmark_drives_the_fit():
    case = cluster.Case.__new__(cluster.Case)
    case.name, (case.X, case.y) = "generated", workloads.zipf(1000, 400, 8)
    case.goal = 0.99 * np.log(2)
    X, y = cluster.chunked(case.X, 2), cluster.chunked(case.y, 2)
    with dask.config.set(scheduler="synchronous"):
        rounds = cluster.rounds_needed(case, X, y)
        baseline = partial(cluster.lbfgs, goal=case.goal, scaled=True)
        assert cluster.run_on_shards(case, X, y, cluster.solve, rounds).exchanges > rounds
        assert cluster.run_on_shards(case, X, y, baseline).exchanges > 2


def test_everyday_fits_are_raced_against_a_peer_that_is_as_accurate(capsys):
    everyday.main([r"^Lasso\(.* diabetes", "--repeats", "1"])
    (row,) = [line for line in capsys.readouterr().out.splitlines() if "diabetes" in line]
    _, _, _, solver, ours, peer, theirs, ratio = row.strip("| ").split(" | ")
    assert (solver, peer in ("default", "Gram")) == ("gram", True)
    assert float(ratio) == pytest.approx(float(theirs) / float(ours), rel=0.15, abs=0.06)


def test_least_squares_is_raced_to_the_same_answer(capsys):
    least_squares.main(["diabetes", "--repeats", "1"])
    *_, plain, searched = (line.split(" | ") for line in capsys.readouterr().out.splitlines())
    assert abs(float(plain[-1].strip(" |"))) < 1e-12 and searched[-1] == "the same |"


@pytest.mark.parametrize("power", [1, None])
def test_counts_and_frames_are_raced_on_one_objective(power, monkeypatch):
    data = counts_and_frames.policies(3000)
    data = data if power else data._replace(y=data.y > 0, exposure=None)
    monkeypatch.setattr(counts_and_frames, "load", lambda *_: data)
    case = counts_and_frames.Case("policies", power, 1e-3 if power else 1.0)
    ours, theirs = (
        counts_and_frames.run(case, counts_and_frames.Entrant(*entrant, 1e-9), None)[1]
        for entrant in [("sklearn-asaga", "auto"), ("scikit-learn", "lbfgs")]
    )
    assert ours == pytest.approx(theirs, rel=1e-7)


def test_labels_are_raced(svm_file, capsys):
    labels.main([str(svm_file), "--counts", "3", "--repeats", "1"])
    assert [line.split(" | ")[1] for line in capsys.readouterr().out.splitlines()[4:]] == [
        "3 labels", "3 labels", "3 classes",
    ]  # fmt: skip


def test_searches_are_raced(svm_file, capsys, monkeypatch):
    ours_and_a_peer = dict(list(searches.SEARCHES.items())[:2])
    monkeypatch.setattr(searches, "SEARCHES", ours_and_a_peer)
    searches.main([str(svm_file), "--repeats", "1"])
    ours, peer = (
        line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()[4:]
    )
    assert ours[3] == "1.0" and ours[4] == peer[4] and float(ours[5]) < 1e-4


def test_regressions_on_text_are_raced_to_the_target(svm_file, capsys, monkeypatch):
    monkeypatch.setattr(text_regression, "find_spec", lambda _: None)
    text_regression.main([str(svm_file), "--repeats", "1"])
    excesses = [line.split(" | ")[4] for line in capsys.readouterr().out.splitlines()[4:]]
    assert len(excesses) == 6 and max(map(float, excesses)) <= 1e-5


@pytest.mark.parametrize("case", {case.name: case for case in losses.CASES}.values(), ids=str)
def test_the_race_of_losses_judges_by_our_objective(case, svm_file):
    X, y = losses.load(str(svm_file), case.estimator.endswith(("SVR", "Regressor")), None)
    model = getattr(losses.sklearn_asaga, case.estimator)(**case.options).fit(X, y)
    assert losses.objective(case, model, X, y) == pytest.approx(model.history_["objective"][-1])


def test_a_peer_that_stops_short_gets_a_tighter_tol():
    case = everyday.Case("LogisticRegression", "small")
    exact = everyday.sklearn_asaga.LogisticRegression(tol=1e-10).fit(*everyday.load("small"))
    lowest = everyday.objective(case, exact.coef_, exact.intercept_)
    peer = everyday.linear_model.LogisticRegression()
    assert everyday.qualify(case, peer, lowest * (1 + 1e-9), 60)[1].tol < peer.tol
    assert everyday.qualify(case, peer, lowest * 0.99, 60) is None


def test_the_sweep_over_levels_marks_cliffs_and_runs(capsys):
    assert levels.cliffs(np.array([1.0, 5, 3, 2, 9])).tolist() == [False, True, False, False, False]
    levels.main(["--rows", "2000", "--repeats", "1", "--levels", "10", "100", "--columns", "2"])
    assert capsys.readouterr().out.count("| Poisson, free |") == 2


def test_the_panels_have_the_slopes_that_within_finds(capsys):
    panels.main(["--rows", "20000", "--repeats", "1"])
    errors = [float(line.split("|")[-2]) for line in capsys.readouterr().out.splitlines()[2:]]
    assert len(errors) == len(panels.CAREERS)
    assert max(errors) < 1e-8
