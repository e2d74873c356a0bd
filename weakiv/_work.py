"""Running batches of work: in parallel if asked, with a progress bar if slow."""

import contextlib
import contextvars
import functools
import math
import numbers
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

from weakiv import _checks

T = TypeVar("T")
P = ParamSpec("P")

_DELAY = 2.0  # seconds before a bar appears


class _Progress:
    """The bar of one call, which every stage and every call inside it shares.

    A search does not know how much is left. So the bar counts steps, and shows a share only
    in a stage that is known to be the last.
    """

    def __init__(self, shown: bool) -> None:
        self.shown, self.start, self.done = shown, time.monotonic(), 0
        self.total: int | None = None
        self.bar: Any = None

    def advance(self, steps: int) -> None:
        self.done += steps
        if self.bar is None and self.shown and time.monotonic() - self.start > _DELAY:
            from tqdm.auto import tqdm

            # disable=None keeps the bar out of logs and pipes.
            hide = False if "ipykernel" in sys.modules else None
            self.bar = tqdm(
                desc="weakiv",
                unit=" steps",
                leave=False,
                disable=hide,
                initial=self.done,
                miniters=0,
            )
        if self.bar is not None:
            self.bar.total = self.total
            self.bar.update(self.done - self.bar.n)


class _Work:
    """One call's choice of workers."""

    def __init__(self, n_jobs: int | None) -> None:
        self.n_jobs = n_jobs

    def results(
        self, function: Callable[[Any], T], parts: Sequence[Any]
    ) -> Iterable[T]:
        # Without n_jobs, only a joblib context can ask for workers.
        if len(parts) > 1 and (self.n_jobs not in (None, 1) or "joblib" in sys.modules):
            import joblib

            try:
                pool = joblib.Parallel(self.n_jobs, return_as="generator")
            except ValueError:
                # The multiprocessing back end cannot stream, nor pickle a closure.
                pool = joblib.Parallel(self.n_jobs)
                function = joblib.wrap_non_picklable_objects(
                    function, keep_wrapper=False
                )
            with pool:
                if joblib.effective_n_jobs(pool.n_jobs) > 1:
                    work = (joblib.delayed(_unseen)(function, x) for x in parts)
                    for result, done in pool(work):
                        count_points(done.points)
                        charge(done.work)
                        yield result
                    return
        yield from map(function, parts)


_CURRENT: contextvars.ContextVar[_Work | None] = contextvars.ContextVar(
    "work", default=None
)


_PROGRESS: contextvars.ContextVar[_Progress | None] = contextvars.ContextVar(
    "progress", default=None
)


class OverBudgetError(Exception):
    """The work has passed its budget."""


@dataclass
class Tally:
    """The points at which a model was evaluated, and all the work that was charged."""

    budget: float = math.inf
    points: int = 0
    work: float = 0.0


_TALLY: contextvars.ContextVar[Tally | None] = contextvars.ContextVar(
    "tally", default=None
)


def _unseen(function: Callable[[Any], T], part: Any) -> tuple[T, Tally]:
    """Do one part in a worker, which shows no bar of its own, and count its work."""
    with _one_bar(False), tally() as done:
        return function(part), done


@contextlib.contextmanager
def tally(budget: float = math.inf) -> Iterator[Tally]:
    """Count what is done inside, by any worker, and stop it once it passes a budget."""
    done = Tally(budget)
    token = _TALLY.set(done)
    try:
        yield done
    finally:
        _TALLY.reset(token)


def count_points(number: int) -> None:
    """Note that a model was evaluated at so many points."""
    if done := _TALLY.get():
        done.points += number


def charge(work: float) -> None:
    """Note some work, in floats handled: a count that is the same on every machine."""
    if done := _TALLY.get():
        done.work += int(work)
        if done.work > done.budget:
            raise OverBudgetError


@contextlib.contextmanager
def working(n_jobs: int | None, progress: bool) -> Iterator[None]:
    """Apply a user's ``n_jobs`` and ``progress`` to every ``run`` inside."""
    if n_jobs is not None and not (isinstance(n_jobs, numbers.Integral) and n_jobs):
        raise ValueError(
            f"n_jobs must be a number of workers, or -1 for one per core, not {n_jobs!r}."
        )
    token = _CURRENT.set(_Work(n_jobs))
    try:
        with _one_bar(_checks.flag("progress", progress)):
            yield
    finally:
        _CURRENT.reset(token)


@contextlib.contextmanager
def _one_bar(shown: bool) -> Iterator[None]:
    own = _Progress(shown)
    token = _PROGRESS.set(_PROGRESS.get() or own)
    try:
        yield
    finally:
        _PROGRESS.reset(token)
        if own.bar is not None:
            own.bar.close()


def shows_progress(function: Callable[P, T]) -> Callable[P, T]:
    """Give a public function one bar for all that it does, unless it gets progress=False."""

    @functools.wraps(function)
    def shown(*args: P.args, **kwargs: P.kwargs) -> T:
        with _one_bar(bool(kwargs.get("progress", True))):
            return function(*args, **kwargs)

    return shown


def tick() -> None:
    """Note a step of work, from any depth."""
    progress = _PROGRESS.get()
    if progress is not None:
        progress.advance(progress.total is None)


def run(
    function: Callable[[Any], T], parts: Sequence[Any], *, last: bool = False
) -> list[T]:
    """Apply a function to each part. The answers do not depend on the workers.

    ``last`` says that the user's call ends with these parts.
    """
    work, progress = _CURRENT.get(), _PROGRESS.get()
    counted = progress if last and progress and progress.total is None else None
    if counted:
        counted.done, counted.total = 0, len(parts)
    token = _CURRENT.set(None)  # the batches of a batch stay with its worker
    try:
        out = []
        for result in work.results(function, parts) if work else map(function, parts):
            out.append(result)
            if counted:
                counted.advance(1)
            else:
                tick()
        return out
    finally:
        _CURRENT.reset(token)
