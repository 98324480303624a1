"""Progress bars, on stderr. Each appears only once its work has taken a while."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

# Seconds between updates. A log keeps every one, so it gets fewer.
_TERMINAL_INTERVAL = 0.2
_LOG_INTERVAL = 2.0


def _bar(shown: bool, **style: object) -> "tqdm":
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the plain bar
        from tqdm.auto import tqdm

    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    interval = _TERMINAL_INTERVAL if is_terminal else _LOG_INTERVAL
    hidden = {} if shown else {"disable": True}  # left out otherwise, so TQDM_DISABLE=1 works
    return tqdm(leave=False, mininterval=interval, **hidden, **style)


def progress_bar(total: int, label: str, unit: str, shown: bool) -> "tqdm":
    return _bar(shown, total=total, desc=label, unit=unit, delay=1)


@contextlib.contextmanager
def counting(total: int, label: str, unit: str, shown: bool) -> Iterator[Callable[[int], object]]:
    """What advances a progress bar. A hidden one is never made, which spares importing tqdm."""
    if not shown:
        yield lambda _: None
        return
    with progress_bar(total, label, unit, shown) as bar:
        yield bar.update


def stopwatch(label: str) -> "tqdm":
    """For work whose length cannot be known."""
    return _bar(True, desc=label, bar_format="{desc}: {elapsed}", miniters=0)
