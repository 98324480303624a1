"""`compare`: how far an approximate method is from exact paths, on the user's own model."""

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from .._arrays import Seed, Times, key_words, seed_of
from .._equations.supply import Inputs
from .._errors import require_choice, require_count
from .._network.network import Network
from .hosts import locally
from .run import Run
from .simulate import Method, simulate

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_FALSE_ALARMS = 0.05  # the chance that two exact ensembles differ by more than `noise`
_MOST_SHOWN = 4  # species, and times


def distances(a: Run, b: Run) -> Float[np.ndarray, "time species"]:
    """The Kolmogorov-Smirnov distance between two ensembles, after rounding to counts."""
    both = np.rint(np.concatenate([a.counts, b.counts]))
    order = np.argsort(both, axis=0)
    # Walking up the sorted values, this is the difference of the two empirical distributions.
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
        # The two-sample bound, with Bonferroni's correction for the number of distances.
        spread = 1 / len(self.approximate.ys) + 1 / len(self.exact.ys)
        return float(np.sqrt(0.5 * spread * np.log(2 * self.distances.size / _FALSE_ALARMS)))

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

    def plot(self, *species: str) -> "Figure":
        """Overlay the two densities at up to four times, and return the matplotlib figure.

        The default is the four species that differ most.
        """
        from .._plots.runs import Marginals, plot_comparison

        exact = self.exact
        for name in species:
            require_choice("species", name, exact.species)
        most_different = sorted(np.argsort(-self.distances.max(axis=0))[:_MOST_SHOWN])
        shown = [exact.species.index(name) for name in species] or most_different
        rows = np.unique(np.linspace(0, len(exact.ts) - 1, _MOST_SHOWN).round().astype(int))
        size = 1.0 if exact.net is None else exact.net.size
        panels = [
            Marginals(
                name=exact.species[i],
                time=float(exact.ts[row]),
                distance=self.distances[row, i],
                exact=np.rint(exact.counts[:, row, i]) / size,
                approximate=np.rint(self.approximate.counts[:, row, i]) / size,
            )
            for i, row in itertools.product(shown, rows)
        ]
        return plot_comparison(panels, len(rows), self.approximate.method, exact._unit)


def compare(
    net: Network,
    ts: Times,
    method: Method = "pclna",
    paths: int = 2000,
    key: Seed = 0,
    *,
    exact_paths: int | None = None,
    inputs: Inputs = None,
) -> Comparison:
    """Simulate by `method` and exactly, and measure the difference at each time in `ts`."""
    require_count("paths", paths)
    seed = seed_of(key_words(key))
    with locally():
        approximate = simulate(net, ts, method, paths, seed, inputs=inputs)
        exact = simulate(
            net, ts, "ssa", paths if exact_paths is None else exact_paths, seed + 1, inputs=inputs
        )
    return Comparison(approximate, exact, distances(approximate, exact))
