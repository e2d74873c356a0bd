"""Timing, memory, data and printing for the benchmarks."""

import os
import time
import tracemalloc
from pathlib import Path

import pandas as pd


class NoDataError(Exception):
    """A published data set is not at hand."""


def read_data(name):
    path = Path(os.environ.get("WEAKIV_DATA", "")) / name
    if not path.is_file():
        raise NoDataError(f"needs {name} in the folder that WEAKIV_DATA names")
    return pd.read_csv(path)


def seconds(work, repeat=5):
    """Return the best of several runs."""
    times = []
    for _ in range(repeat):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_bytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def report(task, ours, theirs, most=None, unit="s"):
    """Print our cost as a multiple of a yardstick, beside the most it may be."""
    ratio = ours / theirs
    verdict = (
        ""
        if most is None
        else f"at most {most:.3g}: {'ok' if ratio <= most else 'MISSED'}"
    )
    print(
        f"{task:58}{ours:9.3g} {unit:3}{theirs:9.3g} {unit:3}{ratio:9.3g}  {verdict}",
        flush=True,
    )
