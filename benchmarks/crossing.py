"""The crossing of options in ``tests/crossing``, for many seeds.

Run ``python -m benchmarks.crossing 2000``, or give the first and the last seed. The seeds take the
models, covariances and checks in turn. It prints each mismatch, and fails if there is one.
"""

import sys
import traceback

from joblib import Parallel, delayed

from tests.crossing.run import mismatches, plan


def one(seed, entry):
    try:
        return mismatches(seed, *entry)
    except Exception:
        return [f"seed {seed}: {entry}", traceback.format_exc(-3)]


if __name__ == "__main__":
    seeds, entries, failed = range(*map(int, sys.argv[1:] or [2000])), plan(), 0
    work = (delayed(one)(seed, entries[seed % len(entries)]) for seed in seeds)
    for found in filter(None, Parallel(-1, return_as="generator")(work)):
        print("\n    ".join(found), flush=True)
        failed += 1
    print(
        f"{failed} of {len(seeds):,} seeds had a mismatch, in {len(entries)} combinations."
    )
    sys.exit(bool(failed))
