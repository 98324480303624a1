"""`equilibria`, and the choice of one equilibrium for the analyses that need one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from numpy.typing import ArrayLike

from .._arrays import Numeric, as_float, concrete, is_traced, namespace, stack
from .._errors import JaxrnError, listing, suggestion, warn
from .._kinetics.kinetics import Kinetics
from .._network.network import Network, checked
from .._solve.steady import reduced
from .quantities import quantity
from .roots import Roots, Values, attached, require_autonomous, scattered, settle

_STARTS, _TRACED_STARTS = 256, 16
# Each pair is a share of a number's own size, and a share of the largest beside it.
_EIGENVALUE_NOISE = 1e-9, 1e-14
_SAME_STATE = 1e-5, 1e-13
_MOST_TO_PAIR = 50  # with more states than this, none is sought between them
_JITTER = 0.2  # the sd of the logarithm of a start between two states
_MOST_SINGULAR = 4  # more states than this with a zero eigenvalue are taken for a continuum
_MOST_LISTED = 16
_TINY = 1e-300  # keeps 0 / 0 at zero


class Linearised(NamedTuple):
    state: Float[np.ndarray, " species"]
    jacobian: Float[np.ndarray, "free free"]


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A steady state. `eigenvalues` are within the conservation class, by falling real part.

    `point["A"]` reads a species, a concentration, a `let` quantity or a parameter, as in a run.
    """

    state: Float[Values, " species"]
    eigenvalues: Complex[Values, " free"]
    stable: bool
    species: tuple[str, ...]
    _net: Network

    def __getitem__(self, name: str) -> Numeric:
        return quantity(self._net, name, self.state)

    def __repr__(self) -> str:
        return (
            f"<{'Stable' if self.stable else 'Not stable'} equilibrium: "
            f"{state_text(self.species, concrete(self.state))}>"
        )


# Densities in the species' order, a mapping that overrides the starts, or an equilibrium.
StateLike: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | Equilibrium


def state_text(species: tuple[str, ...], state: Float[Values, " species"]) -> str:
    pairs = zip(species, np.asarray(state), strict=True)
    return listing((f"{name} = {value:.5g}" for name, value in pairs), _MOST_LISTED)


def eigenvalues_of(jacobian: Float[Values, "... free free"]) -> Complex[Numeric, "... free"]:
    """By falling real part, and then by falling imaginary part."""
    xp = namespace(jacobian)
    values = xp.linalg.eigvals(jacobian).astype(complex)
    order = xp.lexsort((-values.imag, -values.real), axis=-1)
    return xp.take_along_axis(values, order, axis=-1)


def signs(eigenvalues: Complex[Values, "... free"]) -> Float[Values, "... free"]:
    """The sign of each real part, or zero where it is only rounding error."""
    xp = namespace(eigenvalues)
    size = xp.abs(eigenvalues)
    largest = xp.max(size, axis=-1, keepdims=True, initial=0.0)
    noise = _EIGENVALUE_NOISE[0] * size + _EIGENVALUE_NOISE[1] * largest
    return xp.where(abs(eigenvalues.real) > noise, xp.sign(eigenvalues.real), 0.0)


def is_stable(eigenvalues: Complex[Values, "... free"]) -> Bool[Values, "..."]:
    return namespace(eigenvalues).all(signs(eigenvalues) < 0, axis=-1)


def _is_same(state: Float[np.ndarray, " species"], other: Float[np.ndarray, " species"]) -> bool:
    near = _SAME_STATE[0] * (abs(state) + abs(other)) + _SAME_STATE[1] * abs(other).max()
    return bool(np.all(np.abs(state - other) <= near))


def _with_new(known: list[Linearised], roots: Roots) -> list[Linearised]:
    """The known equilibria, and then each root that differs from all before it."""
    states, found, jacobians = map(np.asarray, roots)
    kept = list(known)
    for state, jacobian in zip(states[found], jacobians[found], strict=True):
        if not any(_is_same(state, other.state) for other in kept):
            kept.append(Linearised(state, jacobian))
    return kept


def _between(found: list[Linearised]) -> Float[np.ndarray, "start species"]:
    """Starts near the lines that join the states, since a saddle lies between those it parts."""
    rng = np.random.default_rng(1)
    states = np.array([point.state for point in found])
    first, second = states[rng.integers(len(states), size=(2, _STARTS))]
    shares = rng.uniform(size=(_STARTS, 1))
    return (shares * first + (1 - shares) * second) * rng.lognormal(0, _JITTER, first.shape)


def _is_singular(jacobian: Float[np.ndarray, "free free"]) -> bool:
    values = eigenvalues_of(jacobian)
    return bool(np.any((signs(values) == 0) & (values.imag == 0)))


def find_equilibria(kinetics: Kinetics) -> tuple[list[Linearised], bool]:
    """Each state with its Jacobian, and whether some lie on a continuum, of which one is kept."""
    starts = scattered(stack(kinetics.starts), kinetics.written.signed, _STARTS)
    with jax.core.eval_context():
        reduced(kinetics)  # raises if a total is undefined, which compiled code cannot
        found = _with_new([], settle(kinetics, starts))
        if 1 < len(found) < _MOST_TO_PAIR:
            found = _with_new(found, settle(kinetics, _between(found)))
    singular = [i for i, point in enumerate(found) if _is_singular(point.jacobian)]
    is_continuum = len(singular) > _MOST_SINGULAR
    if is_continuum:
        found = [point for i, point in enumerate(found) if i not in singular[1:]]
    return sorted(found, key=lambda point: tuple(point.state)), is_continuum


def known_kinetics(kinetics: Kinetics, what: str) -> Kinetics:
    known = concrete(kinetics)
    if is_traced(known):
        raise JaxrnError(
            f"{what} searches from Python, so it works under grad but not under jit or vmap."
        )
    return known


def equilibria(net: Network) -> list[Equilibrium]:
    """Every steady state that a multi-start finds, with the model's conserved totals.

    Only a rate rule's variable may be negative. They are sorted by the first species. States and
    eigenvalues can be differentiated by `jax.grad`.
    """
    net = checked(net)
    require_autonomous(net, "equilibria")
    kinetics = Kinetics.of(net)
    found, is_continuum = find_equilibria(known_kinetics(kinetics, "equilibria"))
    if is_continuum:
        warn(
            "The equilibria are not isolated: they form a continuum, of which only one point is "
            "listed."
        )
    results = []
    for state, jacobian in found:
        stable = bool(is_stable(eigenvalues_of(jacobian)))
        if is_traced(kinetics):
            state, jacobian = attached(kinetics, state)
        results.append(Equilibrium(state, eigenvalues_of(jacobian), stable, net.species, net))
    return results


def as_state(net: Network, state: StateLike, what: str) -> Float[Numeric, "... species"]:
    """A state from an array in the species' order, or from a mapping that overrides the starts."""
    if isinstance(state, Mapping):
        for name in state:
            if name not in net.species:
                hint = suggestion(name, net.species)
                raise JaxrnError(f"{what} names no species '{name}'. {hint}")
        columns = [as_float(state.get(name, start), name) for name, start in net.initial.items()]
        return stack(columns, axis=-1)
    densities = as_float(state.state if isinstance(state, Equilibrium) else state, what)
    if densities.shape[-1:] != (len(net.species),):
        raise JaxrnError(
            f"{what} must hold one density for each of {listing(net.species)}; its shape is "
            f"{densities.shape}."
        )
    return densities


def _nearest(
    states: Float[Values, "start species"],
    target: Float[Values, " species"],
    suitable: Bool[Values, " start"] | bool = True,
) -> Int[Numeric, ""]:
    """By the χ² distance, in which a scarce species counts too."""
    xp = namespace(states, suitable, target)
    distances = xp.sum((states - target) ** 2 / (xp.abs(states) + xp.abs(target) + _TINY), axis=-1)
    return xp.argmin(xp.where(suitable, distances, np.inf))


_Suits: TypeAlias = Callable[[Complex[Values, "... free"]], Bool[Values, "..."]]


def _traced_choice(
    kinetics: Kinetics, target: Float[Values, " species"], suits: _Suits
) -> Float[Values, " species"]:
    """The choice from a few starts about the target, in array code: NaN if none suits."""
    kinetics, target = jax.lax.stop_gradient((kinetics, jnp.asarray(target)))
    roots = settle(kinetics, scattered(target, kinetics.written.signed, _TRACED_STARTS))
    jacobians = jnp.where(roots.found[:, None, None], roots.jacobians, 0.0)
    suitable = roots.found & suits(eigenvalues_of(jacobians))
    state = roots.states[_nearest(roots.states, target, suitable)]
    return jnp.where(jnp.any(suitable), state, np.nan)


def chosen_equilibrium(
    net: Network,
    near: StateLike | None,
    suits: _Suits,
    kind: str,
    advice: str,
    option: str = "near",
) -> tuple[Float[Values, " species"], Float[Values, "free free"]]:
    """The equilibrium whose eigenvalues suit, nearest to `near` or the start, and its Jacobian.

    With none, this is an error, or NaN under `jit` or `vmap`.
    """
    kinetics = Kinetics.of(net)
    target = stack(kinetics.starts) if near is None else as_state(net, near, "near")
    known, known_target = concrete((kinetics, target))
    if is_traced(known, known_target):
        return attached(kinetics, _traced_choice(kinetics, target, suits))
    found, _ = find_equilibria(known)
    suitable = [point for point in found if suits(eigenvalues_of(point.jacobian))]
    if not suitable:
        raise JaxrnError(f"No {kind} was found. {advice}")
    chosen = suitable[_nearest(np.array([point.state for point in suitable]), known_target)]
    if len(suitable) > 1 and near is None:
        warn(
            f"There is more than one {kind}. This is the one nearest the start "
            f"({state_text(net.species, chosen.state)}); choose with {option}=."
        )
    return attached(kinetics, chosen.state) if is_traced(kinetics) else chosen
