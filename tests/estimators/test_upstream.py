"""scikit-learn's tests of the namesakes pass, but for the documented differences."""

import os
import re
import subprocess
import sys
from pathlib import Path

import sklearn

from .upstream import DIFFERENCES, FILES

ROOT = Path(__file__).parents[2]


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


def test_every_expected_failure_is_a_row_of_the_table():
    table = (ROOT / "doc" / "migrating.md").read_text()
    assert set(DIFFERENCES) <= set(re.findall(r"^\| (.+?) \|", table, re.M))
