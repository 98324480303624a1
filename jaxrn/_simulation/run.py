"""`Run`: simulated paths, readable by name."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int, UInt32

from .._analysis.spectrum import Spectrum, spectrum_of_paths
from .._arrays import Numeric, namespace, seed_of
from .._errors import JaxrnError, UnknownNameError, suggestion
from .._network.network import Network
from .._network.structure import IMPORTED

if TYPE_CHECKING:
    import pandas
    import xarray

    from .._formats.files import PathLike


class Run(eqx.Module):
    """Simulated paths. `run["A"]` reads a species, a `let` quantity or a parameter.

    Attributes:
        ts: The times.
        ys: The densities, as (time, species) or (path, time, species).
        species: The names along the last axis.
        method: The name of the method.
        status: For each path, 0 unless it failed under a JAX transformation. Its `ys` are then
            NaN from the failure on.
        events: For each path of a jump method, how many reactions fired.
        key: The key of a random method.
        observed: For a prediction, each data column with its measurement noise.
        net: The network that was simulated.
    """

    ts: Float[Any, " time"]
    ys: Float[Any, "*path time species"]
    species: tuple[str, ...] = eqx.field(static=True)
    method: str = eqx.field(static=True)
    status: Int[Any, "*path"]
    events: Int[Any, "*path"] | None = None
    key: UInt32[Any, " 2"] | None = None
    observed: dict[str, Float[Any, "path time"]] = eqx.field(default_factory=dict)
    net: Network | None = None

    @property
    def seed(self) -> int | None:
        """The integer to give as `key` to repeat this run."""
        return None if self.key is None else seed_of(self.key)

    @property
    def counts(self) -> Float[Any, "*path time species"]:
        """The densities times the system size: whole numbers under a jump method."""
        counts = self.ys * (
            1.0 if self.net is None else self._along_paths(self.net.size)[..., None]
        )
        return counts if self.events is None else counts.round()

    def _along_paths(self, value: Numeric) -> Numeric:
        return namespace(value).reshape(
            value, np.shape(value) + (1,) * (self.ys.ndim - 1 - np.ndim(value))
        )

    def _scope(self) -> dict[str, Numeric]:
        states = [self.ys[..., i] for i in range(len(self.species))]
        if self.net is None:
            return dict(zip(self.species, states, strict=True))
        times = self.ts.reshape(*self.ts.shape[:-1], *[1] * (self.ys.ndim - 1 - self.ts.ndim), -1)
        constants = {name: self._along_paths(value) for name, value in self.net._values.items()}
        return self.net._structure.scope(constants, times, states)

    def __getitem__(self, name: str) -> Float[Any, "*path time"]:
        if name in self.species:
            return self.ys[..., self.species.index(name)]
        readable = self._scope() | self.observed
        if f"{IMPORTED}{name}" in readable:  # an SBML id that is reserved here
            name = f"{IMPORTED}{name}"
        elif (
            name not in readable and str(name)[1:-1] in self.species and name[0] + name[-1] == "[]"
        ):
            name = name[1:-1]  # with no compartment, a density is a concentration
        if name not in readable:
            raise UnknownNameError(f"This run has no '{name}'. {suggestion(name, readable)}")
        return namespace(readable[name]).broadcast_to(readable[name], self.ys.shape[:-1])

    def __repr__(self) -> str:
        paths = f"{len(self.ys)} paths, " if np.ndim(self.ys) == 3 else ""
        return (
            f"<Run by {self.method}: {paths}{np.shape(self.ts)[-1]} times, species "
            f"{', '.join(self.species)}>"
        )

    def to_xarray(self) -> "xarray.Dataset":
        """A variable for each species and `let` quantity, over `time` and any `path`."""
        import xarray

        if self.ys.ndim > 3 or self.ts.ndim > 1:
            raise JaxrnError(
                "This run has axes from jax.vmap. Use paths= with an array of values instead."
            )
        lets = [let.name for let in self.net._structure.lets] if self.net else []
        readable = self._scope() | self.observed | {name: self[name] for name in self.species}
        names = list(dict.fromkeys([*self.species, *lets, *self.observed]))
        path, time = (axis + "_" * (axis in names) for axis in ("path", "time"))
        axes = {path: np.arange(len(self.ys))} if self.ys.ndim == 3 else {}
        axes[time] = np.asarray(self.ts)
        variables = {
            n: (tuple(axes), np.broadcast_to(readable[n], self.ys.shape[:-1])) for n in names
        }
        seed = {} if self.seed is None else {"seed": str(self.seed)}
        return xarray.Dataset(variables, coords=axes, attrs={"method": self.method} | seed)

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each time of each path, led by `path` (in an ensemble) and `time`."""
        return self.to_xarray().to_dataframe().reset_index()

    def spectrum(self, segments: int = 1) -> Spectrum:
        """The paths' mean power spectrum, in the units of `jaxrn.spectrum`, by Welch's method.

        Times must be evenly spaced, and should begin after any transient. More `segments` give less
        noise and coarser frequencies.
        """
        return spectrum_of_paths(np.asarray(self.ts), np.asarray(self.ys), self.species, segments)

    def save(self, path: "PathLike") -> None:
        """Write the paths and the model to one NetCDF file, for `load_run` or xarray."""
        from .._storage.saved_runs import save_run

        save_run(self, path)

    def plot(
        self, *names: str, kind: str = "auto", time: float | None = None, ax: Any = None
    ) -> Any:
        """Draw the named quantities, or all species, and return the matplotlib axes.

        Args:
            names: What to draw. A phase portrait takes two.
            kind: "paths", "bands" (median, 50% and 90% of paths), "histogram" or "phase".
                "auto" draws bands for more than 20 paths.
            time: The time of a histogram. The default is the last.
            ax: Axes to draw on.
        """
        from .._plots.runs import plot_run

        return plot_run(self, names, kind, time, ax)
