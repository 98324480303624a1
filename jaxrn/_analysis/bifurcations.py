"""`bifurcations`: where equilibria appear, cross or lose stability as one value varies."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, overload

import numpy as np
from jaxtyping import Bool, Float

from .._arrays import as_float
from .._errors import JaxrnError, warn
from .._kinetics.kinetics import Kinetics
from .._network.assembly import require_settable
from .._network.network import Network, checked
from .continuation import ZERO_WITHIN, Place, Point, Tracer
from .equilibria import find_equilibria, is_stable, known_kinetics, signs
from .quantities import quantity
from .roots import require_autonomous

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Uneven, so that no seed falls on a bifurcation at a round number.
_SEEDS = np.array([0.0013, 0.0171, 0.1137, 0.2419, 0.3683, 0.4931, 0.6217, 0.7459, 0.8713, 0.9967])
# More seeds lie at these shares of the range from zero, where a wide range hides the most.
_SMALL_SEEDS = 1.37 * 10.0 ** -np.arange(4, 10)
# Bounds on the least size that matters in a coordinate, as a share of its scale.
_FINEST, _COARSEST = 1e-12, 1e-4
# A branch is followed until a state is this many times the largest at any seed.
_RUNAWAY = 1e4
_TYPICAL = 0.9  # the quantile of the seeds that sets a coordinate's scale
_FLOOR = 0.1  # the least size that matters, as a share of the least at any seed
_IMAGINARY = 1e3  # how far an eigenvalue's imaginary part exceeds its real part at a Hopf point
_ON_A_LINE = 5e-3  # a relative distance
_SAME_STATE, _SAME_VALUE = 2e-3, 2e-5  # in the tracer's units
_TINY = 1e-300  # keeps 0 / 0 at zero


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
    _net: Network

    @overload
    def __getitem__(self, index: int) -> Bifurcation: ...

    @overload
    def __getitem__(self, index: slice) -> list[Bifurcation]: ...

    def __getitem__(self, index: int | slice) -> Bifurcation | list[Bifurcation]:
        return self._points[index]

    def __len__(self) -> int:
        return len(self._points)

    def __repr__(self) -> str:
        points = (f"{point.kind} at {self.name} = {point.value:.6g}" for point in self)
        return f"[{', '.join(points)}]"

    def plot(self, species: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw a species or other quantity against the value, and return the matplotlib axes."""
        from .._plots.dynamics import Curve, Mark, plot_diagram

        shown = self.species[0] if species is None else species

        def heights(values: float | np.ndarray, states: np.ndarray) -> np.ndarray:
            if shown in self.species:
                return states[..., self.species.index(shown)]
            return np.asarray(quantity(self._net.replace({self.name: values}), shown, states))

        curves = [
            Curve(values, heights(values, states), stable)
            for values, states, stable in self.branches
        ]
        marks = [Mark(p.kind, p.value, float(heights(p.value, p.state))) for p in self]
        return plot_diagram(self.name, shown, curves, marks, ax)


def _classified(
    before: Point, after: Point, tracer: Tracer, signed: Bool[np.ndarray, " species"]
) -> Bifurcation | None:
    """The bifurcation within a tight bracket, or None if the change there is only rounding."""
    place = (before.place + after.place) / 2
    is_zero = np.where(signed, abs(place[:-1]), place[:-1]) < ZERO_WITHIN * tracer.floors[:-1]
    state = np.where(is_zero, 0.0, place[:-1] * tracer.scale[:-1])
    value = float(place[-1] * tracer.scale[-1])
    fewer, more = sorted((before.unstable_count, after.unstable_count))
    crossing = before.eigenvalues[min(fewer, len(before.eigenvalues) - 1)]
    if before.orientation != after.orientation:
        return Bifurcation("branch", value, state)
    if more - fewer == 1:
        return Bifurcation("fold", value, state)
    if abs(crossing.imag) > _IMAGINARY * abs(crossing.real):
        return Bifurcation("hopf", value, state, abs(crossing.imag) / (2 * np.pi))
    if np.any(signs(after.eigenvalues)):  # real eigenvalues cross together, as symmetry allows
        return Bifurcation("branch", value, state)
    return None


def _crossings(line: list[Point], tracer: Tracer) -> list[tuple[Point, Point]]:
    """Brackets of each change, between points at which no eigenvalue is lost in rounding."""
    lost = [np.sum(signs(point.eigenvalues) == 0) for point in line]
    clear = itertools.compress(line, np.equal(lost, min(lost)))
    return [bracket for pair in itertools.pairwise(clear) for bracket in tracer.changes(*pair)]


def _lies_on(place: Place, points: list[Point], floors: Place) -> bool:
    """Whether the place is near any segment of the line through the points."""
    sizes = np.abs(place) + floors
    line = np.array([point.place for point in points]) / sizes
    segments = np.diff(line, axis=0)
    offsets = place / sizes - line[:-1]
    along = np.sum(segments * offsets, axis=1) / (np.sum(segments**2, axis=1) + _TINY)
    misses = offsets - np.clip(along, 0, 1)[:, None] * segments
    return bool(np.any(np.linalg.norm(misses, axis=1) < _ON_A_LINE))


def _merged(found: list[Bifurcation], tracer: Tracer) -> list[Bifurcation]:
    """A crossing is met once on each branch, and looks like a fold from a pitchfork's side."""
    kept: list[Bifurcation] = []
    for point in sorted(found, key=lambda point: point.kind):
        place = np.append(point.state, point.value) / tracer.scale
        units = tracer.units(place)
        near = np.append(_SAME_STATE * units[:-1] + tracer.floors[:-1], _SAME_VALUE * units[-1])
        others = (np.append(other.state, other.value) / tracer.scale for other in kept)
        if not any(np.all(np.abs(place - other) < near) for other in others):
            kept.append(point)
    return sorted(kept, key=lambda point: point.value)


def _seeds(
    net: Network, name: str, values: Float[np.ndarray, " seed"]
) -> tuple[list[np.ndarray], bool]:
    """Each isolated equilibrium followed by its value, and whether any value has a continuum."""
    seeds: list[np.ndarray] = []
    any_continuum = False
    for value in values:
        kinetics = known_kinetics(Kinetics.of(checked(net.replace({name: value}))), "bifurcations")
        states, is_continuum = find_equilibria(kinetics)
        any_continuum |= is_continuum
        if not is_continuum:
            seeds += [np.append(state, value) for state, _ in states]
    return seeds, any_continuum


def _tracer(
    net: Network,
    name: str,
    ends: tuple[float, float],
    even: list[np.ndarray],
    small: list[np.ndarray],
) -> Tracer:
    """The even seeds set each coordinate's scale, and all seeds the sizes that it spans."""
    typical = np.quantile(np.abs(even or small)[:, :-1], _TYPICAL, axis=0)
    scale = np.append(np.where(typical > 0, typical, typical.max() or 1.0), ends[1] - ends[0])
    sizes = np.abs(even + small) / scale
    least = np.min(sizes, axis=0, where=sizes > 0, initial=np.inf)
    floors = np.clip(_FLOOR * least, _FINEST, _COARSEST)
    ceiling = _RUNAWAY * max(sizes[:, :-1].max(), 1)
    return Tracer(net, name, scale, ends, floors, ceiling)


def _lines(tracer: Tracer, seeds: list[np.ndarray], name: str) -> list[list[Point]]:
    """The branch both ways from each seed that no earlier one passed through."""
    lines: list[list[Point]] = []
    for place in seeds / tracer.scale:
        if any(_lies_on(place, line, tracer.floors) for line in lines):
            continue
        for sign in (1, -1):
            first = tracer.corrected(place, sign * np.eye(len(place))[-1])
            if first is None:
                continue
            line, is_whole = tracer.follow(first)
            lines.append(line)
            end = line[-1].place[-1]
            if not is_whole and abs(end) > _SMALL_SEEDS[-2]:
                warn(
                    f"A branch was lost at {name} = {end * tracer.scale[-1]:.6g}, so "
                    f"bifurcations beyond it may be missing."
                )
    return lines


def bifurcations(net: Network, name: str, between: tuple[float, float]) -> Diagram:
    """The Hopf, fold and branch points of the equilibria as one value varies.

    Args:
        net: The network.
        name: A parameter, or a start that sets a conserved total.
        between: The lowest and the highest value.
    """
    net = checked(net)
    require_autonomous(net, "bifurcations")
    require_settable(net._structure, name)
    ends = as_float(between, "The range")
    if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] >= ends[1]:
        raise JaxrnError(f"The range must be (low, high), with low below high; got {between}.")
    low, high = map(float, ends)
    net = net.replace({name: high})
    even, is_continuum = _seeds(net, name, low + _SEEDS * (high - low))
    if is_continuum:
        raise JaxrnError(
            "The equilibria form a continuum, so there is no branch to follow. Add births or "
            "deaths that pin them down."
        )
    near_zero = np.append(_SMALL_SEEDS, -_SMALL_SEEDS) * (high - low)
    small, _ = _seeds(net, name, near_zero[(low < near_zero) & (near_zero < high)])
    if not even and not small:
        raise JaxrnError(f"No equilibrium was found for {name} from {low:g} to {high:g}.")
    tracer = _tracer(net, name, (low, high), even, small)
    signed = net._structure.signed
    branches, found = [], []
    for line in _lines(tracer, even + small, name):
        places = np.array([point.place for point in line]) * tracer.scale
        states = np.where(signed, places[:, :-1], np.maximum(places[:, :-1], 0))
        stable = np.array([is_stable(point.eigenvalues) for point in line])
        branches.append(Branch(places[:, -1], states, stable))
        found += [_classified(*bracket, tracer, signed) for bracket in _crossings(line, tracer)]
    in_range = [point for point in found if point is not None and low <= point.value <= high]
    return Diagram(name, net.species, branches, _merged(in_range, tracer), net)
