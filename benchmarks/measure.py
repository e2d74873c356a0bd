"""Timing, memory, data and printing for the benchmarks."""

import os
import sys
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


def save_table(name, table):
    """Print a table, and store it for the manual."""
    print(table.to_string(), flush=True)
    table.to_csv(Path(__file__).parent / "results" / f"{name}.csv")


def save_figure(name, figure):
    figure.savefig(
        Path(__file__).parents[1] / "docs" / "figures" / f"{name}.png", dpi=80
    )


def run_sections(sections):
    """Run the sections named on the command line, or all of them."""
    known = {section.__name__: section for section in sections}
    for name in sys.argv[1:] or known:
        if name not in known:
            raise SystemExit(f"Choose from: {', '.join(known)}")
        try:
            known[name]()
        except NoDataError as error:
            print(f"{name} skipped: {error}")
