"""Running batches of work: in parallel if asked, with a progress bar if slow."""

import contextlib
import contextvars
import numbers
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from weakiv import _checks

T = TypeVar("T")

_DELAY = 2.0  # seconds before a bar appears


class _Work:
    """One call's choice of workers, and its progress."""

    def __init__(self, n_jobs: int | None, progress: bool) -> None:
        self.n_jobs, self.progress = n_jobs, progress
        self.start, self.done, self.total = time.monotonic(), 0, 0
        self.bar: Any = None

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
                    yield from pool(joblib.delayed(function)(part) for part in parts)
                    return
        yield from map(function, parts)

    def advance(self) -> None:
        self.done += 1
        if (
            self.bar is None
            and self.progress
            and time.monotonic() - self.start > _DELAY
        ):
            from tqdm.auto import tqdm

            # disable=None keeps the bar out of logs and pipes.
            hide = False if "ipykernel" in sys.modules else None
            self.bar = tqdm(
                desc="weakiv",
                unit="batch",
                leave=False,
                disable=hide,
                initial=self.done - 1,
            )
        if self.bar is not None:
            self.bar.total = self.total
            self.bar.update()


_CURRENT: contextvars.ContextVar[_Work | None] = contextvars.ContextVar(
    "work", default=None
)


@contextlib.contextmanager
def working(n_jobs: int | None, progress: bool) -> Iterator[None]:
    """Apply a user's ``n_jobs`` and ``progress`` to every ``run`` inside."""
    if n_jobs is not None and not (isinstance(n_jobs, numbers.Integral) and n_jobs):
        raise ValueError(
            f"n_jobs must be a number of workers, or -1 for one per core, not {n_jobs!r}."
        )
    work = _Work(n_jobs, _checks.flag("progress", progress))
    token = _CURRENT.set(work)
    try:
        yield
    finally:
        _CURRENT.reset(token)
        if work.bar is not None:
            work.bar.close()


def run(function: Callable[[Any], T], parts: Sequence[Any]) -> list[T]:
    """Apply a function to each part. The answers do not depend on the workers."""
    work = _CURRENT.get()
    if work is None:
        return [function(part) for part in parts]
    work.total += len(parts)
    token = _CURRENT.set(None)  # the batches of a batch stay with its worker
    try:
        out = []
        for result in work.results(function, parts):
            out.append(result)
            work.advance()
        return out
    finally:
        _CURRENT.reset(token)
