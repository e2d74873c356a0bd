"""The crossing of options in ``tests/crossing``, for many seeds.

Run ``python -m benchmarks.crossing 2000``, or give the first and the last seed. The seeds take the
models, covariances and checks in turn. A further word, such as ``conley``, keeps only those that
have it in their names. It prints each mismatch, and fails if there is one.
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
    numbers = [int(x) for x in sys.argv[1:] if x.isdigit()]
    words = [x for x in sys.argv[1:] if not x.isdigit()]
    entries = [x for x in plan() if all(word in str(x) for word in words)]
    seeds, failed = range(*numbers or [2000]), 0
    work = (delayed(one)(seed, entries[seed % len(entries)]) for seed in seeds)
    for found in filter(None, Parallel(-1, return_as="generator")(work)):
        print("\n    ".join(found), flush=True)
        failed += 1
    print(
        f"{failed} of {len(seeds):,} seeds had a mismatch, in {len(entries)} combinations."
    )
    sys.exit(bool(failed))
