"""`Summary`: running statistics of an ensemble, for when its paths would not fit in memory."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._arrays import Tensor

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.axes import Axes


class Tally(NamedTuple):
    """Merged by Chan, Golub and LeVeque's update, which loses no digits to a large mean."""

    paths: float
    mean: Float[np.ndarray, "time species"]
    squares: Float[np.ndarray, "time species"]  # of deviations from the mean, summed
    low: Float[np.ndarray, "time species"]
    high: Float[np.ndarray, "time species"]
    events: float  # in all paths together

    @classmethod
    def empty(cls, shape: tuple[int, int]) -> "Tally":
        zeros = np.zeros(shape)
        return cls(0.0, zeros, zeros, low=zeros + np.inf, high=zeros - np.inf, events=0.0)

    @classmethod
    def of(
        cls, ys: Float[Tensor, "path time species"], events: Int[Tensor, " path"] | None
    ) -> "Tally":
        ys = np.asarray(ys)
        mean = ys.mean(axis=0)
        return cls(
            paths=float(len(ys)),
            mean=mean,
            squares=((ys - mean) ** 2).sum(axis=0),
            low=ys.min(axis=0),
            high=ys.max(axis=0),
            events=np.nan if events is None else float(events.sum(dtype=float)),
        )

    def merged(self, other: "Tally") -> "Tally":
        paths = self.paths + other.paths
        weight = other.paths / max(paths, 1)
        gap = other.mean - self.mean
        between = gap**2 * self.paths * weight  # δ² n₁ n₂ / (n₁ + n₂)
        return Tally(
            paths=paths,
            mean=self.mean + gap * weight,
            squares=self.squares + other.squares + between,
            low=np.minimum(self.low, other.low),
            high=np.maximum(self.high, other.high),
            events=self.events + other.events,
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

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each mean with a band of one sd, and return the matplotlib axes."""
        from .._plots.runs import plot_summary

        return plot_summary(self.ts, self.species, self.mean, self.sd, ax)
