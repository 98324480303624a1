"""`expected_rate` and `polar`: what the jump process does on average that the ODE does not."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._arrays import Times, is_traced, namespace
from .._equations.polar import Frame, jump_rates, solve_polar
from .._errors import JaxrnError, require_choice, suggestion, warn
from .._kinetics.counts import JumpProcess
from .._kinetics.kinetics import Kinetics
from .._language.expression import names_in
from .._language.operations import evaluate
from .._language.syntax import parse_expression
from .._network.conservation import reduction
from .._network.network import Network, checked
from .._network.validation import require_no_events
from .._solve.flow import checked_times, raise_if_failed
from .._solve.settings import ODE, checked_settings
from .._solve.stepping import Report
from .._status import StatusField, WithStatus
from .equilibria import StateLike, as_state, chosen_equilibrium, is_stable
from .quantities import quantity
from .roots import Values, reduced_jacobian, require_autonomous, require_plain_start

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROUNDING = 1e-9  # an amount is negative beyond this share of the largest


def _as_function(net: Network, f: str | Callable[[Array], Array]) -> Callable[[Array], Array]:
    if callable(f):
        return f
    if not isinstance(f, str):
        raise JaxrnError("f must be a JAX function of the state, or an expression such as 'A * B'.")
    expression = parse_expression(f)
    known = net._structure.scope(net._values, net.t0, net.initial.values())
    for name in names_in(expression):
        if name not in known:
            raise JaxrnError(f"Unknown name '{name}'. {suggestion(name, known)}")
    return lambda x: jnp.asarray(evaluate(expression, net._structure.scope(net._values, net.t0, x)))


def expected_rate(
    net: Network, f: str | Callable[[Array], Array], state: StateLike, *, gap: bool = False
) -> Float[Array, "..."]:
    """The mean rate of change of `f(state)` under the jump process: Σ W(n) (f(x + ν/Ω) − f(x)).

    Args:
        net: The network. Rates that depend on time are taken at `t0`.
        f: A JAX function of the array of densities, or an expression such as "S * I".
        state: Densities, with any leading axes, or a mapping from species to density.
        gap: Subtract the rate along the mean drift Σ W ν/Ω, which is all that an ODE sees.
    """
    net = checked(net)
    require_no_events(net._structure, "expected_rate")
    process = JumpProcess.of(net)
    function = _as_function(net, f)
    states = as_state(net, state, "state")
    jumps = process.kinetics.stoichiometry().T / process.size

    def one(x: Array) -> Array:
        def change(jump: Array) -> Array:
            here, slope = jax.jvp(function, (x,), (jump,)) if gap else (function(x), 0.0)
            return function(x + jump) - here - slope

        rates = jump_rates(process, net.t0, x)
        changes = jax.vmap(change)(jnp.asarray(jumps))
        # f need not be defined where a jump that cannot happen would land.
        cannot_happen = jnp.expand_dims(rates == 0, tuple(range(1, changes.ndim)))
        return jnp.tensordot(rates, jnp.where(cannot_happen, 0.0, changes), 1)

    rates = jax.jit(jax.vmap(one))(states.reshape(-1, len(net.species)))
    return rates.reshape(states.shape[:-1] + rates.shape[1:])


def _eigenvector(matrix: Array, value: Array, right: Array, left: Array) -> Array:
    """The eigenvector near `right`, from a bordered system that JAX can differentiate."""
    bordered = jnp.block(
        [
            [matrix - value * jnp.eye(len(matrix)), left.conj()[:, None]],
            [right.conj(), jnp.zeros(1)],
        ]
    )
    return jnp.linalg.solve(bordered, jnp.eye(len(bordered))[-1])[:-1]


def _leading_plane(
    jacobian: Float[Array, "free free"],
) -> tuple[Float[Array, "free 2"], Float[Array, "2 free"]]:
    """The right and left eigenvectors of the leading complex pair, as real planes. NaN if none."""
    values, vectors = jnp.linalg.eig(jax.lax.stop_gradient(jacobian))
    k = jnp.argmax(jnp.where(values.imag > 0, values.real, -np.inf))
    known_right, known_left = vectors[:, k], jnp.linalg.inv(vectors)[k]
    # This equals values[k], and carries its first derivative.
    value = jnp.where(values[k].imag > 0, known_left @ jacobian @ known_right, np.nan)
    right = _eigenvector(jacobian, value, known_right, known_left)
    left = _eigenvector(jacobian.T, value, known_left, known_right)
    return jnp.stack([right.real, right.imag], axis=1), jnp.stack([left.real, left.imag])


@jax.jit
def _frame(kinetics: Kinetics, centre: Float[Values, " species"]) -> Frame:
    """The plane of the free species if there are two, and else of the leading complex pair."""
    free, link, _ = reduction(kinetics.written)
    span = along = jnp.eye(2)
    if len(free) > 2:
        span, along = _leading_plane(jnp.nan_to_num(reduced_jacobian(kinetics, centre)))
    basis, triangle = jnp.linalg.qr(link @ span)
    basis = basis * jnp.sign(jnp.diag(triangle))  # QR leaves each column's sign open
    along = along @ np.eye(len(link))[free]
    return Frame(centre, basis, jnp.linalg.solve(along @ basis, along))


def frame_about(net: Network, centre: StateLike | None, what: str) -> Frame:
    require_autonomous(net, what)
    rank = len(reduction(net._structure).free)
    if rank < 2:
        raise JaxrnError(
            f"{what} needs a plane to turn in, and this model has only {rank} free species."
        )

    def suits(eigenvalues: Complex[Values, "... free"]) -> Bool[Values, "..."]:
        turns = namespace(eigenvalues).any(eigenvalues.imag != 0, axis=-1)
        return turns | (is_stable(eigenvalues) & (rank == 2))

    if centre is None:
        advice = "Give centre=." if rank == 2 else "The flow has no plane in which it turns."
        centre, _ = chosen_equilibrium(
            net, None, suits, "equilibrium to turn about", advice, "centre"
        )
    frame = _frame(Kinetics.of(net), as_state(net, centre, "centre"))
    if not is_traced(frame) and np.isnan(frame.basis).any():
        raise JaxrnError(
            "The flow does not turn at this centre: its Jacobian has no complex eigenvalues."
        )
    return frame


class Polar(WithStatus, eqx.Module):
    """A path of the polar ODE, as `radius` and `angle` about `centre` and as the densities `ys`.

    The angle is unwrapped. With two species it runs from the first one's axis towards the second's.
    """

    ts: Float[Array, " time"]
    radius: Float[Array, " time"]
    angle: Float[Array, " time"]
    ys: Float[Array, "time species"]
    centre: Float[Array, " species"]
    status: StatusField
    net: Network

    @property
    def species(self) -> tuple[str, ...]:
        return self.net.species

    def __getitem__(self, name: str) -> Float[Array, " time"]:
        return jnp.asarray(quantity(self.net, name, self.ys, self.ts))

    def plot(self, *species: str, ax: "Axes | None" = None) -> "Axes":
        """Draw the path of two species about the centre, and return the matplotlib axes."""
        from .._plots.oscillations import plot_polar

        names = species or self.species[:2]
        if len(names) != 2:
            raise JaxrnError("Name two species, across and then up.")
        for name in names:
            require_choice("species", name, self.species)
        columns = [self.species.index(name) for name in names]
        path = np.asarray(self.ys)[:, columns]
        return plot_polar(names, path, np.asarray(self.centre)[columns], ax)


@functools.partial(jax.jit, static_argnums=0)
def _polar(ode: ODE, net: Network, frame: Frame, ts: Float[Array, " time"]) -> tuple[Polar, Report]:
    kinetics = JumpProcess.of(net).kinetics
    ys, report = solve_polar(ode, kinetics, frame, frame.coordinates(kinetics.start), ts)
    radius, angle = ys.T
    states = frame.state(radius, angle)
    return Polar(ts, radius, angle, states, frame.centre, report.status, net), report


def polar(
    net: Network, ts: Times, centre: StateLike | None = None, *, ode: ODE | None = None
) -> Polar:
    """Solve the polar ODE from the start, about `centre` or an equilibrium at which the flow turns.

    With more than two free species, the path lies in the plane of the leading complex eigenvalues,
    onto which the start is projected.
    """
    net = checked(net)
    require_plain_start(net, "polar")
    ts = checked_times(ts, net.t0)
    result, report = _polar(checked_settings(ode), net, frame_about(net, centre, "polar"), ts)
    raise_if_failed(report.status, report.reached, ts)
    if not is_traced(result) and np.min(result.ys) < -_ROUNDING * np.max(result.ys):
        warn(
            "The polar ODE reaches a negative amount, where it means nothing: at this size, real "
            "paths would die out."
        )
    return result
