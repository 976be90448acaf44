"""scikit-learn's tests of the namesakes pass, but for the documented differences."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import sklearn
from sklearn import linear_model

import sklearn_asaga

from .upstream import DIFFERENCES, FILES

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_scikit_learns_own_suite(tmp_path):
    package = Path(sklearn.__file__).parent
    (tmp_path / "pytest.ini").touch()
    run = subprocess.run(
        [
            *(sys.executable, "-m", "pytest", "-q", "--tb=short", "--disable-warnings"),
            *("-p", "tests.estimators.upstream", "-p", "no:cacheprovider"),
            *("-c", tmp_path / "pytest.ini", "--confcutdir", package),
            *(package / file for file in FILES),
        ],
        cwd=ROOT,
        env=os.environ | {"SKLEARN_TESTS_GLOBAL_RANDOM_SEED": "42"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert int(re.search(r"(\d+) passed", run.stdout)[1]) > 900


def test_the_manual_places_every_class_of_scikit_learn():
    page = (ROOT / "doc" / "migrating.md").read_text()
    rows = re.findall(r"^\| (`.+?) \| (.+) \|$", page[: page.index("## What differs")], re.M)
    placed = {name: advice for names, advice in rows for name in re.findall(r"`(\w+)`", names)}
    assert placed.keys() >= set(linear_model.__all__)
    ours = {name for name, advice in placed.items() if advice.startswith("Ours")}
    assert ours == set(linear_model.__all__) & set(sklearn_asaga.__all__)


def test_every_expected_failure_is_a_row_of_the_table():
    table = (ROOT / "doc" / "migrating.md").read_text()
    assert set(DIFFERENCES) <= set(re.findall(r"^\| (.+?) \|", table, re.M))
