"""Linear moments with random signs on each cluster's scores."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from weakiv._moments.process import squared, transpose, whitener
from weakiv._typing import Array


@dataclass(frozen=True)
class SignFlips:
    """R under many sign patterns, the data's own first. No pattern changes ``cov``."""

    sums: Array  # (B, 1 + p, k)
    cov: Array  # (1 + p, k, 1 + p, k)
    center: Array
    scale: Array
    complete: bool  # whether every pattern is there

    def statistics(self, theta: Array) -> Array:
        """Return S under each pattern, (N, B)."""
        u = np.linalg.solve(self.scale, (theta - self.center).T).T
        b = np.column_stack([np.ones(len(u)), -u])
        scale = whitener(np.einsum("na,aibj,nb->nij", b, self.cov, b))
        return squared(np.tensordot(b, self.sums, axes=(1, 1)) @ transpose(scale))


def flipped_sums(
    blocks: Iterable[Array], units: int, draws: int, seed: int
) -> tuple[Array, bool]:
    """Sum the units' scores under ``draws`` sign patterns, or all if there are fewer.

    ``blocks`` holds one row of scores for each unit. Also says if all were taken.
    """
    if units - 1 <= np.log2(draws + 1):  # a pattern and its negative give the same S
        patterns = np.arange(2 ** (units - 1))[:, None] >> np.arange(units) & 1
        return (1 - 2 * patterns) @ np.vstack(list(blocks)), True
    rng, total = np.random.default_rng(seed), np.zeros(())
    step = max(2**21 // draws, 1)
    for block in blocks:
        for at in range(0, len(block), step):
            part = block[at : at + step]
            signs = 1.0 - 2 * rng.integers(
                2, size=(draws + 1, len(part)), dtype=np.int8
            )
            signs[0] = 1
            total = total + signs @ part
    return total, False
