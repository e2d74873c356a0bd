r"""The refined projection test, after Chaudhuri and Zivot (2011) and D. Andrews (2017).

.. math:: p(\theta_1) = \alpha_1 + \sup \{p_2(\theta_1, \theta_2) :
          S(\theta_1, \theta_2) \le \chi^2_k(1 - \alpha_1)\},

where :math:`p_2` is a test's p-value once the derivatives in :math:`\theta_2` are projected off.
If no :math:`\theta_2` passes the first step, p is the tail of the least S. At the true
:math:`\theta_2` each step has its level, so the test is valid however weak :math:`\theta_2` is.
When it is strong, :math:`p_2` hardly depends on it, and little is lost.

The supremum is sought from the restricted minima of S and from a survey, as points (N, C, p).
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from weakiv._cache import cached_property, per_object
from weakiv._exceptions import UnavailableError
from weakiv._inference.at_null.ar import AR
from weakiv._inference.at_null.clc import CLC
from weakiv._inference.at_null.clr import CLR
from weakiv._inference.base import Outcome, Test
from weakiv._inference.subvector.projection import Subvector, concentrated
from weakiv._inference.subvector.second_step import SecondStep, pvalues_of, z_of
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._search.climb import Climb, Judged
from weakiv._search.concentrated import Concentrated
from weakiv._search.level import survey_grid
from weakiv._search.ridge import FEW_OTHERS, opposite, ridge
from weakiv._search.survey import Survey, around, survey
from weakiv._typing import Array
from weakiv._work import charge, tally

FIRST_SHARE = 0.1  # of alpha: the first step's level by default
_CLEARLY_ACCEPTED = 2  # times alpha: a p-value at which a screen stops searching
# A screen gives up on a climb that cannot come within this of the level, on the normal scale. For
# a test that another only guides, it is the second.
_SHORT_OF, _FAR_SHORT_OF = 0.3, 1.7
# Gains on that scale for which no step is taken: usually, and for a set or a costly model.
_SLIGHT_GAIN, _COARSE_GAIN = 2e-5, 3e-4
_END_ERROR = 1e-3  # standard errors
# The searches from a survey's points at each null: down S, and up the p-value.
_DESCENTS, _SUMMITS = 2, 3
_FROM_RIDGE = 4  # points that are moved to each null
# A descent goes on after so many steps only if S is within the second multiple of the level.
_TRIAL_STEPS, _PROMISING = 5, 4
# A p-value whose z spans less than this over a null's points is nearly linear. It has one peak,
# which is no higher than that again above them.
_FLAT_SPAN = 0.6
_SAME_POINT = 0.5  # standard errors
_EVERYWHERE = np.linspace(-np.pi / 2, np.pi / 2, 41)  # in coordinates
_GUIDES_WEIGHT = 0.3  # on J, where there are too few clusters for CLR to guide


@per_object
def _ridges(view: Concentrated) -> dict[Any, tuple[Survey, float]]:
    return {}


@dataclass(frozen=True, kw_only=True)
class Refined(Subvector):
    """``joint`` is the second step's test, at what the first leaves of the level."""

    label = "Refined"
    first_alpha: float
    # The same test, or if that needs the whole process a cheap relative that says where to look.
    guide: Test
    # The view that the second step tests, if the nulls fix only some of its parameters.
    tested: Concentrated | None = field(default=None, repr=False)

    @classmethod
    def of(
        cls, second: Test, view: Concentrated, alpha: float, first_alpha: float
    ) -> "Refined":
        """Return the refined form of a test, whose level is the second step's."""
        view.parent.require(f"The {second.label} test")
        if view.calibration:
            view.calibration.require(second.alpha)
        best = survey(view.parent, 0, sound=True).theta[0]
        example = SecondStep(view, view.chart.rough).slice_at(best).process
        guide = second = second.on(example)
        if not second.at_null:
            try:
                guide = CLR(alpha=second.alpha).on(example)
            except UnavailableError:
                guide = CLC(alpha=second.alpha, weight=_GUIDES_WEIGHT)
        return cls(alpha=alpha, joint=second, first_alpha=first_alpha, guide=guide)

    @property
    def tolerance(self) -> float:
        """How closely to solve for the ends of a set, in standard errors."""
        return _END_ERROR

    def for_part(self, view: Concentrated) -> Test:
        """Return the test whose set for one of the view's parameters is the region's shadow."""
        return replace(self, tested=view)

    def powerless(self, process: MomentProcess) -> str:
        """Say why the second step could reject no null, or return nothing."""
        return self.joint.powerless(process)

    def grid(self, process: MomentProcess) -> Array:
        """Return where the survey has points, and above all accepted ones."""
        view = concentrated(process)
        if view.q > FEW_OTHERS and self._accepts_all(view):
            self._uninformative.add(view)
            return _EVERYWHERE
        found = self._ridge(view)  # whose points are ranked by -z
        is_accepted = self.first_alpha + pvalues_of(-found.s) >= self.alpha
        return survey_grid(view, self._survey(view), found.theta[is_accepted])

    def pvalues(self, nulls: Nulls) -> Array:
        """Return the p-value at each null."""
        return self._searched(concentrated(nulls.process), nulls.theta, False)[0]

    def screened(self, nulls: Nulls) -> Array:
        """Stop searching at a null once the verdict is clear."""
        view, theta = concentrated(nulls.process), nulls.theta
        pvalues, is_near = np.zeros(len(theta)), np.ones(len(theta), dtype=bool)
        if view in self._uninformative:
            pvalues = self._from_minima(view, theta)
            is_near = ~(pvalues >= self.alpha)
        elif not (view.is_scanned or view.is_local):
            is_near = view.are_near(theta, survey(view.parent, 0, sound=True))
            if not is_near.all():
                is_near[~is_near] = view.are_near(theta[~is_near], self._survey(view))
        if is_near.any():
            pvalues[is_near] = self._searched(view, theta[is_near], True)[0]
        return pvalues

    def outcome(self, null: Nulls) -> Outcome:
        """Return the second step at the least favourable point, or the first if it keeps none."""
        view = concentrated(null.process)
        pvalues, points = self._searched(view, null.theta, False)
        pvalue, point = pvalues.item(), points[0]
        if pvalue >= self.first_alpha:
            found = self._step(view, view.chart).outcome(self.joint, point)
        else:
            found = self._first.outcome(view.parent.at(points).tested)
            note = "The first step rejects: S is too large at all values of the other parameters."
            found = replace(found, notes=(note,))
        details = {"first_alpha": self.first_alpha, "nuisance": point[view.others]}
        return replace(found, pvalue=pvalue, details=found.details | details)

    def thin_acceptances(self, view: Concentrated, theta: Array | None) -> Array:
        """Return the thin points that both steps would accept: at one null, or in the survey."""
        points = self._survey(view).thin
        if theta is not None and len(points):
            points = view.candidates(theta)[0][0]
            points = points[~np.isnan(points[:, 0])]
            points = points[self._are_thin(view, points)]
        judged = self._step(view).judged(self.guide, points, view)
        return points[self._combined(judged, view) >= self.alpha]

    @property
    def _first(self) -> AR:
        return AR(alpha=self.first_alpha)

    def _level(self, view: Concentrated) -> float:
        return self._first.bound(view.parent)

    def _survey(self, view: Concentrated) -> Survey:
        return survey(view.parent, self._level(view), sound=True)

    @cached_property
    def _paid_for(self) -> set[MomentProcess]:
        return set()

    @cached_property
    def _uninformative(self) -> set[MomentProcess]:
        return set()

    def _accepts_all(self, view: Concentrated) -> bool:
        """Tell whether every null of an even grid is accepted, so that no survey is needed.

        With many moments the first step can keep a region far too large to survey.
        """
        return self.joint.at_null and all(
            (self._from_minima(view, view.values(x)) >= self.alpha).all()
            for x in np.split(np.roll(_EVERYWHERE, 1), [1, 2])
        )

    def _from_minima(self, view: Concentrated, theta: Array) -> Array:
        """Return lower bounds on the p-values, by climbs from the restricted minima alone."""
        enough = min(_CLEARLY_ACCEPTED * self.alpha, 1)
        starts = view.starts(theta, survey(view.parent, 0, sound=True))
        points = self._judge(view)(self._descended(view, starts, True))
        points = self._top(view, points, _SUMMITS)
        is_short = self._combined(points, view).max(axis=1, keepdims=True) < enough
        is_short = is_short & (points.s <= self._level(view)) & (not view.stepped)
        climbers = points[is_short]
        self._climb(view, enough, False).run(climbers)
        points[is_short] = climbers
        return np.minimum(self._combined(points, view).max(axis=1), enough)

    def _ridge(self, view: Concentrated) -> Survey:
        """Return the ridge. Each question pays once, so no budget depends on an earlier one."""
        known, level = _ridges(view), self._level(view)
        key = repr(self.guide), level, self.tested
        if key not in known:
            with tally() as done:
                found = ridge(self._climb(view, 1, False), self._survey(view))
            known[key] = found, done.work
        if view not in self._paid_for:
            self._paid_for.add(view)
            charge(known[key][1])
        return known[key][0]

    def _step(
        self, view: Concentrated, chart: MomentProcess | None = None
    ) -> SecondStep:
        tested = self.tested or view
        return SecondStep(tested, chart or tested.chart.rough)

    def _judge(self, view: Concentrated) -> Callable[[Array], Judged]:
        """Return the function that gives both steps' figures, under which no thin point counts."""
        step, level = self._step(view), self._level(view)

        def judge(full: Array) -> Judged:
            found = step.judged(self.guide, full, view)
            is_inside = found.s <= level
            are_thin = self._are_thin(view, full[is_inside])
            found.s[is_inside] = np.where(are_thin, np.inf, found.s[is_inside])
            return found

        return judge

    def _are_thin(self, view: Concentrated, points: Array) -> Array:
        """Mark the points that do not count. Most nulls have none, and need no survey for this."""
        marked = view.parent.are_thin(points, nearly=True)
        if marked.any():
            marked[marked] = self._survey(view).are_thin(view.parent, points[marked])
        return marked

    def _combined(self, points: Judged, view: Concentrated) -> Array:
        """Return the p-value that each point alone would give."""
        second = np.minimum(self.first_alpha + pvalues_of(points.z), 1)
        first = self._first.tail(points.s, view.parent)
        return np.where(points.s <= self._level(view), second, first)

    def _searched(
        self, view: Concentrated, theta: Array, screen: bool
    ) -> tuple[Array, Array]:
        """Return the p-values, and the parent's points that give them."""
        enough = min(_CLEARLY_ACCEPTED * self.alpha, 1) if screen else 1
        starts = view.starts(theta, survey(view.parent, 0, sound=True))
        minima = self._judge(view)(self._descended(view, starts, screen))
        pvalues, points = np.zeros(len(theta)), starts[:, 0].copy()
        # One point is enough to accept, so most nulls in a set need no survey.
        if screen:
            pvalues, points = self._verdicts(
                view, self._top(view, minima, 1), enough, screen
            )
        rows = np.flatnonzero(~(pvalues >= enough))
        if rows.size:
            summits = self._summits(view, theta[rows], minima[rows], enough, screen)
            found, at = self._verdicts(view, summits, enough, screen)
            # Climbs stop anywhere past this, and a set's search would look into each false dip.
            found = np.minimum(found, enough)
            is_better = ~(found < pvalues[rows])
            pvalues[rows[is_better]], points[rows[is_better]] = (
                found[is_better],
                at[is_better],
            )
        return pvalues, points

    def _descended(self, view: Concentrated, starts: Array, screen: bool) -> Array:
        if view.stepped:
            return starts
        limits = {"tolerance": _SLIGHT_GAIN if screen else 1e-9}
        if not screen:
            return view.descended(starts, **limits)[0]
        found, s = view.descended(starts, iterations=_TRIAL_STEPS, **limits)
        level = self._level(view)
        is_open = (s > level) & (s < _PROMISING * level)
        found[is_open] = view.descended(found[is_open], iterations=30, **limits)[0]
        return found

    def _climb(self, view: Concentrated, enough: float, screen: bool) -> Climb:
        # A local search has one climber, which may start where z is nearly level.
        may_give_up = screen and not view.is_local
        return Climb(
            view,
            self._judge(view),
            partial(self._step(view).heights, self.guide),
            self._level(view),
            z_of(enough - self.first_alpha).item() if self.joint.at_null else 0.0,
            _COARSE_GAIN if screen or view.parent.is_costly else _SLIGHT_GAIN,
            z_of(self.joint.alpha).item() if may_give_up else None,
            self._short_of,
        )

    def _summits(
        self,
        view: Concentrated,
        theta: Array,
        minima: Judged,
        enough: float,
        screen: bool,
    ) -> Judged:
        """Return each null's best few points, once they have climbed as far as they can."""
        judge, level, pool = self._judge(view), self._level(view), minima
        decisive = z_of(self.joint.alpha).item()
        climb = self._climb(view, enough, screen)
        if not view.is_local:
            starts = view.spread(theta, self._survey(view))
            s = view.s_of(starts)
            lowest = np.take_along_axis(starts, np.argsort(s)[:, :_DESCENTS, None], 1)
            if not view.calibration:
                starts[s > level] = np.nan
            points = np.hstack([self._descended(view, lowest, screen), starts])
            pool = Judged.beside(minima, judge(points))
            if (view.q > 1 or not view.is_scanned) and len(self._ridge(view).theta):
                count = _FROM_RIDGE * view.thoroughness
                starts = view.starts(theta, self._ridge(view), count)
                pool = Judged.beside(pool, climb.within_level(starts))
        elif view.chart is not view.parent:
            # A function's level set may bend, or end at a bound.
            near = around(view.parent, level)
            starts = view.starts(theta, near, len(near.theta))
            pool = Judged.beside(minima, climb.within_level(starts))
        summits = self._top(view, pool, _SUMMITS)
        if not view.stepped:
            is_inside = summits.s <= level
            if not view.is_local and (view.q > FEW_OTHERS or not view.is_scanned):
                heights = np.ma.masked_array(pool.z, pool.s > level)
                is_flat = (np.ma.ptp(heights, axis=1) < _FLAT_SPAN).filled(False)
                is_flat &= heights.count(axis=1) > _SUMMITS
                is_inside[is_flat, 1:] = False
                needed = decisive - self._short_of if screen else -np.inf
                is_inside[is_flat, 0] &= summits.z[is_flat, 0] + _FLAT_SPAN > needed
            climbers = summits[is_inside]
            climb.run(climbers)
            summits[is_inside] = climbers
            if view.is_local and (view.q > FEW_OTHERS or view.chart is not view.parent):
                needed = decisive - self._short_of if screen else -np.inf
                summits = Judged.beside(
                    summits, opposite(climb, theta, summits, needed)
                )
        if self.joint.at_null:
            return self._top(view, summits, 1)
        # The guide's peak need not be the test's, so the restricted minimum is tried too.
        least = pool[np.arange(len(theta))[:, None], pool.s.argmin(axis=1)[:, None]]
        return self._top(view, Judged.beside(summits, least), _SUMMITS + 1)

    @property
    def _short_of(self) -> float:
        return _SHORT_OF if self.joint.at_null else _FAR_SHORT_OF

    def _top(self, view: Concentrated, pool: Judged, count: int) -> Judged:
        """Return each null's best points that lie apart. Any that lack have an infinite S."""
        rows, picks = np.arange(len(pool.s)), []
        # The second term ranks the points whose p-values are all 0.
        merit = self._combined(pool, view) - 1e-300 * np.minimum(pool.s, 1e9)
        for _ in range(min(count, pool.s.shape[1])):
            best = pool[rows[:, None], merit.argmax(axis=1)[:, None]]
            best.s[np.isinf(merit.max(axis=1))] = np.inf
            picks.append(best)
            # Points are told apart by their moments, whose unit is a standard error.
            g, own = pool.expansion[:, :, 0], best.expansion[:, :, 0]
            merit[np.linalg.norm(g - own, axis=2) < _SAME_POINT] = -np.inf
        return Judged.beside(*picks)

    def _verdicts(
        self, view: Concentrated, points: Judged, enough: float, screen: bool
    ) -> tuple[Array, Array]:
        """Return the largest p-value among each null's points, and its point."""
        pvalues, is_inside = self._combined(points, view), points.s <= self._level(view)
        if screen:
            # A p-value that jumped at the edge of the first step would slow the search for an end.
            rescaled = pvalues * self.alpha / self.first_alpha
            second = self.first_alpha + pvalues_of(points.z)
            pvalues = np.where(is_inside, pvalues, np.minimum(rescaled, second))
        if not (screen and self.joint.at_null):
            step = self._step(view, (self.tested or view).chart)
            if screen:
                is_inside &= points.z > z_of(self.joint.alpha) - self._short_of
            pvalues[is_inside] = 0
            for j, column in enumerate(is_inside.T):
                rows = np.flatnonzero(column & (pvalues.max(axis=1) < enough))
                if rows.size:
                    own = list(step.pvalues(self.joint, points.theta[rows, j], screen))
                    pvalues[rows, j] = np.minimum(self.first_alpha + np.array(own), 1)
        best = np.arange(len(pvalues)), np.nan_to_num(pvalues).argmax(axis=1)
        # A null has no verdict if the moments are defined at none of its points.
        is_undefined = np.isinf(points.z).all(axis=1)
        return np.where(is_undefined, np.nan, pvalues[best]), points.theta[best]
