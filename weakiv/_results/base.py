"""What all results share: several tests at once, as tables and plots."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._diagnostics.cautions import WEAK
from weakiv._exceptions import UnavailableError
from weakiv._inference.catalog import MAIN, TESTS, kind_of, option_names
from weakiv._inference.projection import Projection
from weakiv._report import plots, regions, text
from weakiv._report.table import Row, Summary, Table
from weakiv._results.confidence_set import ConfidenceSet, set_columns
from weakiv._results.hypothesis import null_in_words
from weakiv._results.named_tests import Null
from weakiv._results.robust import Params, Robust
from weakiv._search.alternatives import line_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Tests = str | Sequence[str] | None
Chosen = dict[str, dict[str, Any]]  # each test's options

_MANY = 40  # instruments
_SHARED = ("nuisance", "resolution", "n_jobs", "progress")


class Results(Robust):
    """The methods that every fitted model has.

    ``params``, ``bse``, ``tvalues``, ``pvalues``, ``conf_int``, ``t_test`` and
    ``wald_test`` are conventional: they assume strong identification. The other
    tests and the sets do not. Results never change after ``fit``.
    """

    _title: str
    _model: Any

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._model

    @abstractmethod
    def _facts(self) -> list[tuple[str, str]]:
        """Return the labelled facts at the head of the summary."""

    @property
    def _troubles(self) -> list[str]:
        """What ``fit`` warned of about the covariance, for any table to repeat."""
        return []

    def _tables(self) -> list[Table]:
        """Return the model's own tables for the summary."""
        return []

    def _notes(self) -> list[str]:
        """Return the model's own notes for the summary."""
        return []

    def _why_unbounded(self, alpha: float) -> str:
        """Return the cause of an unbounded set."""
        return WEAK

    def conf_sets(
        self,
        tests: Tests = None,
        params: Params = None,
        *,
        alpha: float = 0.05,
        **options: Any,
    ) -> pd.DataFrame:
        """Return several tests' confidence sets as a table.

        Parameters
        ----------
        tests : sequence of str, optional
            The tests' names. The default is Wald and those of AR, K, CLR, PI, CQLR and
            ECS that exist for this fit. With more than 40 instruments it leaves out
            those that simulate.
        params : str or sequence of str, optional
            The parameters, as in :meth:`conf_set`.
        alpha : float, default 0.05
            One minus the confidence level.
        **options
            Those of :meth:`conf_set`. A test's option goes to the tests that take it,
            and one of them must.

        Returns
        -------
        DataFrame
            One row per test. ``set`` holds the :class:`ConfidenceSet`, and ``lower``
            and ``upper`` the ends of its hull, which are NaN if it is empty. For
            several parameters it holds the :class:`ConfidenceRegion`. If any set is
            one-sided, ``alternative`` says which.
        """
        names = self._read_params(params)
        sets = self._sets(self._choose(tests, options, names)[0], names, alpha)
        index = pd.Index([found.test for found in sets], name="test")
        if len(names) == 1:
            return pd.DataFrame(set_columns(sets), index)
        shown = {
            "volume": "volume",
            "volume_share": "volume_share",
            "pieces": "n_pieces",
            "bounded": "is_bounded",
        }
        columns = {
            label: [getattr(x, name) for x in sets] for label, name in shown.items()
        }
        return pd.DataFrame({"set": sets} | columns, index)

    def plot_conf_sets(
        self,
        tests: Tests = None,
        params: Params = None,
        *,
        alpha: float = 0.05,
        xlim: tuple[float, float] | None = None,
        ylim: tuple[float, float] | None = None,
        overlay: bool = False,
        ax: "Axes | None" = None,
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
            Where to draw. The default is a new figure.
        **options
            As in :meth:`conf_sets`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        names, limits = (
            self._read_params(params),
            (_range("xlim", xlim), _range("ylim", ylim)),
        )
        if len(names) > 2:
            raise ValueError(
                f"A plot shows one or two parameters, not {len(names)}. Name them with params=."
            )
        if len(names) == 1 and (ylim is not None or overlay):
            raise ValueError(
                "ylim and overlay are for regions in two parameters. Remove them."
            )
        chosen = self._choose(tests, options, names)[0]
        if len(names) == 2 and tests is None:
            chosen.pop("wald")  # six panels fill the grid
        sets, estimate = self._sets(chosen, names, alpha), self.params[names].to_numpy()
        if len(names) == 2:
            pictures = [region._picture() for region in sets]
            return regions.plot_regions(
                pictures, names, alpha, estimate, limits, overlay, ax
            )
        pieces = {found._label: found.intervals for found in sets}
        return plots.plot_sets(
            pieces, names[0], alpha, sets[-1].bounds, estimate[0], limits[0], ax
        )

    def plot_pvalues(
        self,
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
        """
        names = self._read_params(params)
        if len(names) > 1:
            raise ValueError(
                f"A p-value curve is for one parameter. Pass params={names[0]!r}, say."
            )
        chosen, name = self._choose(tests, options, names)[0], names[0]
        sets = self._sets(chosen, names, alpha)
        process = self._problem("wald", names, alpha, "robust", {}).process
        shown = [self.conf_set("wald", name).intervals, *(x.intervals for x in sets)]
        low, high = np.clip(
            _range("xlim", xlim) or plots.window(shown, None), *process.bounds[0]
        )
        peaks = np.r_[
            self.params[name], process.values(line_grid(process).stationary)[:, 0]
        ]
        curves = {}
        for (test, own), found in zip(chosen.items(), sets, strict=True):
            values = plots.curve_grid(found.intervals, low, high, peaks)
            curves[found._label] = (
                values,
                self.pvalue_curve(test, values, name, alpha=alpha, **own),
            )
        return plots.plot_curves(curves, f"null value of {name}", "p-value", alpha, ax)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        null: Null | None = None,
        tests: Tests = None,
        params: Params = None,
        **options: Any,
    ) -> Summary:
        """Return the estimates, the diagnostics, and each robust set beside Wald's.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        null : float, sequence or dict, optional
            The null values for the p-values. The default is 0, where ``bounds`` allow it.
        tests : sequence of str, optional
            As in :meth:`conf_sets`. With several parameters, the default leaves out
            sets that need a slow search over the others.
        params : str or sequence of str, optional
            The parameters that get a table of sets. The default is as in :meth:`conf_set`.
        **options
            As in :meth:`conf_sets`.

        Returns
        -------
        Summary
            It prints as text, and has ``as_text``, ``as_html`` and ``as_latex``.
        """
        values = {} if null is None else self._read_null(null)
        names = list(dict.fromkeys([*self._read_params(params), *values]))
        tables, notes = self._tables(), self._notes()
        remarks: list[str] = []
        for name in names:
            chosen, left_out = self._choose(tests, options, [name], brief=True)
            table, sets = self._set_table(name, chosen, alpha, values.get(name))
            tables.append(table)
            remarks += explain(sets, self._why_unbounded) + left_out
        if len({*self._tested, *names}) > 1:
            remarks.append(NUISANCE[options.get("nuisance", "robust").lower()])
        head = Table(self._title, None, [self._facts()], "ll")
        return Summary(
            [head, self._estimates_table(alpha), *tables],
            [*dict.fromkeys(remarks), *notes],
        )

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} for {_checks.listed(self._tested)}; see summary()>"
        )

    def _set_table(
        self, name: str, chosen: Chosen, alpha: float, null: float | None
    ) -> tuple[Table, list[ConfidenceSet]]:
        sets = self._sets(chosen, [name], alpha)
        if null is None and all(
            x.bounds[0] <= 0 <= x.bounds[1] and not x.n_undefined for x in sets
        ):
            null = 0.0
        rows: list[Row] = []
        for (test, own), found in zip(chosen.items(), sets, strict=True):
            label = "Wald (not robust)" if test == "wald" else found._label
            pvalue = (
                []
                if null is None
                else [text.pvalue(self._pvalue(test, name, null, alpha, own))]
            )
            rows.append([label, *pvalue, found._rich()])
        title, header = (
            f"Robust inference on {name}",
            ["Test", f"{text.percent(alpha)} confidence set"],
        )
        if null is None:
            return Table(title, header, [rows], "ll"), sets
        header.insert(1, "p-value")
        return Table(
            f"{title}. Null: {null_in_words({name: null})}", header, [rows], "lrl"
        ), sets

    def _pvalue(
        self, test: str, name: str, null: float, alpha: float, options: dict[str, Any]
    ) -> float:
        if test == "wald":  # which exists even where no robust test does
            return float(self._two_sided((null - self.params[name]) / self.bse[name]))
        return float(self.pvalue_curve(test, null, name, alpha=alpha, **options))

    def _choose(
        self,
        tests: Tests,
        options: dict[str, Any],
        params: list[str],
        *,
        brief: bool = False,
    ) -> tuple[Chosen, list[str]]:
        """Return each test's options, and why any default test is left out."""
        left_out: list[str] = []
        if tests is None:
            names, left_out = self._default_tests(
                params, options.get("nuisance", "robust"), brief
            )
        else:
            given = [tests] if isinstance(tests, str) else tests
            names = [self._test_name(name) for name in given]
        if not names:
            raise ValueError("tests is empty. Name at least one test.")
        takes = {
            n: [*_SHARED, *(option_names(kind_of(n, options)) if n in TESTS else [])]
            for n in names
        }
        for option in options.keys() - {o for own in takes.values() for o in own}:
            raise TypeError(
                f"None of the tests {_checks.listed(names)} takes {option!r}."
            )
        return {
            n: {o: options[o] for o in takes[n] if o in options} for n in names
        }, left_out

    def _default_tests(
        self, params: list[str], nuisance: str, brief: bool
    ) -> tuple[list[str], list[str]]:
        names, costly, left_out = ["wald"], list[str](), []
        for name in MAIN:
            try:
                problem = self._problem(name, params, 0.05, nuisance, {})
            except UnavailableError as error:
                left_out.append(str(error))
                continue
            slow = problem.test.simulated and problem.process.k > _MANY
            if brief and isinstance(problem.test, Projection) and name != "ar":
                slow |= name != self.default_test or len(problem.others) > 1
            (costly if slow else names).append(name)
        if costly:
            left_out.append(
                f"Some sets take long for this model. Ask for them with tests={costly}."
            )
        return names, list(dict.fromkeys(left_out))

    def _sets(self, chosen: Chosen, params: list[str], alpha: float) -> list[Any]:
        return [
            self.conf_set(n, params, alpha=alpha, **own) for n, own in chosen.items()
        ]


NUISANCE = {
    "robust": "Each robust set holds however weakly the other parameters are identified.",
    "strong": "Each robust set assumes that the other parameters are well identified.",
}


def _range(argument: str, limits: Any) -> tuple[float, float] | None:
    if limits is None:
        return None
    if np.shape(limits) != (2,) or not -np.inf < limits[0] < limits[1] < np.inf:
        raise ValueError(
            f"{argument} must be a finite pair (low, high), not {limits!r}."
        )
    return float(limits[0]), float(limits[1])


def explain(
    sets: list[ConfidenceSet], why_unbounded: Callable[[float], str]
) -> list[str]:
    """Say in plain words what odd sets mean."""
    robust = [x for x in sets if x.alternative == "two-sided" and x.test != "Wald"]
    told = [note for found in sets for note in found.notes]
    if any(not x.is_bounded for x in robust):
        told.append(why_unbounded(robust[0].alpha))
    notes = {
        "An empty AR set means that the overidentifying restrictions are rejected.": any(
            x.is_empty and x.test.endswith("AR")
            for x in robust
            if np.isinf(x.bounds).all()
        ),
        "An empty set means that bounds are too narrow, or that any overidentifying "
        "restrictions are rejected.": any(
            x.is_empty for x in robust if np.isfinite(x.bounds).any()
        ),
        "A set that is cut off by bounds may go on beyond them.": any(
            x.touches_bounds for x in robust
        ),
    }
    return told + [note for note, applies in notes.items() if applies]
