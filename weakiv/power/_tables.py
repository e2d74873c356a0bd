"""Tables and plots of power curves."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from weakiv._report import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _AxisName(str):
    """An index's name that holds the study's level. It outlives a join, and ``attrs`` do not."""

    alpha: float

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)


def with_level(curves: Any, alpha: float) -> Any:
    """Mark power curves with their level, for the plot."""
    name = _AxisName(curves.index.name)
    curves.attrs["alpha"] = name.alpha = alpha
    curves.index = curves.index.rename(name)
    return curves


def shortfall(curves: pd.DataFrame | Sequence[pd.DataFrame]) -> pd.Series:
    r"""Return by how much each test's power falls short of the best, at worst.

    .. math:: \max_\beta \left[\max_j \text{power}_j(\beta) - \text{power}_i(\beta)\right]

    Parameters
    ----------
    curves : DataFrame or sequence of DataFrame
        Power curves, or those of several designs with the same columns. To measure
        against an envelope, join it on as a column.

    Returns
    -------
    Series
        One share for each column.

    References
    ----------
    Andrews, I. (2013). Conditional linear combination tests for weakly identified
    models, Tables 1 and 2.
    """
    frames = [curves] if isinstance(curves, pd.DataFrame) else list(curves)
    if not frames or any(
        not isinstance(x, pd.DataFrame) or set(x) != set(frames[0]) for x in frames
    ):
        raise ValueError(
            "curves must be a DataFrame of power, or several with the same columns."
        )
    every = pd.concat(frames, ignore_index=True)
    return every.rsub(every.max(axis=1), axis=0).max().rename("maximal shortfall")


def plot_power(
    curves: pd.DataFrame | pd.Series,
    *,
    alpha: float | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw power curves.

    Parameters
    ----------
    curves : DataFrame or Series
        What :func:`iv_power` or another study returns.
    alpha : float, optional
        The level to mark. The default is the study's own, if the table still has it.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if curves.index.nlevels > 1:
        raise ValueError(
            "curves has several parameters. Pick one line through them with .xs()."
        )
    frame = pd.DataFrame(curves).sort_index()
    lines = {
        str(name): (frame.index.to_numpy(), power.to_numpy())
        for name, power in frame.items()
    }
    own = curves.attrs.get("alpha", getattr(frame.index.name, "alpha", None))
    level = own if alpha is None else alpha
    return plots.plot_curves(
        lines, str(frame.index.name or ""), "rejection rate", level, ax
    )
