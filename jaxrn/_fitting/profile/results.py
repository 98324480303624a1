"""`Profile` and `Profiles`: what the data alone say of each fitted value."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

from ..._errors import UnknownNameError, listing, suggestion

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def fall_at(level: float) -> float:
    """In the log likelihood, at the ends of an interval (Wilks, 1938)."""
    return float(stats.chi2.ppf(level, 1)) / 2


@dataclasses.dataclass(frozen=True, eq=False)
class Profile:
    """The greatest log likelihood at each value of one parameter.

    Attributes:
        name: The parameter.
        values: The values that were tried, in increasing order.
        log_likelihood: The greatest at each.
        best: The value at which it is greatest of all.
        level: The interval's confidence level.
        interval: Where the data set no end, it is that of the prior's range, which may be infinite.
            An end that could not be reached is NaN.
        bounded: Whether the data bound the value from below, and from above.
        is_log: Whether it was stepped, and is drawn, on a logarithmic scale.
    """

    name: str
    values: Float[np.ndarray, " point"]
    log_likelihood: Float[np.ndarray, " point"]
    best: float
    level: float
    interval: tuple[float, float]
    bounded: tuple[bool, bool]
    is_log: bool

    def __repr__(self) -> str:
        return repr(Profiles([self]))

    def plot(self) -> "Figure":
        """The profile, with the interval's threshold."""
        return Profiles([self]).plot()


class Profiles(Mapping[str, Profile]):
    """A `Profile` for each name."""

    def __init__(self, profiles: Iterable[Profile]) -> None:
        self._profiles = {profile.name: profile for profile in profiles}

    def __getitem__(self, name: str) -> Profile:
        if name not in self._profiles:
            raise UnknownNameError(f"'{name}' was not profiled. {suggestion(name, self)}")
        return self._profiles[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._profiles)

    def __len__(self) -> int:
        return len(self._profiles)

    @property
    def _level(self) -> float:
        return next(iter(self.values())).level

    def summary(self) -> pd.DataFrame:
        """A row for each value: the best, the interval, and on which sides the data bound it."""
        columns = ["best", "low", "high", "bounded_below", "bounded_above"]
        rows = [(each.best, *each.interval, *each.bounded) for each in self.values()]
        return pd.DataFrame(rows, index=list(self), columns=columns)

    def __repr__(self) -> str:
        table = self.summary()
        no_floor = ~table["bounded_below"] & table["low"].notna()
        no_ceiling = ~table["bounded_above"] & table["high"].notna()
        kinds = {
            "on either side": no_floor & no_ceiling,
            "from below": no_floor & ~no_ceiling,
            "from above": no_ceiling & ~no_floor,
        }
        findings = [
            f"The data do not bound {listing(table.index[chosen], most=len(self))} {side}."
            for side, chosen in kinds.items()
            if chosen.any()
        ]
        rows = table[["best", "low", "high"]].to_string(float_format="{:.4g}".format)
        return "\n".join([f"{100 * self._level:g}% profile likelihood intervals", rows, *findings])

    def plot(self, *, page: int = 1) -> "Figure":
        """Each profile, with the interval's threshold, 24 to a page."""
        from ..._plots.profiles import Curve, plot_profiles

        curves = [
            Curve(p.name, p.values, p.log_likelihood, p.interval, p.bounded, p.is_log)
            for p in self.values()
        ]
        return plot_profiles(curves, fall_at(self._level), self._level, page)
