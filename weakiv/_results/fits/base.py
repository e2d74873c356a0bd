"""What all results share: their methods, and what each model must provide for those."""

import contextlib
from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from weakiv import _checks
from weakiv._cache import cached_property
from weakiv._diagnostics.cautions import WEAK
from weakiv._diagnostics.sample_size import NO_ROWS, Size, size_of
from weakiv._exceptions import (
    CovarianceWarning,
    MemoryLimitError,
    UnavailableError,
    warn,
)
from weakiv._inference.catalog import FROM_ESTIMATES
from weakiv._moments.process import MomentProcess
from weakiv._questions.base import JackknifeSource, Sources, TRatio
from weakiv._questions.posing import Chosen, Questions
from weakiv._report import text
from weakiv._report.cells import Table
from weakiv._report.comparison import Names
from weakiv._results.fits.conventional import Conventional
from weakiv._results.fits.rows import Rows
from weakiv._results.methods import (
    by_name,
    deriving,
    invariant_tests,
    jackknife_tests,
    named_tests,
    plotting,
    process_tests,
    specification,
    summarizing,
)
from weakiv._typing import Array

BUDGET = 4e8  # in the units of ``charge``: two to four seconds
Fitted = TypeVar("Fitted", bound="Results")


class Results(Conventional):
    """The methods that every fitted model has.

    ``params``, ``bse``, ``tvalues``, ``pvalues``, ``conf_int``, ``t_test`` and
    ``wald_test`` are conventional: they assume strong identification. The other
    tests and the sets do not. Results never change after ``fit``.
    """

    _title: str
    _model: Any
    _rows: Rows | None = None
    _small_sample = False
    # Cautions about every figure, from a model of which this fit is a part.
    _context: tuple[str, ...] = ()
    _derived_kind: ClassVar[type]  # of what ``derived`` returns, which is a subclass
    _sign_flips: Any = None  # a method, in a model that has a bootstrap

    test = by_name.test
    pvalue_curve = by_name.pvalue_curve
    conf_set = by_name.conf_set
    conf_sets = by_name.conf_sets
    ar_test = named_tests.ar_test
    k_test = named_tests.k_test
    jk_test = named_tests.jk_test
    clr_test = named_tests.clr_test
    clc_test = named_tests.clc_test
    pi_test = process_tests.pi_test
    mmru_test = process_tests.mmru_test
    cqlr_test = process_tests.cqlr_test
    pqlr_test = process_tests.pqlr_test
    ecs_test = process_tests.ecs_test
    conditional_test = process_tests.conditional_test
    wap_test = invariant_tests.wap_test
    pois_test = invariant_tests.pois_test
    nonsimilar_test = invariant_tests.nonsimilar_test
    pstar_test = invariant_tests.pstar_test
    jackknife_ar_test = jackknife_tests.jackknife_ar_test
    jackknife_lm_test = jackknife_tests.jackknife_lm_test
    tf_test = named_tests.tf_test
    j_test = specification.j_test
    plot_conf_sets = plotting.plot_conf_sets
    plot_pvalues = plotting.plot_pvalues
    summary = summarizing.summary
    derived = deriving.derived

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._model

    @property
    def cov_type(self) -> str | None:
        """The kind of covariance, or None for a model that has no rows."""
        return self._rows.cov.kind if self._rows else None

    @property
    def maxlags(self) -> int | None:
        """The HAC bandwidth, or None."""
        return self._rows.cov.maxlags if self._rows else None

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters, the smaller one if two-way, or None."""
        return self._rows.clusters if self._rows else None

    @property
    def n_dropped(self) -> dict[str, int]:
        """The number of rows left out, by cause."""
        return dict(self._rows.dropped) if self._rows else {}

    @property
    def small_sample(self) -> bool:
        """Whether the robust tests and sets are calibrated; see :doc:`/small_samples`."""
        return self._small_sample

    @property
    def effective_size(self) -> float | None:
        r"""The effective number of clusters, periods or rows, or None without any.

        It is :math:`k (k + 2) / \sum h^2 - 2`, where h is each one's leverage in the
        covariance of the moments at the estimate. Unequal sizes, outliers and serial
        correlation all lower it.
        """
        return self._size[0] if self._size else None

    @property
    def default_test(self) -> str:
        """The test that ``test=None`` stands for.

        It is AR when the model is just identified or has an EWC covariance,
        CLR for homoskedastic IV, PI for
        other linear models with one endogenous regressor, and otherwise CQLR. After a
        jackknife fit it is ``jackknife_lm``.

        With ``nuisance="refined"``, a test of some of the parameters is by default CLR. Refined CLR
        also takes the place of CQLR if there are more than five parameters, or some have no bounds,
        or the search was local.
        """
        return self._questions.fit.default_test

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} for {_checks.listed(self._tested)}; see summary()>"
        )

    # What a model's results provide.

    @property
    @abstractmethod
    def _process(self) -> MomentProcess:
        """The model's moment process."""

    @property
    def _tested(self) -> list[str]:
        """The names of the process's parameters."""
        return self._names

    @property
    def _bounds(self) -> Array:
        """The bounds of all the parameters."""
        return np.tile([-np.inf, np.inf], (len(self._names), 1))

    def _space(self, params: list[str]) -> tuple[MomentProcess, list[str]]:
        """Return a process that has these parameters, and the names of all it has."""
        return self._process, self._tested

    def _calibrated_space(self, params: list[str]) -> tuple[MomentProcess, list[str]]:
        """Return the same with a calibration."""
        return self._calibrated, self._space(params)[1]

    @cached_property
    def _calibrated(self) -> MomentProcess:
        raise UnavailableError(NO_ROWS)

    def _calibrate(self: Fitted, small_sample: Any) -> Fitted:
        """Take the user's option. A model that cannot be calibrated says so at once."""
        self._small_sample = _checks.flag("small_sample", small_sample)
        vars(self).pop("_questions", None)
        if self._small_sample:
            self._calibrated_space(self._tested)
        return self

    @cached_property
    def _twin(self) -> "Results":
        """The same fit, calibrated."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin._calibrate(True)

    @cached_property
    def _size(self) -> Size | None:
        with contextlib.suppress(UnavailableError, MemoryLimitError):
            return size_of(self._sized(), self.params[self._tested].to_numpy())
        return None

    def _sized(self) -> MomentProcess:
        """Return a process whose calibration knows the effective size."""
        return self._calibrated_space(self._tested)[0]

    @abstractmethod
    def _j_statistic(self) -> tuple[str, float, int, list[str]]:
        """Return the J statistic's name, value and degrees of freedom, and any cautions."""

    @abstractmethod
    def _facts(self) -> list[tuple[str, str]]:
        """Return the labelled facts at the head of the summary."""

    @property
    def _troubles(self) -> list[str]:
        """The model's own cautions, which ``fit`` warns of and every table repeats."""
        return self._error_cautions()

    def _doubts(self) -> list[str]:
        """Return the model's further cautions, for tables only."""
        return []

    def _named_instruments(self) -> Names:
        """Return the instruments as a table lists them."""
        return Names(self._moment_names())

    def _moment_names(self) -> list[str]:
        """Return the names of the instruments, or of the moments."""
        first = getattr(self, "first_stage", None)
        return list(
            first._instruments if first else getattr(self._model, "_labels", [])
        )

    @property
    def _jackknife_source(self) -> JackknifeSource | None:
        """The jackknife statistics, in linear IV with its rows."""
        return None

    @property
    def _t_ratio(self) -> TRatio | None:
        """What the tF test needs, in such a model."""
        return None

    def _tables(self) -> list[Table]:
        """Return the model's own tables for the summary."""
        return []

    def _notes(self) -> list[str]:
        """Return the model's own notes for the summary, other than cautions."""
        return []

    def _why_unbounded(self, alpha: float) -> str:
        """Return the cause of an unbounded set."""
        return WEAK

    def _why_long(self, sets: list[Any]) -> list[str]:
        """Return any cause of long sets for one parameter that another option would remove."""
        return []

    @property
    def _budget(self) -> float:
        """The work that a default table may spend on searches."""
        return BUDGET

    def _has_others(self, names: list[str]) -> bool:
        """Tell whether a set for one of these leaves other parameters to be dealt with."""
        return len({*self._tested, *names}) > 1

    def _afresh(self: Fitted) -> Fitted:
        """Return the fit without any caches whose making a budget would count."""
        return self

    # What is built from those.

    @cached_property
    def _questions(self) -> Questions:
        fit = Sources(
            names=self._names,
            tested=self._tested,
            estimates=self._params,
            bounds=self._bounds,
            cov=self._cov,
            df=self._df_t,
            cosines=self._cosines,
            space=self._calibrated_space if self._small_sample else self._space,
            moments=self._moment_names,
            sign_flips=self._sign_flips,
            jackknife=self._jackknife_source,
            t_ratio=self._t_ratio,
        )
        return Questions(fit)

    def _warnings(self) -> list[str]:
        """Return what ``fit`` warns of."""
        rows = self._rows.warnings(self._small_sample) if self._rows else []
        return [*rows, *self._troubles, *self._context]

    def _warned(self: Fitted) -> Fitted:
        for message in self._warnings():
            warn(message, CovarianceWarning)
        return self

    def _cautions(self) -> list[str]:
        """Return what every table of this fit says, besides the caution on its size."""
        rows = self._rows.cautions() if self._rows else []
        return [*rows, *self._troubles, *self._doubts(), *self._context]

    def _cautions_on(self, test: str | None, params: list[str]) -> tuple[str, ...]:
        """Return the fit's cautions that concern a test, a set or a region."""
        if str(test).lower() in FROM_ESTIMATES:
            return (*self._context, *self._error_cautions(params))
        return self._context

    def _with_cautions(self, found: Any, test: str | None, params: list[str]) -> Any:
        notes = self._cautions_on(test, params)
        return replace(found, notes=(*found.notes, *notes)) if notes else found

    def _j_fact(self) -> list[tuple[str, str]]:
        """Return the summary's line on the J test, if there is one."""
        with contextlib.suppress(UnavailableError):
            j = specification.overidentification(self, 0.05)
            told = f"df {j.details['df']}, p {text.pvalue(j.pvalue)}"
            return [(j.name, f"{text.number(j.statistic)} ({told})")]
        return []

    def _size_cautions(self) -> list[str]:
        return self._size.cautions(self._small_sample) if self._size else []

    def _size_facts(self) -> list[tuple[str, str]]:
        if not self._small_sample:
            return []
        return [("Tests", f"calibrated ({self._size})" if self._size else "calibrated")]

    def _sets(self, chosen: Chosen, params: list[str], alpha: float) -> list[Any]:
        return [
            self.conf_set(n, params, alpha=alpha, **own) for n, own in chosen.items()
        ]
