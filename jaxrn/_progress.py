"""The progress bar, on stderr. It appears only once a run has taken a second."""

import sys
import warnings
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

# Seconds between updates. A log keeps every one, so it gets fewer.
_TERMINAL_INTERVAL = 0.2
_LOG_INTERVAL = 2.0


def progress_bar(total: int, label: str, unit: str, shown: bool) -> "tqdm":
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the plain bar
        from tqdm.auto import tqdm

    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    interval = _TERMINAL_INTERVAL if is_terminal else _LOG_INTERVAL
    hidden = {} if shown else {"disable": True}  # left out otherwise, so TQDM_DISABLE=1 works
    return tqdm(
        total=total, desc=label, unit=unit, delay=1, leave=False, mininterval=interval, **hidden
    )
