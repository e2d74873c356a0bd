"""One fit of a stack, of any package."""

from dataclasses import dataclass
from typing import Any

from weakiv._answers.first_stage import FirstStage
from weakiv._covariance.variance import Variance
from weakiv._options.estimates import is_fit, read_reduced_form
from weakiv._results.fits.conventional import Conventional
from weakiv._results.joint.foreign import NoScoresError, part_of_statsmodels
from weakiv._results.joint.normality import of_first_step
from weakiv._results.joint.parts import Part, part_of
from weakiv._typing import Array


@dataclass(frozen=True)
class Member:
    """A fit's estimates, with its part if it is joined by its rows. Only our own fits are kept."""

    names: list[str]
    params: Array
    cov: Variance
    title: str
    nobs: int | None
    fit: Any = None
    part: Part | None = None
    weak: str = ""  # why another package's estimates may not be normal

    @classmethod
    def of(cls, name: str, fit: Any, by_rows: bool) -> "Member":
        """Read a fit, and refuse one whose rows are needed and cannot be had."""
        try:
            return (
                cls._own(fit, by_rows)
                if isinstance(fit, Conventional)
                else cls._other(name, fit, by_rows)
            )
        except NoScoresError as error:
            raise ValueError(
                f"{name!r} cannot be joined with the others by its rows, because {error}. A stack "
                "can join linear IV, OLS and GMM fits, a local projection's response(), and "
                "statsmodels' regressions and likelihood models. If the samples are independent, "
                "pass independent=True."
            ) from None

    @classmethod
    def _own(cls, fit: Any, by_rows: bool) -> "Member":
        part = part_of(fit) if by_rows else None
        if by_rows and part is None:
            is_akm = getattr(getattr(fit, "_res", fit), "cov_type", "") == "akm"
            raise NoScoresError(
                "its noise comes from shocks"
                if is_akm
                else "it has no score for each row"
            )
        title = getattr(fit, "_title", None) or getattr(fit, "_kind", "SVAR-IV")
        return cls(fit._names, fit._params, fit._cov, title, fit.nobs, fit, part)

    @classmethod
    def _other(cls, name: str, fit: Any, by_rows: bool) -> "Member":
        if not is_fit(fit):
            mend = " Pass its regression()." * isinstance(fit, FirstStage)
            raise TypeError(
                f"{name!r} must be a fitted result, not {type(fit).__name__}.{mend}"
            )
        found = read_reduced_form(fit).checked()
        names = [
            "_".join(map(str, x[:: -1 if found.values.ndim > 1 else 1]))
            if isinstance(x, tuple)
            else str(x)
            for x in found.labels
        ]
        part = part_of_statsmodels(fit, found, names) if by_rows else None
        model, nobs = (
            getattr(fit, "model", fit),
            getattr(fit, "nobs", getattr(fit, "_N", None)),
        )
        weak = " ".join(of_first_step(fit, found.labels))
        return cls(
            names,
            found.values.ravel(),
            Variance(found.cov),
            type(model).__name__,
            nobs and int(nobs),
            None,
            part,
            weak,
        )
