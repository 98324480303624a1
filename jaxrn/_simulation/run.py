"""`Run`: simulated paths, readable by name."""

import contextlib
import dataclasses
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int, UInt32

from .._analysis.quantities import own_name
from .._arrays import Numeric, Tensor, is_traced, key_words, namespace, seed_of
from .._errors import JaxrnError, UnknownNameError, require_choice, suggestion
from .._kinetics.long_run import inf_as_late
from .._language.expression import Name
from .._language.statements import Let, fired_name, fired_reaction
from .._network.network import Network, build, per_path_names
from .._network.scope import Scope
from .._network.tables import per_interval
from .._status import StatusField, WithStatus
from .hosts import locally

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.axes import Axes

    from .._analysis.spectrum import Spectrum
    from .._formats.files import PathLike

_SAME_PATH = 1e-6  # of the largest value: a solver's error, where a counter changes its steps


class Run(WithStatus, eqx.Module):
    """Simulated paths. `run["A"]` reads a species, a `let`, a parameter or an input.

    `run["fired(infection)"]` is how much that reaction fired since the time before.

    Attributes:
        ts: The times.
        ys: The densities, as (time, species) or (path, time, species).
        species: The names along the last axis.
        method: The name of the method.
        status: For each path, `Status.OK` unless it failed under a JAX transformation. Its `ys`
            are then NaN from the failure on.
        events: For each path of a jump method, how many reactions fired.
        key: The key of a random method.
        observed: For a prediction, each data column with its measurement noise.
        net: The network that was simulated.
        tracked: Each input, and each `fired(reaction)` that the model uses.
    """

    ts: Float[Tensor, " time"]
    ys: Float[Tensor, "*path time species"]
    species: tuple[str, ...] = eqx.field(static=True)
    method: str = eqx.field(static=True)
    status: StatusField
    events: Int[Tensor, "*path"] | None = None
    key: UInt32[Tensor, " 2"] | None = None
    observed: dict[str, Float[np.ndarray, "path time"]] = eqx.field(default_factory=dict)
    net: Network | None = None
    tracked: dict[str, Float[Tensor, "*path time"]] = eqx.field(default_factory=dict)

    @property
    def seed(self) -> int | None:
        """The integer to give as `key` to repeat this run."""
        return None if self.key is None else seed_of(self.key)

    @property
    def counts(self) -> Float[Tensor, "*path time species"]:
        """The densities times the system size: whole numbers under a jump method."""
        size = 1.0 if self.net is None else self._along_paths(self.net.size)[..., None]
        counts = self.ys * size
        return counts if self.events is None else counts.round()

    @property
    def _has_vmap_axes(self) -> bool:
        return self.ys.ndim > 3 or self.ts.ndim > 1

    @property
    def _unit(self) -> float | None:
        """The density of one individual, if the paths are in whole counts at one size."""
        if self.events is None or self.net is None or np.ndim(self.net.size):
            return None
        return 1 / float(self.net.size)

    def _along_paths(self, value: Numeric) -> Numeric:
        """One number, or one for each path, shaped to broadcast against a species' paths."""
        spare = (1,) * (self.ys.ndim - 1 - np.ndim(value))
        return namespace(value).reshape(value, np.shape(value) + spare)

    def _scope(self) -> dict[str, Numeric] | Scope:
        states = [self.ys[..., i] for i in range(len(self.species))]
        if self.net is None:
            return dict(zip(self.species, states, strict=True)) | self.tracked
        spare = (1,) * (self.ys.ndim - 1 - self.ts.ndim)
        times = inf_as_late(self.ts).reshape(*self.ts.shape[:-1], *spare, -1)
        constants = {name: self._along_paths(value) for name, value in self.net._values.items()}
        return self.net._structure.scope(constants | self.tracked, times, states)

    def __getitem__(self, name: str) -> Float[Tensor, "*path time"]:
        if name in self.species:
            return self.ys[..., self.species.index(name)]
        readable = self._scope() | self.observed
        name = own_name(name, readable, self.species)
        if name not in readable and (reaction := fired_reaction(str(name))):
            return self._counted_again(reaction)
        if name not in readable:
            raise UnknownNameError(f"This run has no '{name}'. {suggestion(name, readable)}")
        return namespace(readable[name]).broadcast_to(readable[name], self.ys.shape[:-1])

    def _counted_again(self, reaction: str) -> Float[np.ndarray, "*path time"]:
        """Firings that the model does not name, from the same paths run again with a counter."""
        from .simulate import METHODS, simulate

        name = fired_name(reaction)
        named = [] if self.net is None else [c.name for c in self.net._structure.channels if c.name]
        if self.net is None or reaction not in named:
            raise UnknownNameError(
                f"No reaction is named '{reaction}'. {suggestion(reaction, named)}"
            )
        if self.method in METHODS and not is_traced(self) and not self._has_vmap_axes:
            counting = build([Let("firings asked for", Name(name))], self.net, typed=False)
            paths = len(self.ys) if self.ys.ndim == 3 else None
            with contextlib.suppress(JaxrnError), locally():
                again = simulate(counting, self.ts, self.method, paths, self.key, progress=False)
                rounding = _SAME_PATH * np.max(np.abs(self.ys))
                if name in again.tracked and np.allclose(again.ys, self.ys, 0, rounding):
                    return np.asarray(again.tracked[name])
        raise UnknownNameError(
            f"This run did not count '{name}'. Name it in the model, as in 'let n = {name}', and "
            f"simulate again by any method but 'pclna'."
        )

    def __repr__(self) -> str:
        paths = f"{len(self.ys)} paths, " if np.ndim(self.ys) == 3 else ""
        return (
            f"<Run by {self.method}: {paths}{np.shape(self.ts)[-1]} times, species "
            f"{', '.join(self.species)}>"
        )

    def to_xarray(self) -> "xarray.Dataset":
        """A variable for each species and `let` quantity, over `time` and any `path`."""
        import xarray

        if self._has_vmap_axes:
            raise JaxrnError(
                "This run has axes from jax.vmap. Use paths= with an array of values instead."
            )
        lets = [let.name for let in self.net._structure.lets] if self.net else []
        readable = self._scope() | self.observed | {name: self[name] for name in self.species}
        wanted = dict.fromkeys([*self.species, *lets, *self.tracked, *self.observed])
        names = [name for name in wanted if name in readable]
        path, time = (f"{axis}_" if axis in names else axis for axis in ("path", "time"))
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

    def spectrum(self, segments: int = 1) -> "Spectrum":
        """The paths' mean power spectrum, in the units of `jaxrn.spectrum`, by Welch's method.

        Times must be evenly spaced, and should begin after any transient. More `segments` give less
        noise and coarser frequencies.
        """
        from .._analysis.spectrum import spectrum_of_paths

        return spectrum_of_paths(np.asarray(self.ts), np.asarray(self.ys), self.species, segments)

    def save(self, path: "PathLike") -> None:
        """Write the paths and the model to one NetCDF file, for `load_run` or xarray."""
        from .._storage.netcdf import model_attribute
        from .._storage.saved_runs import SavedRun, write_run

        if is_traced(self) or self._has_vmap_axes:
            raise JaxrnError(
                "A run made under a JAX transformation cannot be saved. Use paths= instead of vmap."
            )
        net = self.net
        per_path: dict[str, np.ndarray] = {}
        if net is not None and per_path_names(net):
            per_path = {name: np.asarray(net._numbers[name]) for name in per_path_names(net)}
            # Model text holds one number for each name.
            net = net.replace({name: values[0] for name, values in per_path.items()})
        saved = SavedRun(
            ts=np.asarray(self.ts),
            ys=np.asarray(self.ys),
            species=self.species,
            method=self.method,
            status=np.asarray(self.status),
            events=None if self.events is None else np.asarray(self.events),
            seed=self.seed,
            observed=self.observed,
            tracked={name: np.asarray(values) for name, values in self.tracked.items()},
            model=model_attribute(net),
            per_path=per_path,
        )
        write_run(path, saved)

    def _row_near(self, time: float | None) -> int:
        ts = np.asarray(self.ts)
        if time is None:
            return -1
        if not ts[0] <= time <= ts[-1]:
            raise JaxrnError(
                f"time = {time} is outside this run, which goes from {ts[0]:g} to {ts[-1]:g}."
            )
        return int(np.argmin(np.abs(ts - time)))

    def plot(
        self, *names: str, kind: str = "auto", time: float | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the named quantities, or all species, and return the matplotlib axes.

        Args:
            names: What to draw. A phase portrait takes two.
            kind: "paths", "bands" (median, 50% and 90% of paths), "histogram" or "phase".
                "auto" draws bands for more than 20 paths.
            time: The time of a histogram. The default is the last.
            ax: Axes to draw on.
        """
        from .._plots.runs import MOST_PATHS, plot_histograms, plot_paths, plot_phase

        require_choice("kind of plot", kind, ("auto", "paths", "bands", "histogram", "phase"))
        names = names or (self.species[:2] if kind == "phase" else self.species)
        ts = np.asarray(self.ts)
        series = {name: np.asarray(self[name]).reshape(-1, ts.shape[-1]) for name in names}
        amount = "amount" if self.net is None or np.all(self.net.size == 1) else "density"
        if kind == "histogram":
            row = self._row_near(time)
            samples = {name: paths[:, row] for name, paths in series.items()}
            units = dict.fromkeys(self.species, self._unit)
            return plot_histograms(samples, units, f"{amount} at time {ts[row]:g}", ax)
        if kind == "phase":
            if len(series) != 2:
                raise JaxrnError(
                    "A phase portrait needs two names, as in run.plot('A', 'B', kind='phase')."
                )
            return plot_phase(series, ax)
        is_crowded = len(series[names[0]]) > MOST_PATHS
        as_bands = kind == "bands" or (kind == "auto" and is_crowded)
        return plot_paths(ts, series, amount, as_bands, ax)


def without_hidden_states(run: Run, net: Network) -> Run:
    """A run of `net`, from one of its expansion by `tables.expanded`."""
    assert run.net is not None
    structure = run.net._structure
    if structure == net._structure:
        return run
    tracked = {name: per_interval(run.ts, run[name]) for name in structure.counters}
    tracked |= {each.name: run[each.name] for each in net._structure.table_inputs}
    ys = run.ys[..., : len(net.species)]
    return dataclasses.replace(run, ys=ys, species=net.species, net=net, tracked=tracked)


def load_run(path: "PathLike", *, net: Network | None = None) -> Run:
    """Read a simulation that `Run.save` wrote.

    `net` stands in for a model with a Python function.
    """
    from .._storage.netcdf import model_from
    from .._storage.saved_runs import read_run

    saved = read_run(path)
    if net is None:
        net = model_from(saved.model, path)
    return Run(
        ts=saved.ts,
        ys=saved.ys,
        species=saved.species,
        method=saved.method,
        status=saved.status,
        events=saved.events,
        key=None if saved.seed is None else key_words(saved.seed),
        observed=saved.observed,
        tracked=dict(saved.tracked),
        net=None if net is None else net.replace(saved.per_path),
    )
