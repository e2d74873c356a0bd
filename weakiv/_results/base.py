"""What all results share: several tests at once, as tables and plots."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._exceptions import UnavailableError
from weakiv._inference.catalog import MAIN, TESTS, option_names
from weakiv._report import plots, text
from weakiv._report.table import Row, Summary, Table
from weakiv._results.hypothesis import null_in_words
from weakiv._results.named_tests import Null
from weakiv._results.robust import Params, Robust
from weakiv._sets.confidence_set import ConfidenceSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Tests = str | Sequence[str] | None

_MANY = 40  # instruments


class Results(Robust):
    """The methods that every fitted model has.

    ``params``, ``bse``, ``tvalues``, ``pvalues``, ``conf_int``, ``t_test`` and
    ``wald_test`` are conventional: they assume strong identification. The other
    tests and the sets do not. Results never change after ``fit``.
    """

    _title: str

    @abstractmethod
    def _facts(self) -> list[tuple[str, str]]:
        """Return the labelled facts at the head of the summary."""

    def _diagnostics(self) -> tuple[list[Table], list[str]]:
        """Return the model's own tables and notes for the summary."""
        return [], []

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
            The tests' names. The default is Wald and the main robust tests that
            exist for this fit: AR, K, CLR, PI, CQLR and ECS. With more than 40
            instruments it leaves out those that simulate.
        params : str, optional
            The parameter, as in :meth:`conf_set`.
        alpha : float, default 0.05
            One minus the confidence level.
        **options
            Each is passed to the tests that take it, and one of them must.

        Returns
        -------
        DataFrame
            One row per test. ``set`` holds the :class:`ConfidenceSet`, and ``lower``
            and ``upper`` the ends of its hull, which are NaN if it is empty.
        """
        sets = self._sets(self._choose(tests, options, params)[0], params, alpha)
        hulls = [found.hull or (np.nan, np.nan) for found in sets]
        columns = {
            "set": sets,
            "lower": [low for low, _ in hulls],
            "upper": [high for _, high in hulls],
            "pieces": [len(found.intervals) for found in sets],
            "length": [found.length for found in sets],
            "bounded": [found.is_bounded for found in sets],
        }
        return pd.DataFrame(
            columns, pd.Index([found.test for found in sets], name="test")
        )

    def plot_conf_sets(
        self,
        tests: Tests = None,
        params: Params = None,
        *,
        alpha: float = 0.05,
        xlim: tuple[float, float] | None = None,
        ax: "Axes | None" = None,
        **options: Any,
    ) -> "Figure":
        """Draw several tests' sets side by side.

        An arrow marks a piece that goes on past the edge, and a dotted line the
        estimate.

        Parameters
        ----------
        tests, params, alpha
            As in :meth:`conf_sets`.
        xlim : (float, float), optional
            The range to show. The default shows every finite end.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        **options
            As in :meth:`conf_sets`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        sets = self._sets(self._choose(tests, options, params)[0], params, alpha)
        name, pieces = sets[0].param, {found.test: found.intervals for found in sets}
        return plots.plot_sets(pieces, name, alpha, self.params[name], _range(xlim), ax)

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
        """Draw p-values against the null value, with the level marked.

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
        chosen = self._choose(tests, options, params)[0]
        sets = self._sets(chosen, params, alpha)
        name = sets[0].param
        shown = [self.conf_set("wald", name).intervals, *(x.intervals for x in sets)]
        low, high = _range(xlim) or plots.window(shown, None)
        process = self._process
        peaks = np.r_[
            self.params[name], process.values(process.landmarks.stationary)[:, 0]
        ]
        curves = {}
        for (test, own), found in zip(chosen.items(), sets, strict=True):
            values = plots.curve_grid(found.intervals, low, high, peaks)
            curves[found.test] = values, self._curve(test, values, name, alpha, own)
        return plots.plot_curves(curves, name, alpha, ax)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        null: Null = 0,
        tests: Tests = None,
        **options: Any,
    ) -> Summary:
        """Return the estimates, the diagnostics, and each robust set beside Wald's.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        null : float or dict, default 0
            The null value for the p-values.
        tests : sequence of str, optional
            As in :meth:`conf_sets`.
        **options
            As in :meth:`conf_sets`.

        Returns
        -------
        Summary
            It prints as text, and has ``as_text``, ``as_html`` and ``as_latex``.
        """
        values = self._read_null(null)
        name = next(iter(values))
        chosen, left_out = self._choose(tests, options, name)
        sets = self._sets(chosen, name, alpha)
        rows: list[Row] = []
        for (test, own), found in zip(chosen.items(), sets, strict=True):
            pvalue = self._curve(test, np.array([values[name]]), name, alpha, own)[0]
            label = "Wald (not robust)" if test == "wald" else found.test
            label += f" ({found.alternative})" * (found.alternative != "two-sided")
            rows.append([label, text.pvalue(pvalue), found._rich()])
        title = f"Robust inference on {name}. Null: {null_in_words(values)}"
        header = ["Test", "p-value", f"{text.percent(alpha)} confidence set"]
        tables, notes = self._diagnostics()
        head = Table(self._title, None, [self._facts()], "ll")
        robust = Table(title, header, [rows], "lrl")
        return Summary(
            [head, self._estimates_table(alpha), *tables, robust],
            _explain(sets) + left_out + notes,
        )

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} for {_checks.listed(self._tested)}; see summary()>"
        )

    def _choose(
        self, tests: Tests, options: dict[str, Any], params: Params
    ) -> tuple[dict[str, dict[str, Any]], list[str]]:
        """Return each test's options, and why any default test is left out."""
        left_out: list[str] = []
        costly: list[str] = []
        if tests is None:
            names = ["wald"]
            for name in MAIN:
                try:
                    test, process = self._problem(
                        name, self._read_params(params), 0.05, {}
                    )
                except UnavailableError as error:
                    left_out.append(str(error))
                else:
                    (costly if test.simulated and process.k > _MANY else names).append(
                        name
                    )
            if costly:
                left_out.append(
                    f"With more than {_MANY} instruments the simulated sets are slow, and "
                    f"are left out. Ask for them with tests={costly}."
                )
        else:
            given = [tests] if isinstance(tests, str) else tests
            names = [self._test_name(name, wald=True) for name in given]
        if not names:
            raise ValueError("tests is empty. Name at least one test.")
        takes = {n: option_names(TESTS[n]) if n in TESTS else [] for n in names}
        for option in options.keys() - {o for own in takes.values() for o in own}:
            raise TypeError(
                f"None of the tests {_checks.listed(names)} takes {option!r}."
            )
        chosen = {n: {o: options[o] for o in takes[n] if o in options} for n in names}
        return chosen, list(dict.fromkeys(left_out))

    def _sets(
        self, chosen: dict[str, dict[str, Any]], params: Params, alpha: float
    ) -> list[ConfidenceSet]:
        return [
            self.conf_set(n, params, alpha=alpha, **own) for n, own in chosen.items()
        ]

    def _curve(
        self, test: str, values: Any, name: str, alpha: float, options: dict[str, Any]
    ) -> Any:
        if test == "wald":
            return self._two_sided((values - self.params[name]) / self.bse[name])
        return self.pvalue_curve(test, values, name, alpha=alpha, **options)


def _range(xlim: Any) -> tuple[float, float] | None:
    if xlim is None:
        return None
    if np.shape(xlim) != (2,) or not -np.inf < xlim[0] < xlim[1] < np.inf:
        raise ValueError(f"xlim must be a finite pair (low, high), not {xlim!r}.")
    return float(xlim[0]), float(xlim[1])


def _explain(sets: list[ConfidenceSet]) -> list[str]:
    """Say in plain words what odd sets mean."""
    notes = []
    if any(not x.is_bounded and x.alternative == "two-sided" for x in sets):
        notes.append(
            "An unbounded set means that the instruments cannot pin the effect down."
        )
    if any(found.is_empty and found.test == "AR" for found in sets):
        notes.append(
            "An empty AR set means that the overidentifying restrictions are rejected."
        )
    return notes
