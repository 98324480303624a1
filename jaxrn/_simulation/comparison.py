"""`compare`: how far an approximate method is from exact paths, on the user's own model."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from .._arrays import Seed, key_words, seed_of
from .._errors import require_count
from .._network.network import Network
from .hosts import locally
from .run import Run
from .simulate import simulate

if TYPE_CHECKING:
    import pandas


def distances(a: Run, b: Run) -> Float[np.ndarray, "time species"]:
    """The Kolmogorov-Smirnov distance between two ensembles, after rounding to counts."""
    both = np.rint(np.concatenate([a.counts, b.counts]))
    order = np.argsort(both, axis=0)
    gaps = np.cumsum(np.where(order < len(a.ys), 1 / len(a.ys), -1 / len(b.ys)), axis=0)
    ends_a_tie = np.diff(np.take_along_axis(both, order, axis=0), axis=0, append=np.inf) > 0
    return np.max(np.abs(gaps) * ends_a_tie, axis=0)


@dataclass(frozen=True, eq=False)
class Comparison:
    """Two ensembles, and the Kolmogorov-Smirnov `distances` between them as (time, species)."""

    approximate: Run
    exact: Run
    distances: Float[np.ndarray, "time species"]

    @property
    def largest(self) -> float:
        """The largest distance."""
        return float(self.distances.max())

    @property
    def noise(self) -> float:
        """The largest distance between two exact ensembles is under this, 19 times in 20."""
        spread = 1 / len(self.approximate.ys) + 1 / len(self.exact.ys)
        return float(np.sqrt(0.5 * spread * np.log(2 * self.distances.size / 0.05)))

    def __repr__(self) -> str:
        return (
            f"{self.to_pandas().round(3)}\nLargest distance {self.largest:.3f}; sampling alone "
            f"explains up to {self.noise:.3f}."
        )

    def to_pandas(self) -> "pandas.DataFrame":
        """The distances, with a row for each time and a column for each species."""
        import pandas

        return pandas.DataFrame(
            self.distances, pandas.Index(self.exact.ts, name="time"), list(self.exact.species)
        )

    def plot(self, *species: str) -> Any:
        """Overlay the two densities at up to four times, and return the matplotlib figure.

        The default is the four species that differ most.
        """
        from .._plots.runs import plot_comparison

        return plot_comparison(self, species)


def compare(
    net: Network,
    ts: Any,
    method: Any = "pclna",
    paths: int = 2000,
    key: Seed = 0,
    *,
    exact_paths: int | None = None,
) -> Comparison:
    """Simulate by `method` and exactly, and measure the difference at each time in `ts`."""
    require_count("paths", paths)
    seed = seed_of(key_words(key))
    with locally():
        approximate = simulate(net, ts, method, paths, seed)
        exact = simulate(net, ts, "ssa", paths if exact_paths is None else exact_paths, seed + 1)
    return Comparison(approximate, exact, distances(approximate, exact))
