"""The plots of a fit. ``Results`` takes these functions as its methods."""

from typing import TYPE_CHECKING, Any

import numpy as np

from weakiv._inference.catalog import TESTS
from weakiv._inference.conditional import Simulated
from weakiv._questions.posing import REFINED_CLR, Params, Tests
from weakiv._report import plots, regions
from weakiv._search.nodes.alternatives import line_grid
from weakiv._work import shows_progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FOR_THE_EYE = 40  # steps per axis: the outline is as smooth, at a tenth of the cost


@shows_progress
def plot_conf_sets(
    self: Any,
    tests: Tests = None,
    params: Params = None,
    *,
    alpha: float = 0.05,
    xlim: tuple[float, float] | None = None,
    ylim: tuple[float, float] | None = None,
    overlay: bool = False,
    ax: "Axes | None" = None,
    label: str | None = None,
    color: Any = None,
    **options: Any,
) -> "Figure":
    """Draw several tests' sets side by side, or their regions in two parameters.

    A solid arrow marks a piece that goes on past the edge, and a hollow one an end
    that ``bounds`` cut off. A dotted line or a cross marks the estimate.

    Parameters
    ----------
    tests, params, alpha
        As in :meth:`conf_sets`.
    xlim, ylim : (float, float), optional
        The ranges to show; ``ylim`` is for regions. The default shows every finite end.
    overlay : bool, default False
        Whether regions share one panel. They also do when ``ax`` is given.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure. Sets or regions that are there already stay
        in view.
    label : str, optional
        Text to put before each test's name, to tell fits apart on one ``ax``.
    color : optional
        A matplotlib colour for all the sets. The default is each test's own.
    **options
        As in :meth:`conf_sets`. The regions of simulated tests are drawn at ``resolution=40``
        by default, so their volumes can differ from :meth:`conf_set`'s in the last digits.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np, weakiv
    >>> res = weakiv.ReducedFormIV([0.3, 0.1], [0.5, 0.4], 0.02 * np.eye(4)).fit()
    >>> figure = res.plot_conf_sets(["wald", "ar", "clr"])
    """
    names = self._questions.read_params(params)
    limits = (plots.read_range("xlim", xlim), plots.read_range("ylim", ylim))
    if len(names) > 2:
        raise ValueError(
            f"A plot shows one or two parameters, not {len(names)}. Name them with params=."
        )
    if len(names) == 1 and (ylim is not None or overlay):
        raise ValueError(
            "ylim and overlay are for regions in two parameters. Remove them."
        )
    chosen = self._questions.choose(tests, options, names, alpha)[0]
    if len(names) == 2 and tests is None:
        chosen.pop("wald")  # six panels fill the grid
    for test, own in chosen.items():
        if len(names) == 2 and test in TESTS and issubclass(TESTS[test], Simulated):
            own.setdefault("resolution", _FOR_THE_EYE)
    sets, estimate = self._sets(chosen, names, alpha), self.params[names].to_numpy()
    labels = [x._label if label is None else f"{label}, {x._label}" for x in sets]
    if len(names) == 2:
        pictures = [x._picture(own, color) for x, own in zip(sets, labels, strict=True)]
        return regions.plot_regions(pictures, estimate, limits, overlay, ax)
    rows = [
        x._row(own, color, estimate[0]) for x, own in zip(sets, labels, strict=True)
    ]
    return plots.plot_sets(rows, limits[0], ax)


@shows_progress
def plot_pvalues(
    self: Any,
    tests: Tests = None,
    params: Params = None,
    *,
    alpha: float = 0.05,
    xlim: tuple[float, float] | None = None,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Figure":
    """Draw p-values against the null value of one parameter, with the level marked.

    Each test's set is where its curve lies above the level.

    Parameters
    ----------
    tests, params, alpha
        As in :meth:`conf_sets`.
    xlim : (float, float), optional
        The range to show. The default shows every finite end of the sets.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.
    **options
        As in :meth:`conf_sets`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np, weakiv
    >>> res = weakiv.ReducedFormIV([0.3, 0.1], [0.5, 0.4], 0.02 * np.eye(4)).fit()
    >>> figure = res.plot_pvalues(["ar", "clr"])
    """
    names = self._questions.read_params(params)
    if len(names) > 1:
        raise ValueError(
            f"A p-value curve is for one parameter. Pass params={names[0]!r}, say."
        )
    chosen, name = self._questions.choose(tests, options, names, alpha)[0], names[0]
    sets = self._sets(chosen, names, alpha)
    shown = [self.conf_set("wald", name).intervals, *(x.intervals for x in sets)]
    searched = self._questions.fit.bounds[self._names.index(name)]
    low, high = np.clip(
        plots.read_range("xlim", xlim) or plots.window(shown), *searched
    )
    peaks = self.params[[name]].to_numpy()
    nuisance = str(options.get("nuisance", self._questions.nuisance)).lower()
    # K has a narrow peak at each stationary point of S, which a refined test's first step rejects.
    if nuisance != "refined" and REFINED_CLR not in chosen:
        process = self._questions.scale(names)
        if not process.is_local:
            peaks = np.r_[peaks, process.values(line_grid(process).stationary)[:, 0]]
    curves = {}
    for (test, own), found in zip(chosen.items(), sets, strict=True):
        values = plots.curve_grid(found.intervals, low, high, peaks)
        curves[found._label] = (
            values,
            self.pvalue_curve(test, values, name, alpha=alpha, **own),
        )
    return plots.plot_curves(curves, f"null value of {name}", "p-value", alpha, ax)
