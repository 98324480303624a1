"""`sensitivity`: how a result moves with each parameter, each start and the size."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._analysis.cycles import limit_cycle
from .._analysis.equilibria import chosen_equilibrium, is_stable
from .._analysis.oscillation import oscillation
from .._analysis.roots import require_autonomous
from .._analysis.stationary import stationary
from .._arrays import Seed, Tensor, Times, is_traced, key_words, namespace
from .._equations.lna import moments
from .._equations.supply import Inputs, Supply, supply_for
from .._errors import (
    JaxrnError,
    UnknownNameError,
    UnsupportedError,
    listing,
    require_choice,
    require_count,
    require_positive,
    species_index,
    suggestion,
    warn,
)
from .._network.network import Network, checked
from .._network.structure import SIZE
from .._simulation.jumps import JumpKernel
from .._simulation.run import Run, without_hidden_states
from .._simulation.simulate import Method, kernel_for, simulate
from .._solve.caveats import derivative_caveats
from .._solve.flow import checked_times
from .._solve.settings import ODE, forwards
from .inputs import chosen_names, shifted
from .jump_sensitivity import expectation_slopes, immovable

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


class Sensitivity(eqx.Module):
    """Derivatives of one result. `sensitivity["b"]` is that with respect to b, shaped like it.

    Attributes:
        value: The result itself.
        absolute: Its derivative, by the input's name.
        standard_error: Under a jump method, that of each derivative.
        inputs: Each input's value.
        ts: The times, if the result's first axis is time.
        species: The names, if the result's last axis is species.
        of: What the result is.
    """

    value: Float[Tensor, "*result"]
    absolute: dict[str, Float[Tensor, "*result"]]
    standard_error: dict[str, Float[Tensor, "*result"]] | None
    inputs: dict[str, Float[Tensor, ""]]
    ts: Float[Tensor, " time"] | None
    species: tuple[str, ...] | None = eqx.field(static=True)
    of: str = eqx.field(static=True)

    def __getitem__(self, name: str) -> Float[Tensor, "*result"]:
        if name not in self.absolute:
            raise UnknownNameError(
                f"There is no derivative in '{name}'. {suggestion(name, self.absolute)}"
            )
        return self.absolute[name]

    @property
    def relative(self) -> dict[str, Float[Tensor, "*result"]]:
        """The log-log derivatives: per cent for each per cent. NaN where the result is zero."""
        xp = namespace(self.value)
        value = xp.where(self.value == 0, np.nan, self.value)
        return {name: slope * self.inputs[name] / value for name, slope in self.absolute.items()}

    def table(self) -> "pandas.DataFrame":
        """The inputs ranked by relative effect, each on the species that it moves most.

        Over time, each figure is a root mean square, and `relative` is beside that of the result.
        """
        import pandas

        def over_time(array: Tensor) -> np.ndarray:
            if self.ts is None:
                return np.ravel(array)
            return np.ravel(np.sqrt(np.mean(np.square(array), axis=0)))

        size = over_time(self.value)
        rows = {}
        for name, slope in self.absolute.items():
            absolute = over_time(slope)
            relative = absolute * float(self.inputs[name]) / np.where(size == 0, np.inf, size)
            i = int(np.argmax(np.abs(relative) if relative.any() else np.abs(absolute)))
            row: dict[str, float | str] = {"value": float(self.inputs[name])}
            if self.species:
                row["species"] = self.species[i]
            elif len(size) > 1:
                row["entry"] = i
            row["absolute"] = absolute[i]
            row["relative"] = relative[i]
            if self.standard_error:
                row["standard error"] = over_time(self.standard_error[name])[i]
            rows[name] = row
        table = pandas.DataFrame.from_dict(rows, orient="index")
        return table.sort_values("relative", key=np.abs, ascending=False, kind="stable")

    def __repr__(self) -> str:
        if is_traced(self):
            return f"<Sensitivity of {self.of}>"
        return f"Sensitivity of {self.of}\n{self.table().to_string(float_format='{:.4g}'.format)}"

    def plot(self, species: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the ranking, or one species' derivatives over time, and return the axes."""
        from .._plots.sensitivities import plot_ranking, plot_slopes

        if species is None:
            over_time = "" if self.ts is None else ", root mean square over time"
            label = f"% change in {self.of} for 1%{over_time}"
            return plot_ranking(self.table().relative.to_dict(), label, ax)
        if self.ts is None or self.species is None:
            raise JaxrnError(
                "Only paths and variances at given times can be drawn for one species."
            )
        i = species_index(species, self.species)

        def in_log_input(slopes: dict[str, Tensor]) -> dict[str, np.ndarray]:
            return {name: np.asarray(self.inputs[name] * slopes[name][:, i]) for name in slopes}

        slopes = in_log_input(self.absolute)
        errors = in_log_input(self.standard_error or {})
        subject = species if self.of == "paths" else f"variance of {species}"
        return plot_slopes(np.asarray(self.ts), slopes, errors, subject, ax)


def _equilibrium(net: Network) -> Float[Tensor, " species"]:
    require_autonomous(net, "of='equilibrium'")
    advice = "For an unstable one, give of=lambda net: equilibria(net)[0].state."
    return chosen_equilibrium(
        net, None, is_stable, "stable equilibrium", advice, "the starts, or of"
    )[0]


_TIMELESS: dict[str, Callable[[Network], ArrayLike]] = {
    "equilibrium": _equilibrium,
    "variance": lambda net: jnp.diagonal(stationary(net).cov),
    "period": lambda net: limit_cycle(net).period,
    "radius": lambda net: oscillation(net).radius,
    "frequency": lambda net: oscillation(net).frequency,
}
_OF_JUMPS: dict[str, Callable[[Run], ArrayLike]] = {
    "paths": lambda run: run.ys,
    "variance": lambda run: (run.ys - run.ys.mean(axis=0)) ** 2 * len(run.ys) / (len(run.ys) - 1),
}


def _smooth_result(
    of: str | Callable[[Network], ArrayLike],
    ts: Float[Tensor, " time"] | None,
    method: Method,
    supply: Supply,
) -> Callable[[Network], ArrayLike]:
    if kernel_for(method)._random:
        raise UnsupportedError(
            "sensitivity takes method='ode' or 'ssa'. For another, give a function, as in "
            "of=lambda net: simulate(net, ts, 'cle', 100, key=0).ys.mean(axis=0)."
        )
    if callable(of):
        return lambda net: jnp.asarray(of(net), float)
    if ts is None:
        return _TIMELESS[of]
    ode = forwards(method if isinstance(method, ODE) else ODE())
    if of == "paths":
        return lambda net: simulate(net, ts, ode, inputs=supply).ys
    return lambda net: jnp.diagonal(moments(net, ts, ode=ode, inputs=supply).cov, axis1=1, axis2=2)


def _as_seen(run: Run, net: Network) -> Run:
    """A run of the expanded network at some values, as one of `net` at those values."""
    assert run.net is not None
    moved = {
        name: value for name, value in run.net._numbers.items() if name in net._structure.settable
    }
    return without_hidden_states(run, net.replace(moved))


def _differentiated(
    result: Callable[[Network], ArrayLike], net: Network, names: tuple[str, ...]
) -> tuple[Float[Tensor, "*result"], Float[Tensor, "*result input"]]:
    def twice(shifts: Float[Array, " input"]) -> tuple[ArrayLike, ArrayLike]:
        value = result(shifted(net, names, shifts))
        return value, value

    slopes, value = jax.jacfwd(twice, has_aux=True)(jnp.zeros(len(names)))
    if is_traced(value, slopes):
        return value, slopes
    value = np.asarray(value)
    slopes = np.asarray(slopes)
    if not np.isfinite(slopes + value[..., None]).all():
        result(net)  # only an eager call can say why it failed
        warn("Some derivatives are not finite: the result has a kink or a pole here.")
    return value, slopes


def sensitivity(
    net: Network,
    ts: Times | Callable[[Network], ArrayLike] | None = None,
    of: str | Callable[..., ArrayLike] = "paths",
    *,
    params: Iterable[str] | None = None,
    method: Method = "ode",
    paths: int = 10_000,
    key: Seed = None,
    step: float = 0.02,
    inputs: Inputs = None,
) -> Sensitivity:
    """The derivatives of a result with respect to parameters, starts and size.

    Args:
        net: The network.
        ts: The times, for a result that has them.
        of: With times, "paths" or the LNA's "variance". Without, "equilibrium", its "variance", the
            limit cycle's "period", or the polar ODE's "radius" or "frequency". Or a JAX function
            from a network to a number or an array.
        params: The inputs. The default is all of them; under "ssa", the rates' parameters.
        method: "ode" or `ODE(...)` differentiates automatically. "ssa" estimates the derivative of
            a mean over exact paths. `of` is then "paths", "variance", or a function from a `Run` to
            a value for each path.
        paths: Under "ssa", the pairs of coupled paths for each input.
        key: Under "ssa", an integer or a JAX key.
        step: Under "ssa", the relative step to each side. The bias grows as its square, and the
            variance as its inverse.
        inputs: As for `simulate`, for a result that has times.
    """
    net = checked(net)
    structure = net._structure
    jumps = isinstance(kernel_for(method), JumpKernel)
    if callable(ts):
        of = ts
        ts = None
    if not callable(of):
        require_choice("of", of, _OF_JUMPS if jumps else ["paths", *_TIMELESS])
    if ts is None and (jumps or of == "paths"):
        raise JaxrnError(
            f"Give the times ts, or with method='ode' choose of= from: {listing(_TIMELESS)}."
        )
    is_timed = ts is not None and (jumps or of in _OF_JUMPS)
    times = checked_times(ts, net.t0, takes_inf=not jumps) if is_timed else None
    if inputs is not None and not is_timed:
        raise JaxrnError(
            "inputs= is for paths or variances at given times. Pass it to your function."
        )
    supply = supply_for(net, inputs) if is_timed else Supply()
    supplied = {signal.name for signal in supply.tables.signals}
    parameters = [name for name in structure.parameters if name not in supplied]
    value: Tensor
    slopes: Tensor
    errors = None
    if jumps:
        assert times is not None
        require_count("paths", paths, 2)
        require_positive("step", step, below=1)
        rates = structure.with_sources(structure.kinetic_inputs).difference(immovable(net))
        names = chosen_names(net, params, (name for name in parameters if name in rates))
        statistic = of if callable(of) else _OF_JUMPS[of]
        value, slopes, errors = expectation_slopes(
            supply.expand(net, by_events=False),
            names,
            lambda run: statistic(_as_seen(run, net)),
            step,
            times,
            method,
            paths,
            key_words(key),
        )
    else:
        names = chosen_names(net, params, (*parameters, *net.species, SIZE))
        result = _smooth_result(of, times, method, supply)
        if is_timed or callable(of):
            for caveat in derivative_caveats(structure):  # compiled code warns only when traced
                warn(caveat)
        value, slopes = _differentiated(result, net, names)

    def by_name(array: Float[Tensor, "*result input"]) -> dict[str, Float[Tensor, "*result"]]:
        return {name: array[..., i] for i, name in enumerate(names)}

    by_species = of in ("paths", "variance", "equilibrium")
    values = net._values
    return Sensitivity(
        value=value,
        absolute=by_name(slopes),
        standard_error=None if errors is None else by_name(errors),
        inputs={name: values[name] for name in names},
        ts=times if by_species else None,
        species=net.species if by_species else None,
        of="a function" if callable(of) else of,
    )
