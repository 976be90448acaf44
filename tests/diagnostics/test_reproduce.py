import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from benchmarks import machine
from benchmarks.publish import publish
from benchmarks.reproduce import __main__ as script
from benchmarks.reproduce.counted import parallelism_bound
from benchmarks.reproduce.report import Finding
from benchmarks.reproduce.study import Study
from tests.reference import matrix_b

PAGE = Path(__file__).parents[2] / "doc" / "reproduction.md"


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("WORKLOADS_CACHE", str(tmp_path / "cache"))


def test_script_writes_all_that_the_page_shows(tmp_path):
    dump_svmlight_file(*matrix_b(500, 60), file := str(tmp_path / "small.svm"))
    output = tmp_path / "out"
    script.main(["--workloads", file, "--repeats", "1", "--threads", "2", "--output", str(output)])
    page = PAGE.read_text(encoding="utf-8")
    shown = {f"{name}.md" for name in re.findall(r"^<!-- ([\w-]+) -->", page, re.M)} - {"end.md"}
    shown |= set(re.findall(r"images/([\w.-]+)", page))
    assert {path.name for path in output.iterdir()} == shown | {"machine.md"}

    manual = shutil.copytree(PAGE.parent, tmp_path / "doc", ignore=shutil.ignore_patterns("_build"))
    for result in output.iterdir():
        publish(result, manual)
    page = (manual / PAGE.name).read_text(encoding="utf-8")
    assert "| small.svm |" in page.replace(file, "small.svm") and "| flights |" not in page
    for name, count in [("hogwild", 1), ("simulation", 2)]:  # the latter has both engines
        assert f"| **Holds**: {count} of {count} cases <!-- verdict: {name} --> |" in page
    (table := tmp_path / "labels.md").write_text(f"{machine.describe()} n_jobs=2.\n\n| a |")
    publish(table, manual)
    page = (manual / "benchmarks.md").read_text(encoding="utf-8")
    assert page.count(machine.describe()) == 1 and "<!-- labels -->\n\nn_jobs=2.\n" in page
    with pytest.raises(ValueError, match="no place"):
        publish(Path(file), manual)


def test_real_data_sets_are_preferred(tmp_path):
    (tmp_path / "libsvm").mkdir()
    for name, n_classes in [("rcv1", 2), ("url", 2), ("covtype", 7)]:
        X, y = matrix_b(100, 20, n_classes=n_classes)
        dump_svmlight_file(X, y + 1, str(tmp_path / "libsvm" / f"{name}.svm"))
    script.main(
        ["simulation", "--repeats", "1", "--data", str(tmp_path), "--output", str(tmp_path)]
    )
    assert "--workloads rcv1 url covtype" in (tmp_path / "simulation.md").read_text()
    covtype = Study.load("covtype", tmp_path, None)
    np.testing.assert_allclose(covtype.X.std(axis=0), 1)
    assert covtype.y.sum() == np.bincount(y).max()


@pytest.mark.parametrize("arguments", [["nothing"], ["--rows", "0"], ["--workloads", "no.svm"]])
def test_bad_arguments_are_named(arguments, capsys):
    with pytest.raises(SystemExit):
        script.main(arguments)
    assert arguments[-1] in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize("start", [2**-8, 64])
def test_step_search_agrees_with_a_full_grid(data, start):
    study = Study("b", *data)

    def epochs(step):
        run = study.run("asaga", step, target=1e-5, max_epochs=40)
        return np.nan_to_num(run.cost_to_reach(study.optimum, 1e-5)[0], nan=np.inf)

    best = min(2 ** (np.arange(-10, 4) / 2), key=epochs)
    assert study.search_step("asaga", 1e-5, start) == pytest.approx((best, epochs(best)))


def test_parallelism_bound():
    assert parallelism_bound(sparse.csc_array(np.eye(900))) == 30
    assert parallelism_bound(sparse.csc_array(np.full((4, 900), 0.5))) == 1


def test_verdict_counts_only_the_rows_that_test_the_claim():
    found = Finding(["Data"])
    for holds in (True, np.False_, None):
        found.add("name", holds=holds)
    assert "| name | no |\n| name |  |\n\n**The claim holds in 1 of 2" in found.markdown()
