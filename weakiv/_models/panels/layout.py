"""What a GMM model's formulas say of its moments, for the tests of a dynamic panel."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Layout:
    """The equations' outcomes, and where each moment comes from."""

    outcomes: list[str]  # each equation's first column
    depths: list[int]  # how many times that is differenced
    equations: list[int]  # of each moment, from 0
    terms: list[str]  # of each moment
    lags: list[str]  # those terms that are calls of gmm_lags

    @property
    def differenced(self) -> list[bool]:
        """Whether each equation is in differences.

        Of one outcome's equations, those are that difference it most. An only equation is taken to
        be so, since its columns may have been differenced beforehand.
        """
        pairs = list(zip(self.outcomes, self.depths, strict=True))
        if len(pairs) == 1:
            return [True]
        return [
            0 < depth == max(other for x, other in pairs if x == name)
            for name, depth in pairs
        ]
