"""`bifurcations`: where equilibria appear, cross or lose stability as one value varies."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._arrays import as_float
from .._errors import JaxrnError, warn
from .._network.assembly import require_settable
from .._network.kinetics import Kinetics
from .._network.network import Network, checked
from .continuation import Point, Tracer
from .equilibria import find_equilibria, is_stable, known_kinetics, signs
from .roots import require_autonomous

# Uneven, so that no seed falls on a bifurcation at a round number.
_SEEDS = np.array([0.0013, 0.0171, 0.1137, 0.2419, 0.3683, 0.4931, 0.6217, 0.7459, 0.8713, 0.9967])


class Bifurcation(NamedTuple):
    """`kind` is "hopf", "fold" or "branch".

    At a Hopf point, `frequency` is in cycles per unit time.
    """

    kind: str
    value: float
    state: Float[np.ndarray, " species"]
    frequency: float = 0.0


class Branch(NamedTuple):
    values: Float[np.ndarray, " point"]
    states: Float[np.ndarray, "point species"]
    stable: Bool[np.ndarray, " point"]


@dataclass(frozen=True, eq=False)
class Diagram(Sequence[Bifurcation]):
    """The bifurcations by rising value, and the `branches` of equilibria that they lie on."""

    name: str
    species: tuple[str, ...]
    branches: list[Branch]
    _points: list[Bifurcation]

    def __getitem__(self, index: Any) -> Any:
        return self._points[index]

    def __len__(self) -> int:
        return len(self._points)

    def __repr__(self) -> str:
        return (
            f"[{', '.join(f'{point.kind} at {self.name} = {point.value:.6g}' for point in self)}]"
        )

    def plot(self, species: str | None = None, *, ax: Any = None) -> Any:
        """Draw one species' equilibria against the value, and return the matplotlib axes."""
        from .._plots.dynamics import plot_diagram

        return plot_diagram(self, species, ax)


def _classified(before: Point, after: Point, scale: np.ndarray) -> Bifurcation | None:
    *state, value = (before.place + after.place) / 2 * scale
    unstable = sorted((before.signature[0], after.signature[0]))
    crossing = before.eigenvalues[min(unstable[0], len(before.eigenvalues) - 1)]
    state_array = np.where(np.array(state) < 1e-7 * scale[:-1], 0.0, state)
    if before.orientation != after.orientation:
        return Bifurcation("branch", float(value), state_array)
    if unstable[1] - unstable[0] == 1:
        return Bifurcation("fold", float(value), state_array)
    if abs(crossing.imag) > 1e3 * abs(crossing.real):
        return Bifurcation("hopf", float(value), state_array, abs(crossing.imag) / (2 * np.pi))
    return (
        Bifurcation("branch", float(value), state_array)
        if np.any(signs(after.eigenvalues))
        else None
    )


def _lies_on(place: np.ndarray, points: list[Point]) -> bool:
    line = np.array([point.place for point in points]) / (np.abs(place) + 1e-4)
    gaps, offsets = np.diff(line, axis=0), place / (np.abs(place) + 1e-4) - line[:-1]
    shares = np.clip(np.sum(gaps * offsets, axis=1) / (np.sum(gaps**2, axis=1) + 1e-300), 0, 1)
    return bool(np.any(np.linalg.norm(offsets - shares[:, None] * gaps, axis=1) < 5e-3))


def _merged(found: list[Bifurcation], scale: np.ndarray) -> list[Bifurcation]:
    """A crossing is met once on each branch, and looks like a fold from a pitchfork's side."""
    kept: list[Bifurcation] = []
    for point in sorted(found, key=lambda point: point.kind):
        gaps = (
            np.append(point.state - other.state, 100 * (point.value - other.value)) / scale
            for other in kept
        )
        if not any(np.abs(gap).max() < 2e-3 for gap in gaps):
            kept.append(point)
    return sorted(kept, key=lambda point: point.value)


def bifurcations(net: Network, name: str, between: tuple[float, float]) -> Diagram:
    """The Hopf, fold and branch points of the non-negative equilibria as one value varies.

    Args:
        net: The network.
        name: A parameter, or a start that sets a conserved total.
        between: The lowest and the highest value.
    """
    require_autonomous(net := checked(net), "bifurcations")
    require_settable(net._structure, name)
    ends = as_float(between, "The range")
    if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] >= ends[1]:
        raise JaxrnError(f"The range must be (low, high), with low below high; got {between}.")
    low, high = map(float, ends)
    net, seeds = net.replace({name: high}), []
    for value in low + _SEEDS * (high - low):
        states, is_continuum = find_equilibria(
            known_kinetics(Kinetics.of(checked(net.replace({name: value}))), "bifurcations")
        )
        if is_continuum:
            raise JaxrnError(
                "The equilibria form a continuum, so there is no branch to follow. Add births or "
                "deaths that pin them down."
            )
        seeds += [np.append(state, value) for state, _ in states]
    if not seeds:
        raise JaxrnError(f"No equilibrium was found for {name} from {low:g} to {high:g}.")
    typical = np.quantile(np.array(seeds)[:, :-1], 0.9, axis=0)
    scale = np.append(np.where(typical > 0, typical, typical.max() or 1.0), high - low)
    tracer, found = Tracer(net, name, scale, (low, high)), []
    lines: list[list[Point]] = []
    for place in seeds / scale:
        if any(_lies_on(place, line) for line in lines):
            continue
        for sign in (1, -1):
            if first := tracer.corrected(place, sign * np.eye(len(place))[-1]):
                line, is_whole = tracer.follow(first)
                if not is_whole:
                    warn(
                        f"A branch was lost at {name} = {line[-1].place[-1] * scale[-1]:.6g}, so "
                        f"bifurcations beyond it may be missing."
                    )
                lines.append(line)
                brackets = [
                    bracket
                    for pair in itertools.pairwise(line)
                    for bracket in tracer.changes(*pair)
                ]
                found += [point for bracket in brackets if (point := _classified(*bracket, scale))]
    branches = []
    for line in lines:
        places = np.array([point.place for point in line]) * scale
        stable = np.array([is_stable(point.eigenvalues) for point in line])
        branches.append(Branch(places[:, -1], np.maximum(places[:, :-1], 0), stable))
    return Diagram(
        name,
        net.species,
        branches,
        _merged([point for point in found if low <= point.value <= high], scale),
    )
