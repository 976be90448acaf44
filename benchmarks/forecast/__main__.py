"""Predict the time of default fits on many cores: python -m benchmarks.forecast [WORKLOAD ...]

The first table has the prediction beside the clock for each thread count of this machine, and for
two other plans on all its cores. The second is a prediction alone. It needs a quiet Linux machine
with two cores or more, and a build by GCC.

A real fit runs the plan for many threads on one. That gives its epochs, its serial time, its
barriers, and each parallel phase's work, bytes, atomic operations and cache lines that change
cores. A phase is then predicted to take the sum of:

  work       one thread's part, times the busiest worker's share, times the crowding: how much
             longer an epoch takes beside other fits
  transfers  their unit costs over the threads, or the queue at the hottest line if that is more
  memory     what streaming its bytes at the assumed bandwidth would add
  barriers   arrivals one after another on one line, and the waking of sleeping threads

The model knows nothing of lower clock rates under load, or of threads that stall. It prices
transfers between two cores of this machine, and those between sockets cost more.
"""

import argparse
import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import joblib

from benchmarks import machine
from benchmarks.forecast.trials import report
from benchmarks.forecast.units import compiled
from benchmarks.workloads import available

STANDARD = ("imdb", "sentences", "flights", "rcv1-shaped", "url-shaped")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.forecast",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("workloads", nargs="*", help="names or LIBSVM files")
    add("--data", help="folder of the real data sets (default: $WORKLOADS_DATA)")
    add("--cores", type=int, default=40, help="of the machine to predict for (default: 40)")
    add("--bandwidth", type=float, default=150, help="of its memory, in GB/s (default: 150)")
    add("--repeats", type=int, default=5)
    args = parser.parse_args(argv)
    if not (args.cores > 1 and args.bandwidth > 0 and args.repeats > 0):
        parser.error("--cores must be at least 2, and --bandwidth and --repeats positive.")
    if joblib.cpu_count() < 2:
        parser.error("Measuring what threads cost each other takes two cores.")
    names = args.workloads or available(STANDARD, args.data)
    print(machine.describe(), end="\n\n", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        regions = compiled("regions", Path(folder), "-ldl")
        units = compiled("units", Path(folder), "-fopenmp")
        context = multiprocessing.get_context("spawn")
        preloading = mock.patch.dict(os.environ, LD_PRELOAD=str(regions), OPENBLAS_NUM_THREADS="1")
        with preloading, ProcessPoolExecutor(1, context) as pool:
            try:
                print(pool.submit(report, names, args, regions, units).result())
            except (OSError, ValueError) as error:
                parser.error(str(error))


if __name__ == "__main__":
    main()
