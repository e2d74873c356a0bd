"""A table of impulse responses with their bands."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from weakiv import _checks
from weakiv._report import bands
from weakiv._results.confidence_set import ConfidenceSet, set_columns
from weakiv._typing import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ImpulseResponses:
    """What :meth:`SVARIVResults.irf` returns."""

    def __init__(
        self,
        variables: list[str],
        estimates: Array,
        errors: Array,
        sets: list[ConfidenceSet],
        cumulative: bool,
    ) -> None:
        # All are by horizon, then by variable.
        self._variables, self._estimates, self._errors = variables, estimates, errors
        self._sets, self._cumulative = sets, cumulative
        half = -special.ndtri(sets[0].alpha / 2) * errors
        self._wald = np.stack([estimates - half, estimates + half], axis=-1)

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each variable and horizon.

        Returns
        -------
        DataFrame
            ``response``, its ``bse``, and the delta-method band ``wald_lower`` and
            ``wald_upper``. The other columns describe the robust set, as in
            :meth:`Results.conf_sets`.
        """
        size, wald = len(self._variables), self._wald.T.reshape(2, -1)
        sets = [found for j in range(size) for found in self._sets[j::size]]
        index = pd.MultiIndex.from_product(
            [self._variables, range(len(self._estimates))],
            names=["variable", "horizon"],
        )
        columns = {
            "response": self._estimates.T.ravel(),
            "bse": self._errors.T.ravel(),
            "wald_lower": wald[0],
            "wald_upper": wald[1],
        }
        return pd.DataFrame(columns | set_columns(sets), index)

    def plot(
        self, variables: str | Sequence[str] | None = None, *, ax: Any = None
    ) -> "Figure":
        """Draw a panel for each variable.

        Where the set is one bounded interval the band is shaded. Any other set is drawn
        as bars, one for each piece, with a solid arrow if it is unbounded and a hollow
        one if it ends out of sight.

        Parameters
        ----------
        variables : str or sequence of str, optional
            The variables to show; by default all.
        ax : matplotlib.axes.Axes or a sequence of them, optional
            One for each variable. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        given = [variables] if isinstance(variables, str) else variables
        names = [
            x
            if x in self._variables
            else _checks.choice("variables", x, self._variables)
            for x in (self._variables if given is None else given)
        ]
        curves = {}
        for name in names:
            j, title = self._variables.index(name), f"{name} (cumulative)"
            sets = self._sets[j :: len(self._variables)]
            curves[title if self._cumulative else name] = (
                self._estimates[:, j],
                self._wald[:, j],
                sets,
            )
        return bands.plot_responses(curves, ax)

    def __repr__(self) -> str:
        return repr(self.to_frame()[["response", "bse", "set"]])

    def _repr_html_(self) -> str:
        return str(self.to_frame()[["response", "bse", "set"]].to_html())
