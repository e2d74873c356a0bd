"""A linear model's dense and sparse designs, each built when it is first needed.

Most models are read into a dense design at once. One with many dummy instruments keeps its
terms, from which either a dense or a sparse design can be made.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from patsy import Treatment

from weakiv._cache import cached_property
from weakiv._data.columns import compact, cross, is_within
from weakiv._data.frame import Frame
from weakiv._data.values import Slopes, Values
from weakiv._design.absorb import FLAT_SLOPE, Dummies, dummies_of
from weakiv._design.collinearity import ExogenousError, warn_of_dropped
from weakiv._design.linear import LinearDesign
from weakiv._design.sparse import SparseDesign, block_of, noise_of
from weakiv._design.sparse_hat import Block, SparseHat
from weakiv._design.triangle import Span, single_precision, triangle
from weakiv._exceptions import CollinearityWarning, DataWarning, warn
from weakiv._formula.coding import Column, code, fill
from weakiv._formula.effects import slopes_of
from weakiv._formula.functions import Indicators
from weakiv._formula.parsing import Term
from weakiv._formula.sample import Evaluated
from weakiv._typing import Array

_MANY = 100  # dummy instruments, from which a design may stay sparse
# The work of a dense design is its rows times its squared columns. Up to the first it is made
# at once, and up to the second for any k-class fit. From the third it takes a minute or so.
_AT_ONCE, _AFFORDABLE, _SLOW = 1e9, 1e10, 3e11
_SPANNED_TERM = 1e-9  # of a column's length: what rounding may leave if others span it
_SINGLE = 2e-7  # the rounding of a variable that was stored as 32-bit floats


class Designs:
    """The designs of a model whose dense design was built at once."""

    is_large = False  # whether to do without the dense design where that is possible

    def __init__(self, dense: LinearDesign) -> None:
        vars(self)["dense"], sample = dense, dense.sample
        self.frame: Frame = sample.frame
        self.counts, self.dropped = sample.counts, sample.dropped
        self.effects, self.weights = sample.effects, sample.weights
        self.outputs, self.absorbed_terms = dense.names[dense.xy], sample.absorbed_terms
        terms = (":".join(x.term) or x.name for x in sample.columns["instruments"])
        self.terms_of_instruments = list(dict.fromkeys(terms))

    @property
    def weighting(self) -> str:
        """The words that follow an estimator's name."""
        if self.counts is not None:
            return ", frequency-weighted"
        return "" if self.weights is None else ", weighted"

    def controls(self) -> list[Column]:
        """Return the controls' columns."""
        kept = self.dense.kept[self.dense.w]
        return [self.dense.sample.columns["controls"][j] for j in kept]

    @cached_property
    def dense(self) -> LinearDesign:
        """The design with a column for each control and instrument."""
        raise AssertionError("It is given, or made from terms.")

    @cached_property
    def sparse(self) -> SparseDesign:
        """The design in which dummies are sparse."""
        return SparseDesign.of(self.dense)

    @property
    def for_k_class(self) -> LinearDesign:
        """The cheapest design that gives k-class estimates and homoskedastic tests."""
        return self.dense

    def warn_of_sparse(self) -> None:
        """Do nothing, as the dense design has warned of any columns that it dropped."""


class DesignsOfTerms(Designs):
    """The designs of a model with many dummy instruments, which keeps its evaluated terms."""

    def __init__(self, terms: Evaluated) -> None:
        self.terms, self.frame = terms, terms.frame
        self.counts, self.dropped = terms.chosen.counts, terms.chosen.dropped
        self.effects = {name: compact(x.codes)[0] for name, x in terms.effects.items()}
        self.weights = terms.chosen.weights
        self.absorbed_terms = [term for x in terms.effects.values() for term in x.terms]
        self.terms_of_instruments = [
            ":".join(term) for term in terms.blocks["instruments"]
        ]
        self.is_large = _work(terms) > _AFFORDABLE
        blocks = {role: terms.blocks[role] for role in ("endogenous", "outcome")}
        coded = code({"controls": [], **blocks}, terms.values, len(self.frame))
        self._outputs = coded["endogenous"] + coded["outcome"]
        self.outputs = [column.name for column in self._outputs]

    def controls(self) -> list[Column]:
        """Return the controls' columns, without their values."""
        coded = code({"controls": self.terms.blocks["controls"]}, self.terms.values, 1)
        return coded["controls"]

    @cached_property
    def dense(self) -> LinearDesign:
        """The design with a column for each control and instrument."""
        sample = self.terms.sample()
        if _work(self.terms) > _SLOW:
            warn(
                f"This needs a column for each of {len(sample.columns['instruments']):,} "
                "instruments, and may take minutes. The k-class estimators, the homoskedastic "
                "tests and the jackknife do not.",
                DataWarning,
            )
        return LinearDesign(sample)

    @cached_property
    def sparse(self) -> SparseDesign:
        """The design in which dummies are sparse."""
        blocks, root = self.terms.blocks, self._root_weights
        return SparseDesign(
            self._block(blocks["controls"]),
            self._block(blocks["controls"] + blocks["instruments"]),
            self._fill(self._outputs) * root[:, None],
            self.outputs,
            np.arange(len(root)),
            root,
        )

    @cached_property
    def for_k_class(self) -> LinearDesign:
        """If the model is large, the design whose instruments are the fitted [X, y]."""
        if not self.is_large or self.sparse.k < _MANY:
            return self.dense
        design = self.sparse
        fitted = design.on_controls.rest(design.outputs) - design.on_all.rest(
            design.outputs
        )
        basis = np.linalg.qr(fitted)[0] / design.root_weights[:, None]
        name = "the fitted values"
        found = LinearDesign(
            replace(
                self.terms,
                blocks={**self.terms.blocks, "instruments": [(name,)]},
                values={**self.terms.values, name: Values.numeric(basis)},
            ).sample(),
            quiet=True,
        )
        counted = found.absorber is None or found.absorber.exact
        if counted and found.q + found.absorbed != design.on_controls.rank:
            return self.dense  # the two disagree on controls that are all but collinear
        found.idle = design.k - found.k
        lost = {"controls": found.dropped, "instruments": self._idle_instruments}
        warn_of_dropped(lost, bool(self.effects))
        found.dropped = lost["controls"] + lost["instruments"]
        return found

    def warn_of_sparse(self) -> None:
        """Warn of the instruments that the sparse design drops, unless the dense one has."""
        if not vars(self).keys() & {"dense", "for_k_class"}:
            warn_of_dropped({"instruments": self._idle_instruments}, bool(self.effects))

    @cached_property
    def _idle_instruments(self) -> list[str]:
        """The instruments that add nothing: numeric columns, and whole terms of dummies."""
        blocks, root = self.terms.blocks, self._root_weights
        dummies = [term for term in blocks["instruments"] if self._categories(term)]
        lost = [
            ":".join(term)
            for i, term in enumerate(dummies)
            if self._is_spanned(term, dummies[:i])
        ]
        plain = [term for term in blocks["instruments"] if term not in dummies]
        if not plain:
            return lost
        columns = code({"controls": plain}, self.terms.values, 1)["controls"]
        matrix = self._fill(columns) * root[:, None]
        rest = SparseHat(self._block(blocks["controls"] + dummies)).rest(matrix)
        span = Span(triangle(rest), noise_of(matrix, root))
        return lost + [x.name for j, x in enumerate(columns) if not span.add(j)]

    def _is_spanned(self, term: Term, earlier: list[Term]) -> bool:
        """Tell whether the controls span a term of dummies, or a finer term before it does."""
        values, rng = self.terms.values, np.random.default_rng(0)
        cells = {
            x: functools.reduce(
                cross, [values[name].data for name in self._categories(x)]
            )
            for x in [term, *earlier]
        }
        finer = [x for x in earlier if len(self._categories(x)) == len(x)]
        if len(self._categories(term)) == len(term) and any(
            is_within(cells[x], cells[term]) for x in finer
        ):
            return True
        # A random mix of its columns stands for them all.
        slopes = self._fill(self._slopes(term))
        mix = np.sum(
            rng.uniform(1, 2, (cells[term].max() + 1, slopes.shape[1]))[cells[term]]
            * slopes,
            axis=1,
        )
        mix *= self._root_weights
        return bool(
            np.linalg.norm(self.sparse.on_controls.rest(mix))
            < _SPANNED_TERM * np.linalg.norm(mix)
        )

    @property
    def _root_weights(self) -> Array:
        return (
            np.ones(len(self.frame)) if self.weights is None else np.sqrt(self.weights)
        )

    def _fill(self, columns: list[Column]) -> Array:
        return fill(columns, self.terms.values, self.terms.chosen.used)

    def _block(self, terms: list[Term]) -> Block:
        """Return columns that span the same as these terms and the effects."""
        plain = [
            x
            for term in terms
            if not self._categories(term)
            for x in self._slopes(term)
        ]
        root = self._root_weights
        return block_of(self._sets(terms), self._fill(plain) * root[:, None], root)

    def _sets(self, terms: list[Term]) -> Iterator[Dummies]:
        """Yield a column for each cell of a term's categories, times each of its variables."""
        values, chosen = self.terms.values, self.terms.chosen
        cells = {
            factors: functools.reduce(cross, [values[x].data for x in factors])
            for factors in filter(None, map(self._categories, terms))
        }
        slopes = {
            factors: [
                x
                for t in terms
                if self._categories(t) == factors
                for x in self._slopes(t)
            ]
            for factors in cells
        }
        levels = [
            cells[name] for name, own in slopes.items() if not all(x.parts for x in own)
        ]
        for name, effect in self.terms.effects.items():
            own = slopes_of(effect, chosen.used) if effect.variables else None
            yield from dummies_of(name, self.effects[name], own, chosen.weights)
            if effect.intercept:
                levels.append(self.effects[name])
        # Terms on the same cells are made orthogonal within them, and centred if the cells'
        # levels are in the model. That keeps the digits of a trend in the calendar year.
        for factors, codes in cells.items():
            variables = self._fill([x for x in slopes[factors] if x.parts])
            own = Slopes(variables, any(is_within(x, codes) for x in levels))
            flat = _SINGLE if single_precision(variables).any() else FLAT_SLOPE
            yield from dummies_of(":".join(factors), codes, own, chosen.weights, flat)

    def _categories(self, term: Term) -> Term:
        return tuple(sorted(x for x in term if self.terms.values[x].levels is not None))

    def _slopes(self, term: Term) -> list[Column]:
        """Return the products of a term's variables, zero at any stated reference."""
        choices: list[Sequence[tuple[str, int | Array]]] = []
        for name in term:
            own = self.terms.values[name]
            if own.levels is None:
                choices.append([(name, j) for j in range(own.data.shape[1])])
            elif isinstance(own.contrast, Indicators) and own.contrast.references:
                kept = own.contrast.kept(own.levels, name)
                choices.append([(name, 1.0 * np.isin(range(len(own.levels)), kept))])
        return [Column(":".join(term), x) for x in itertools.product(*choices)]


def designs_of(terms: Evaluated) -> Designs:
    """Return a model's columns, without their hold on the user's table."""
    if _stays_sparse(terms):
        return DesignsOfTerms(terms.copy())
    try:
        return Designs(LinearDesign.of(terms.sample()))
    except ExogenousError as error:
        names = error.names
        warn(f"{error} Here it is moved there.", CollinearityWarning)
    return Designs(LinearDesign.of(terms.sample().with_controls(names)))


def _stays_sparse(terms: Evaluated) -> bool:
    blocks, values = terms.blocks, terms.values
    outputs = [
        values[x] for role in ("endogenous", "outcome") for t in blocks[role] for x in t
    ]
    if any(x.levels is not None for x in outputs) or _width(terms, "outcome") != 1:
        return False
    # Another contrast may span less than the cells do.
    if not all(
        isinstance(x.contrast, Treatment | Indicators | None) for x in values.values()
    ):
        return False
    dummies = [t for t in blocks["instruments"] if any(values[x].levels for x in t)]
    return _size(dummies, terms) >= _MANY and _work(terms) > _AT_ONCE


def _size(block: list[Term], terms: Evaluated) -> int:
    """Return a bound on the number of columns that some terms make."""
    sizes = {
        name: x.data.shape[1] if x.levels is None else len(x.levels)
        for name, x in terms.values.items()
    }
    return sum(math.prod(sizes[x] for x in term) for term in block)


def _width(terms: Evaluated, role: str) -> int:
    return _size(terms.blocks[role], terms)


def _work(terms: Evaluated) -> int:
    return (
        int(terms.chosen.used.sum()) * sum(_width(terms, x) for x in terms.blocks) ** 2
    )
