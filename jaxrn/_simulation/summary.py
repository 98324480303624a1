"""`Summary`: running statistics of an ensemble, for when its paths would not fit in memory."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    import pandas
    import xarray


class Tally(NamedTuple):
    """Merged by Chan, Golub and LeVeque's update, which loses no digits to a large mean."""

    count: Float[Any, ""]
    mean: Float[np.ndarray, "time species"]
    squares: Float[np.ndarray, "time species"]
    low: Float[np.ndarray, "time species"]
    high: Float[np.ndarray, "time species"]
    events: Float[Any, ""]

    @classmethod
    def empty(cls, shape: tuple[int, int]) -> "Tally":
        zeros = np.zeros(shape)
        return cls(np.zeros(()), zeros, zeros, zeros + np.inf, zeros - np.inf, np.zeros(()))

    @classmethod
    def of(cls, ys: Float[np.ndarray, "path time species"], events: Any) -> "Tally":
        mean, total = ys.mean(axis=0), np.nan if events is None else events.sum(dtype=float)
        return cls(
            float(len(ys)),
            mean,
            ((ys - mean) ** 2).sum(axis=0),
            ys.min(axis=0),
            ys.max(axis=0),
            total,
        )

    def merged(self, other: "Tally") -> "Tally":
        count, gap = self.count + other.count, other.mean - self.mean
        weight = other.count / max(count, 1)
        squares = self.squares + other.squares + gap**2 * self.count * weight
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Tally(
            count, self.mean + gap * weight, squares, low, high, self.events + other.events
        )


@dataclass(frozen=True, eq=False)
class Summary:
    """The mean, sd and range of the densities over an ensemble, each as (time, species).

    `events` is the mean number of events in a path of a jump method, and `seed` repeats the run.
    """

    ts: Float[np.ndarray, " time"]
    species: tuple[str, ...]
    paths: int
    mean: Float[np.ndarray, "time species"]
    sd: Float[np.ndarray, "time species"]
    low: Float[np.ndarray, "time species"]
    high: Float[np.ndarray, "time species"]
    events: float | None
    seed: int | None

    def to_xarray(self) -> "xarray.Dataset":
        """`mean`, `sd`, `low` and `high`, over `time` and `species`."""
        import xarray

        variables = {
            name: (("time", "species"), getattr(self, name))
            for name in ("mean", "sd", "low", "high")
        }
        return xarray.Dataset(
            variables, {"time": self.ts, "species": list(self.species)}, {"paths": self.paths}
        )

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each time and species."""
        return self.to_xarray().to_dataframe().reset_index()

    def plot(self, ax: Any = None) -> Any:
        """Draw each mean with a band of one sd, and return the matplotlib axes."""
        from .._plots.runs import plot_summary

        return plot_summary(self, ax)
