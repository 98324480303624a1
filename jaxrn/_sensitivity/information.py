"""`fisher_information`: what planned measurements can tell, and `best_times` to take them."""

import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._arrays import Numeric, Tensor, Times, is_traced, stack
from .._equations.supply import Inputs, supply_for
from .._errors import JaxrnError, listing, require_choice, require_count, warn
from .._kinetics.long_run import ready_for
from .._language.expression import ONE, Name
from .._language.statements import EXACT, Observation
from .._likelihoods.table import likelihood_named
from .._network.network import Network, build, checked
from .._solve.caveats import derivative_caveats
from .._solve.flow import checked_times, raise_if_failed
from .._solve.settings import ODE, checked_settings, forwards
from .information_kernels import KERNELS, Plan, information
from .inputs import chosen_names

if TYPE_CHECKING:
    import pandas

_FLAT = 1e-10  # an eigenvalue of the scaled matrix that solver error can explain
_ROUNDING = 1e-7  # an input's effect, beside the largest, that solver error can explain
_LEAST_FLAT_SHARE = 1e-6  # of an input's direction, from which it is not identified
_LEAST_NAMED_WEIGHT = 0.1  # of an input in a sloppy direction
_DESIGN_STEPS = 150
_FIRST_MOVE = 0.2  # Adam's first step, as a share of the even spacing of the times


class Information(eqx.Module):
    """The Fisher information `matrix` of the inputs `names`, whose values are `values`.

    Printing it says what the measurements cannot identify.
    """

    matrix: Float[Tensor, "input input"]
    values: Float[Tensor, " input"]
    names: tuple[str, ...] = eqx.field(static=True)

    def _spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Scaled to a unit diagonal, so that flatness does not depend on units."""
        matrix = np.asarray(self.matrix)
        units = _units(np.asarray(self.values))
        scale = np.sqrt(np.abs(np.diag(matrix)))
        # An input with no effect can still show the solver's rounding error.
        matters = scale * units > _ROUNDING * min(np.max(scale * units), 1.0)
        scale = np.where(matters, scale, 1 / units)
        return scale, *np.linalg.eigh(matrix * np.outer(matters / scale, matters / scale))

    @property
    def bounds(self) -> dict[str, float]:
        """Cramér-Rao: the least sd of any unbiased estimate. Infinite if it is not identified."""
        scale, values, vectors = self._spectrum()
        flat = values < _FLAT
        sds = np.sqrt(np.sum(vectors[:, ~flat] ** 2 / values[~flat], axis=1)) / scale
        sds[np.sum(vectors[:, flat] ** 2, axis=1) > _LEAST_FLAT_SHARE] = np.inf
        return dict(zip(self.names, sds.tolist(), strict=True))

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The inputs that no amount of such data can determine."""
        return tuple(name for name, bound in self.bounds.items() if bound == np.inf)

    def directions(self) -> "pandas.DataFrame":
        """The eigenvectors in the inputs' logarithms, sloppiest first, and the `sd` along each."""
        import pandas

        units = _units(np.asarray(self.values))
        values, vectors = np.linalg.eigh(np.asarray(self.matrix) * np.outer(units, units))
        vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(units))])
        sds = np.where(values > 0, np.abs(values) + 1e-300, 1e-300) ** -0.5
        sds[: np.sum(self._spectrum()[1] < _FLAT)] = np.inf
        return pandas.DataFrame(vectors.T, pandas.Index(sds, name="sd"), list(self.names))

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.matrix) != 2 or not np.isfinite(self.matrix).all():
            return f"<Fisher information of {listing(self.names)}>"
        bounds = self.bounds
        lines = []
        for name, value in zip(self.names, np.asarray(self.values), strict=True):
            share = f" ({bounds[name] / abs(value):.1%})" if value and bounds[name] < np.inf else ""
            lines.append(f"{name} = {value:.4g} ± {bounds[name]:.3g}{share}")
        lines.append(
            f"The data cannot identify {listing(self.unidentified)}. Fix some, or measure "
            f"something else."
            if self.unidentified
            else "The data identify every input."
        )
        for sd, direction in self.directions().iterrows():
            if sd > 1:
                powers = direction[direction.abs() > _LEAST_NAMED_WEIGHT] / direction.abs().max()
                moves = listing(f"{name} by c^{power:.2g}" for name, power in powers.items())
                lines.append(f"Scaling {moves} has {'no' if sd == np.inf else 'little'} effect.")
        return "\n".join(["Cramér-Rao bounds, as standard deviations:", *lines])


def _units(values: Float[Numeric, " input"]) -> Float[Numeric, " input"]:
    """The size of each value, or one where it is zero."""
    return abs(values) + (values == 0)


def _measuring_every_species(net: Network, exactly: bool) -> Network:
    if exactly:
        return build([Observation(name, EXACT, (Name(name),)) for name in net.species], net)
    warn("The model has no observe lines, so each species is given Normal noise of sd 1.")
    return build([Observation(name, "Normal", (Name(name), ONE)) for name in net.species], net)


def _planned(
    net: Network,
    likelihood: str,
    params: Iterable[str] | None,
    snapshots: bool,
    ode: ODE | None,
    inputs: Inputs,
) -> tuple[Network, Plan]:
    require_choice("likelihood", likelihood, (kind.name for kind in KERNELS))
    chosen = likelihood_named(likelihood, forwards(checked_settings(ode)))
    net = checked(net)
    structure = net._structure
    if not structure.observations:
        net = _measuring_every_species(net, exactly=chosen.has_intrinsic_noise)
    expanded = supply_for(net, inputs).expand(net)
    chosen.require_support(expanded, net._structure.observations)
    free = [name for name in structure.parameters if name in expanded._structure.leaves]
    names = chosen_names(net, params, [prior.name for prior in structure.priors] or free)
    for caveat in derivative_caveats(structure):  # compiled code warns only when traced
        warn(caveat)
    return expanded, Plan(chosen, bool(snapshots), names)


def fisher_information(
    net: Network,
    ts: Times,
    likelihood: str = "lna",
    params: Iterable[str] | None = None,
    *,
    snapshots: bool = False,
    repeats: int = 1,
    ode: ODE | None = None,
    inputs: Inputs = None,
) -> Information:
    """The expected information in measuring every `observe` line at the times `ts`.

    Args:
        net: The network. Without `observe` lines, "lna" measures every species exactly.
        ts: The times. The matrix is differentiable in them.
        likelihood: "lna" or "ode".
        params: The inputs. The default is those with priors, or else every parameter.
        snapshots: Whether each time samples another cell, and not one cell throughout.
        repeats: How many independent copies of the experiment there are.
        ode: The solver's settings.
        inputs: The table of doses and inputs, as for `simulate`.
    """
    require_count("repeats", repeats)
    net, plan = _planned(net, likelihood, params, snapshots, ode, inputs)
    times = checked_times(ts, net.t0, takes_inf=True)
    matrix, report = information(plan, ready_for(net, times), times)
    raise_if_failed(report.status, report.reached, times)
    if not is_traced(matrix) and not np.isfinite(matrix).all():
        raise JaxrnError(
            "The information is not finite at these times. Look for LogNormal noise on an amount "
            "of zero."
        )
    values = net._values
    return Information(repeats * matrix, stack([values[name] for name in plan.names]), plan.names)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _loss_and_slope(plan: Plan, criterion: str, net: Network, ts: Array) -> tuple[Array, Array]:
    units = _units(jnp.stack([net._values[name] for name in plan.names]))

    def loss(ts: Array) -> tuple[Array, Array]:
        matrix = information(plan, net, ts)[0] * jnp.outer(units, units)
        if criterion == "D":
            value = -jnp.linalg.slogdet(matrix).logabsdet
        else:
            value = jnp.log(jnp.trace(jnp.linalg.inv(matrix)))
        return value, value

    slope, value = jax.jacfwd(loss, has_aux=True)(ts)
    return value, slope


def best_times(
    net: Network,
    ts: Times,
    likelihood: str = "lna",
    params: Iterable[str] | None = None,
    *,
    snapshots: bool = False,
    window: tuple[float, float] | None = None,
    criterion: str = "D",
    inputs: Inputs = None,
) -> Float[np.ndarray, " time"]:
    """As many times as `ts`, moved by Adam to where they tell the most. The optimum is local.

    Args:
        net: The network, at the best guess of its values.
        ts: The times to begin from.
        likelihood: As for `fisher_information`.
        params: As for `fisher_information`.
        snapshots: As for `fisher_information`.
        window: The earliest and latest times allowed. The default is from `t0` to the last of `ts`.
        criterion: "D" shrinks the volume of the joint error; "A", the sum of relative variances.
        inputs: As for `fisher_information`.
    """
    require_choice("criterion", criterion, ("D", "A"))
    net, plan = _planned(net, likelihood, params, snapshots, ODE(rtol=1e-7), inputs)
    times = np.asarray(checked_times(ts, net.t0))
    limits = checked_times((net.t0, times[-1]) if window is None else window, net.t0)
    low, high = float(limits[0]), float(limits[-1])
    if np.any(np.clip(times, low, high) != times):
        raise JaxrnError(f"ts must lie within the window, from {low:g} to {high:g}.")
    at_first = fisher_information(
        net, times, likelihood, plan.names, snapshots=snapshots, ode=plan.likelihood.ode
    )
    if lost := at_first.unidentified:
        raise JaxrnError(
            f"These times cannot identify {listing(lost)}. Give more times, or fewer params."
        )

    first_move = _FIRST_MOVE * (high - low) / (len(times) + 2)
    adam = optax.adam(optax.cosine_decay_schedule(first_move, _DESIGN_STEPS))
    update = jax.jit(adam.update)
    memory = adam.init(times)
    best = times
    least_loss = np.inf
    for _ in range(_DESIGN_STEPS):
        # Times may pass one another. The solve needs them sorted, and Adam in their own places.
        order = np.argsort(times)
        loss, slope = jax.device_get(_loss_and_slope(plan, criterion, net, times[order]))
        if loss < least_loss:
            least_loss = loss
            best = times[order]
        change, memory = update(np.nan_to_num(slope[np.argsort(order)]) * (high - low), memory)
        times = np.clip(times + np.asarray(change), low, high)
    return best
