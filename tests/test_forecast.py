"""The model of a fit's time on many cores."""

import sys
from dataclasses import replace

import joblib
import pytest
from sklearn.datasets import dump_svmlight_file

from benchmarks.forecast import __main__ as script
from benchmarks.forecast.model import predict
from benchmarks.forecast.recording import Phase, Recording
from benchmarks.forecast.traffic import Traffic
from benchmarks.forecast.units import Units
from benchmarks.workloads import zipf

FREE = Units(0, 0, 0, 0, 0, 0, 0)


@pytest.mark.parametrize(
    ("units", "traffic", "seconds"),
    [
        ({}, {}, 1 + 4),  # Amdahl's law
        ({}, {"imbalance": 1.5}, 1 + 6),
        ({"overlapped_transfer": 1.0}, {"overlapped": 100}, 1 + 4 + 9),
        ({"row_transfer": 1.0}, {"by_rows": 100}, 1 + 4 + 9),
        ({"waited_transfer": 1.0}, {"hottest": 100}, 1 + 90),  # one line's queue
        ({"byte": 1.0}, {"n_bytes": 20}, 1 + 20),
    ],
)
def test_each_cost_enters_the_prediction(units, traffic, seconds):
    phase = Phase(seconds=40, span=4, wakings=0, barriers=0, traffic=Traffic(**traffic))
    parts = predict(Recording(10, 41, 1, [phase]), 10, replace(FREE, **units), 1.0)
    assert parts.total() == pytest.approx(seconds)


needs_linux_and_two_cores = pytest.mark.skipif(
    sys.platform != "linux" or joblib.cpu_count() < 2, reason="as the script says"
)


@needs_linux_and_two_cores
def test_the_command_sets_predictions_beside_the_clock(tmp_path, capsys):
    dump_svmlight_file(*zipf(8000, 3000, 40), file := str(tmp_path / "text.svm"))
    script.main([file, "--repeats", "1", "--cores", "1000"])
    checked, forecast, counts = (
        [line.strip("| ").split(" | ") for line in table.splitlines()[2:]]
        for table in capsys.readouterr().out.split("\n\n")[1:4]
    )
    assert [row[1] for row in checked[-2:]] == ["for 1000 threads", "published, 3 epochs"]
    assert all(float(row[3]) > 0 and float(row[4]) > 0 for row in checked)
    assert all(0 < float(row[6].rstrip("%")) < 100 for row in checked)
    *parts, total = map(float, forecast[0][2:8])
    assert sum(parts) == pytest.approx(total, abs=0.3)
    assert float(counts[0][2]) > 0 and int(counts[0][5].replace(",", "")) > 16


@needs_linux_and_two_cores
def test_a_fit_too_small_for_threads_is_wholly_serial(tmp_path, capsys):
    dump_svmlight_file(*zipf(400, 30, 5), file := str(tmp_path / "small.svm"))
    script.main([file, "--repeats", "1"])
    _, _, default_fit, *_ = capsys.readouterr().out.split("\n\n")[1].splitlines()
    assert default_fit.endswith("| 100.0% |")
