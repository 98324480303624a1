"""`equilibria`, and the choice of one equilibrium for the analyses that need one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._arrays import Numeric, as_float, concrete, is_traced, namespace, stack
from .._errors import JaxrnError, listing, suggestion, warn
from .._kinetics.kinetics import Kinetics
from .._network.network import Network, checked
from .quantities import quantity
from .roots import Roots, attached, reduced, require_autonomous, scattered, settle

_STARTS, _TRACED_STARTS = 256, 16


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A steady state. `eigenvalues` are within the conservation class, by falling real part.

    `point["A"]` reads a species, a concentration, a `let` quantity or a parameter, as in a run.
    """

    state: Float[Any, " species"]
    eigenvalues: Complex[Any, " free"]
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


def state_text(species: tuple[str, ...], state: Float[Any, " species"]) -> str:
    return listing(
        (f"{name} = {value:.5g}" for name, value in zip(species, np.asarray(state), strict=True)),
        16,
    )


def eigenvalues_of(jacobian: Float[Any, "... free free"]) -> Complex[Any, "... free"]:
    xp = namespace(jacobian)
    values = xp.linalg.eigvals(jacobian).astype(complex)
    return xp.take_along_axis(values, xp.lexsort((-values.imag, -values.real), axis=-1), axis=-1)


def signs(eigenvalues: Complex[Any, "... free"]) -> Float[Any, "... free"]:
    """The sign of each real part, or zero where it is only rounding error."""
    xp, size = namespace(eigenvalues), abs(eigenvalues)
    noise = 1e-9 * size + 1e-14 * xp.max(size, axis=-1, keepdims=True, initial=0.0)
    return xp.where(abs(eigenvalues.real) > noise, xp.sign(eigenvalues.real), 0.0)


def is_stable(eigenvalues: Complex[Any, "... free"]) -> Bool[Any, "..."]:
    return (signs(eigenvalues) < 0).all(axis=-1)


def _distinct(roots: Roots) -> list[tuple[np.ndarray, np.ndarray]]:
    kept: list[tuple[np.ndarray, np.ndarray]] = []
    for state, jacobian in zip(
        roots.states[roots.found], roots.jacobians[roots.found], strict=True
    ):
        if not any(
            np.all(
                np.abs(state - other) <= 1e-5 * (abs(state) + abs(other)) + 1e-13 * abs(other).max()
            )
            for other, _ in kept
        ):
            kept.append((state, jacobian))
    return kept


def find_equilibria(kinetics: Kinetics) -> tuple[list[tuple[np.ndarray, np.ndarray]], bool]:
    """Each state with its Jacobian, and whether some lie on a continuum, of which one is kept."""
    start = stack(kinetics.starts)
    with jax.core.eval_context():
        reduced(kinetics)  # raises if a total is undefined, which compiled code cannot
        roots = jax.device_get(settle(kinetics, scattered(start, kinetics.written.signed, _STARTS)))
        if 1 < len(found := _distinct(roots)) < 50:
            # A saddle lies between the states that it separates.
            rng, states = np.random.default_rng(1), np.array([state for state, _ in found])
            ends, shares = (
                rng.integers(len(states), size=(2, _STARTS)),
                rng.uniform(size=(_STARTS, 1)),
            )
            between = (shares * states[ends[0]] + (1 - shares) * states[ends[1]]) * rng.lognormal(
                0, 0.2, (_STARTS, len(start))
            )
            more = jax.device_get(settle(kinetics, between))
            found = _distinct(Roots(*map(np.concatenate, zip(roots, more, strict=True))))
    singular = [
        i
        for i, (_, jacobian) in enumerate(found)
        if np.any((signs(e := eigenvalues_of(jacobian)) == 0) & (e.imag == 0))
    ]
    spare = set(singular[1:] if len(singular) > 4 else [])
    return sorted(
        (pair for i, pair in enumerate(found) if i not in spare), key=lambda pair: tuple(pair[0])
    ), bool(spare)


def known_kinetics(kinetics: Kinetics, what: str) -> Kinetics:
    if is_traced(known := concrete(kinetics)):
        raise JaxrnError(
            f"{what} searches from Python, so it works under grad but not under jit or vmap."
        )
    return known


def equilibria(net: Network) -> list[Equilibrium]:
    """Every steady state that a multi-start finds, with the model's conserved totals.

    Only a rate rule's variable may be negative. They are sorted by the first species. States and
    eigenvalues can be differentiated by `jax.grad`.
    """
    require_autonomous(net := checked(net), "equilibria")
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


def as_state(net: Network, state: Any, what: str) -> Float[Any, "... species"]:
    """A state from an array in the species' order, or from a mapping that overrides the starts."""
    if isinstance(state, Mapping):
        for name in set(state).difference(net.species):
            raise JaxrnError(f"{what} names no species '{name}'. {suggestion(name, net.species)}")
        return stack(
            [as_float(state.get(name, start), name) for name, start in net.initial.items()], axis=-1
        )
    state = as_float(state.state if isinstance(state, Equilibrium) else state, what)
    if state.shape[-1:] != (len(net.species),):
        raise JaxrnError(
            f"{what} must hold one density for each of {listing(net.species)}; its shape is "
            f"{state.shape}."
        )
    return state


def _nearest(states: Any, suitable: Any, target: Any) -> Any:
    xp = namespace(states, suitable, target)
    distances = xp.sum((states - target) ** 2 / (abs(states) + abs(target) + 1e-300), axis=-1)
    return xp.argmin(xp.where(suitable, distances, np.inf))


def chosen_equilibrium(
    net: Network,
    near: Any,
    suits: Callable[[Any], Any],
    kind: str,
    advice: str,
    option: str = "near",
) -> tuple[Float[Any, " species"], Float[Any, "free free"]]:
    """The equilibrium whose eigenvalues suit, nearest to `near` or the start, and its Jacobian.

    With none, this is an error, or NaN under `jit` or `vmap`.
    """
    kinetics = Kinetics.of(net)
    target = stack(kinetics.starts) if near is None else as_state(net, near, "near")
    if is_traced(known := concrete((kinetics, target))):
        fixed, target = jax.lax.stop_gradient((kinetics, target))
        roots = settle(fixed, scattered(target, net._structure.signed, _TRACED_STARTS, jnp))
        suitable = roots.found & suits(
            eigenvalues_of(jnp.where(roots.found[:, None, None], roots.jacobians, 0.0))
        )
        state: Array = roots.states[_nearest(roots.states, suitable, target)]
        return attached(kinetics, jnp.where(jnp.any(suitable), state, np.nan))
    found = [pair for pair in find_equilibria(known[0])[0] if suits(eigenvalues_of(pair[1]))]
    if not found:
        raise JaxrnError(f"No {kind} was found. {advice}")
    chosen = found[_nearest(np.array([state for state, _ in found]), True, known[1])]
    if len(found) > 1 and near is None:
        warn(
            f"There is more than one {kind}. This is the one nearest the start "
            f"({state_text(net.species, chosen[0])}); choose with {option}=."
        )
    return attached(kinetics, chosen[0]) if is_traced(kinetics) else chosen
