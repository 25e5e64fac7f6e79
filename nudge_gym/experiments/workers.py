"""Spreading independent calls over this machine's cores or a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from joblib import Parallel, delayed

Spread = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]
"""Calls a function on each item, and yields the results as they finish."""


@contextmanager
def workers(jobs: int = -1, scheduler: str | None = None) -> Iterator[Spread]:
    if scheduler is None:
        if jobs == 0:
            raise ValueError("--jobs must not be 0; -1 uses every core.")
        yield lambda function, items: Parallel(jobs, return_as="generator_unordered", batch_size=1)(
            delayed(function)(item) for item in items
        )
        return
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        raise ImportError('A scheduler needs Dask. Run: pip install "nudge-gym[dask]"') from error

    def spread(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        futures = [client.submit(_call, _Opaque(function, item), pure=False) for item in items]
        return (result for _, result in as_completed(futures, loop=client.loop, with_results=True))

    with Client(scheduler, timeout=10, set_as_default=False) as client:
        yield spread


class _Opaque:
    """Keeps Dask from searching an item's lists and dataclasses for tasks."""

    def __init__(self, function: Callable[[Any], Any], item: Any) -> None:
        self.function, self.item = function, item


def _call(call: _Opaque) -> Any:
    return call.function(call.item)
