"""What to say when a result is asked for something that only other kinds of result have."""

from typing import Any

from weakiv._exceptions import InapplicableError

_ONE_EQUATION = "It needs linear IV on rows of data"
_OF_MOMENTS = "It is for GMM and minimum distance"
_OF_PANELS = "It is for a panel that is fitted by GMM.from_formula, with unit and time"
# Why a result may lack each, and what there is in its place.
REASONS = {
    **dict.fromkeys(
        ["ols", "reduced_form", "endogeneity_test", "two_step", "rsquared", "ssr"],
        f"{_ONE_EQUATION}. If the model has that form, fit it with weakiv.IV.",
    ),
    "first_stage": "It needs a linear model of its own. Judge identification by the robust sets, "
    "or in GMM by underidentification_test(). For a linear first stage, fit weakiv.IV.",
    "underidentification_test": "It is for linear IV on rows of data, GMM and minimum distance. "
    "Use any first_stage, or the robust sets, which need no such test.",
    "power_curves": "It needs a linear model. Use weakiv.power.rejection_rates, which takes any.",
    **dict.fromkeys(
        ["moment_table", "plot_moments", "sensitivity"],
        f"{_OF_MOMENTS}. Use j_test(), or write the model for weakiv.GMM.from_formula.",
    ),
    **dict.fromkeys(
        ["serial_correlation_test", "difference_in_j_test"], f"{_OF_PANELS}."
    ),
    **dict.fromkeys(
        ["predict", "fittedvalues"],
        "It needs a model with an outcome. Evaluate your own equation at params.",
    ),
    "resid": "It needs a model with rows of data. For minimum distance, use moment_table().",
}


def explain_absence(self: Any, name: str) -> Any:
    """Serve as a result's ``__getattr__``. Its ``_instead`` gives the reason and the mend."""
    is_own = name.startswith("_") or hasattr(type(self), name)
    if is_own or not (words := self._instead(name)):
        # Again, since the error may come from inside a property.
        return object.__getattribute__(self, name)
    raise InapplicableError(f"{type(self).__name__} has no {name}. {words}")


def is_diagnostic(name: str) -> bool:
    """Tell whether some fit has a diagnostic, a test or a set of this name."""
    return name in REASONS or name.endswith("_test") or "conf_set" in name
