"""The result of one test."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

from weakiv import _checks
from weakiv._distributions.chi_square import chi2_quantile, chi2_tail
from weakiv._report import text
from weakiv._report.cells import Table
from weakiv._report.table import Summary


class _Frozen(dict[str, Any]):
    """A dict that cannot be changed, and whose copies are plain dicts."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("A test's details cannot be changed. Copy them with dict().")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The result of one test.

    Attributes
    ----------
    name : str
        The test's name.
    null : str
        The null hypothesis in words.
    statistic : float
        The test statistic. Large values count against the null.
    pvalue : float
        The p-value.
    critical_value : float
        The value that the statistic must pass for rejection at ``alpha``.
    alpha : float
        The level.
    mc_error : float
        The simulation standard error of the p-value, and 0 if nothing is simulated.
    details : mapping
        The quantities behind the statistic, such as ``S``, ``K``, ``J`` and ``r``.
    notes : tuple of str
        Cautions about this result, such as that the test could never have rejected.
        They are printed with it.
    """

    name: str
    null: str
    statistic: float
    pvalue: float
    critical_value: float
    alpha: float
    mc_error: float
    details: Mapping[str, Any]
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "details", _Frozen(self.details))

    @property
    def reject(self) -> bool:
        """Whether the p-value is below ``alpha``."""
        return bool(self.pvalue < self.alpha)

    def summary(self) -> Summary:
        """Return the result as a table.

        Returns
        -------
        Summary
        """
        level = f"{100 * self.alpha:.10g}%"
        rows = [
            ("Null", self.null),
            ("Statistic", text.number(self.statistic)),
            (f"Critical value ({level})", text.number(self.critical_value)),
            ("p-value", text.pvalue(self.pvalue)),
        ]
        if self.mc_error:
            rows.append(("Simulation error", text.number(self.mc_error, 1)))
        rows.append(("Verdict", f"{'' if self.reject else 'not '}rejected at {level}"))
        return Summary([Table(f"{self.name} test", None, [rows], "ll")], self.notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def null_in_words(null: Mapping[str, float], alternative: str = "two-sided") -> str:
    """Write a null hypothesis."""
    words = ", ".join(f"{name} = {value:.10g}" for name, value in null.items())
    return (
        words
        if alternative == "two-sided"
        else f"{words}, against {alternative} values"
    )


def chi_square_test(
    name: str, null: str, statistic: float, df: int, alpha: float, notes: Sequence[str]
) -> HypothesisTest:
    """Return the result of a test whose statistic is chi-square."""
    pvalue = float(chi2_tail(statistic, df))
    critical = chi2_quantile(_checks.level(alpha), df)
    return HypothesisTest(
        name,
        null,
        float(statistic),
        pvalue,
        critical,
        alpha,
        0.0,
        {"df": df},
        tuple(notes),
    )
