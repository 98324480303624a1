"""The progress bar, on stderr. It appears only once a run has taken a second."""

import sys
import warnings
from typing import Any


def progress_bar(total: int, label: str, unit: str, shown: bool) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the plain bar
        from tqdm.auto import tqdm

    interval = 0.2 if sys.stderr is not None and sys.stderr.isatty() else 2.0
    hidden = {} if shown else {"disable": True}  # left out otherwise, so TQDM_DISABLE=1 works
    return tqdm(
        total=total, desc=label, unit=unit, delay=1, leave=False, mininterval=interval, **hidden
    )
