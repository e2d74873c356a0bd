"""A table of impulse responses with their bands."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from weakiv import _checks
from weakiv._answers.confidence_set import ConfidenceSet, set_columns
from weakiv._exceptions import UnavailableError
from weakiv._report import bands, text
from weakiv._typing import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


Cumulative = bool | str | Sequence[str]

_SHOWN = ["response", "bse", "set"]
_OTHER_SIDE = {"larger": "smaller", "smaller": "larger"}


def read_cumulative(cumulative: Cumulative, variables: list[str]) -> list[str]:
    """Return the variables whose responses are summed."""
    if isinstance(cumulative, str) or np.ndim(cumulative) == 1:
        names = np.atleast_1d(np.array(cumulative, dtype=object))
        return [_variable("cumulative", name, variables) for name in names]
    return variables if _checks.flag("cumulative", cumulative) else []


def read_shock(shock: float, options: dict[str, Any]) -> tuple[float, dict[str, Any]]:
    """Return the shock's size, and the options of the same test for a shock of 1."""
    if not _checks.number("shock", shock):
        raise ValueError(
            "shock is 0, so nothing responds. Pass its size, such as 0.25."
        )
    side = str(options.get("alternative")).lower()
    if shock < 0 and side in _OTHER_SIDE:
        options = options | {"alternative": _OTHER_SIDE[side]}
    return float(shock), options


def _variable(argument: str, name: Any, variables: list[str]) -> str:
    return name if name in variables else _checks.choice(argument, name, variables)


class ImpulseResponses:
    """What ``irf`` returns for an SVAR or a local projection, and what ``multipliers`` does."""

    _fits: Sequence[Any] = ()  # of a local projection, while it is at hand
    # What gives their joint covariance and their moments. Earlier releases did not store it.
    _origin: Any = None

    def __init__(
        self,
        variables: list[str],
        estimates: Array,
        errors: Array,
        sets: list[ConfidenceSet],
        cumulative: bool | list[str],
        critical: Array | float | None = None,
        columns: Mapping[str, Array] | None = None,
        is_multiplier: bool = False,
        notes: Sequence[str] = (),
        withheld: Array | bool = False,
    ) -> None:
        # All are by horizon, then by variable.
        self._variables, self._estimates, self._errors = variables, estimates, errors
        self._sets, self._cumulative = sets, read_cumulative(cumulative, variables)
        self._critical = (
            -special.ndtri(sets[0].alpha / 2) if critical is None else critical
        )
        self._columns, self._is_multiplier = dict(columns or {}), is_multiplier
        self._notes, self._withheld = tuple(notes), withheld  # the latter marks errors

    @property
    def notes(self) -> tuple[str, ...]:
        """Cautions about these responses, which are printed below them."""
        return self._notes

    @property
    def params(self) -> pd.Series:
        """The responses, by variable and horizon."""
        return pd.Series(self._estimates.T.ravel(), self._index, copy=True)

    def cov_params(self) -> pd.DataFrame:
        """Return the conventional covariance of the responses, across variables and horizons.

        It holds only if the instruments are strong. For an SVAR it comes by the delta method, and
        is nearly singular beyond the first horizons. To match a model to responses, pass them
        whole to :meth:`MinimumDistance.from_model`, which has neither fault.

        Two-way clusters can imply a negative variance. The repair keeps the standard errors, lowers
        the correlations, and warns.

        Returns
        -------
        DataFrame
            In the order of :attr:`params`, with the squares of the standard errors on its diagonal.
        """
        index, cov = self._index, np.zeros((self._errors.size,) * 2)
        noisy = np.flatnonzero(self._errors.T.ravel() > 0)
        if noisy.size:
            places = self._places(index[noisy])
            cov[np.ix_(noisy, noisy)] = self._origin.covariance(places)
        return pd.DataFrame(cov, index, index)

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each variable and horizon.

        Returns
        -------
        DataFrame
            ``response``, its ``bse``, and the conventional band ``wald_lower`` and
            ``wald_upper``. The other columns describe the robust set, as in
            :meth:`Results.conf_sets`.
        """
        size, wald = len(self._variables), self._wald.T.reshape(2, -1)
        sets = [found for j in range(size) for found in self._sets[j::size]]
        columns = {
            "response": self._estimates.T.ravel(),
            "bse": self._errors.T.ravel(),
            "wald_lower": wald[0],
            "wald_upper": wald[1],
        }
        more = {name: x.T.ravel() for name, x in self._columns.items()}
        return pd.DataFrame(columns | set_columns(sets) | more, self._index)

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
        curves, wald = {}, np.where(self._blind[..., None], np.nan, self._wald)
        for name in self._variables if given is None else given:
            j = self._variables.index(_variable("variables", name, self._variables))
            sets = self._sets[j :: len(self._variables)]
            curves[self._title(self._variables[j])] = (
                self._estimates[:, j],
                wald[:, j],
                sets,
            )
        return bands.plot_responses(curves, ax)

    @property
    def _index(self) -> pd.MultiIndex:
        horizons = range(len(self._estimates))
        return pd.MultiIndex.from_product(
            [self._variables, horizons], names=["variable", "horizon"]
        )

    def _places(self, labels: Any) -> list[tuple[int, int]]:
        """Return the responses as their origin takes them."""
        if self._origin is None:
            raise UnavailableError(
                "These responses were stored by an earlier release, without the fit behind them. "
                "Call irf again."
            )
        return [(self._variables.index(name), int(horizon)) for name, horizon in labels]

    def _sides(self, labels: Sequence[Any]) -> Any:
        """Return the moments of these responses."""
        places = self._places(labels)
        found = self._origin.sides(places)
        moments = [(self._variables[j], h, name) for (j, h), name in found.labels]
        return found._replace(names=list(labels), labels=moments)

    def _as_estimates(self, labels: Sequence[Any]) -> list[str]:
        errors = pd.Series(self._errors.T.ravel(), self._index)
        places = self._places([x for x in labels if errors[x] > 0])
        return list(self._origin.as_estimates(places))

    @property
    def _wald(self) -> Array:
        half = self._critical * self._errors
        return np.stack([self._estimates - half, self._estimates + half], axis=-1)

    @property
    def _blind(self) -> Array:
        return np.broadcast_to(self._withheld, self._errors.shape)

    def _printed(self) -> pd.DataFrame:
        """Return the frame with NaN for the standard errors that no table prints."""
        frame = self.to_frame()
        return frame.assign(bse=frame["bse"].mask(self._blind.T.ravel()))

    def _title(self, name: str) -> str:
        if self._is_multiplier:
            return f"{name} (multiplier)"
        return f"{name} (cumulative)" if name in self._cumulative else name

    def _times(self, shock: float) -> "ImpulseResponses":
        """Return the responses to a shock of this size."""

        def scaled(found: ConfidenceSet) -> ConfidenceSet:
            ends = np.sort(shock * np.ravel(found.intervals)).reshape(-1, 2) + 0.0
            side = _OTHER_SIDE.get(found.alternative) if shock < 0 else None
            pieces = tuple((low, high) for low, high in ends.tolist())
            return replace(
                found, intervals=pieces, alternative=side or found.alternative
            )

        other = copy.copy(self)
        other._estimates = shock * self._estimates
        other._errors = abs(shock) * self._errors
        other._sets, other._fits = list(map(scaled, self._sets)), self._fits
        other._origin = replace(self._origin, shock=shock)
        return other

    def __repr__(self) -> str:
        return "\n".join([repr(self._printed()[_SHOWN]), *self._notes])

    def _repr_html_(self) -> str:
        notes = [f"<p>{text.Rich.of(note).html}</p>" for note in self._notes]
        return text.without_mathjax(
            "".join([self._printed()[_SHOWN].to_html(), *notes])
        )
