"""Runs compiled work on several cores. XLA releases the GIL, so threads are enough."""

import collections
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def in_threads(
    work: Callable[[_Item, threading.Event], _Result],
    items: Iterable[_Item],
    threads: int,
) -> Iterator[_Result]:
    """`work(item, stop)` for each item, in order, with few results held at once.

    An error or Ctrl-C sets `stop`, which long work should watch.
    """
    stop, waiting, pool = threading.Event(), iter(items), ThreadPoolExecutor(threads)
    try:
        futures = collections.deque(
            pool.submit(work, item, stop) for item in itertools.islice(waiting, 4 * threads)
        )
        while futures:
            result = futures.popleft().result()
            futures.extend(pool.submit(work, item, stop) for item in itertools.islice(waiting, 1))
            yield result
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
