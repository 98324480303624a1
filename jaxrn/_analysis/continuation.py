"""Follows a branch of equilibria through folds, by pseudo-arclength continuation."""

from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._arrays import matmul
from .._kinetics.kinetics import Kinetics
from .._network.network import Network
from .._solve.roots import Equations, Flag, Matrix, Trial, Vector, find_root
from .._solve.steady import imbalance, reduced
from .equilibria import eigenvalues_of, signs

# The state and then the parameter, each over its scale.
Place: TypeAlias = Float[np.ndarray, " coordinate"]

# Lengths are in the local units of `Tracer.units`.
_FIRST, _LONGEST, _SHORTEST = 0.001, 0.01, 1e-9
_GROWTH = 1.5
_AT_AN_EDGE = 1e-5
_TIGHT_BRACKET = 1e-8
_MOST_STEPS = 6000
_UNITS_PER_SIZE = 10
# A step is too long if its tangent turns, or its prediction misses by this share of its length.
_STRAIGHT = 0.995  # a cosine
_WORST_MISS = 0.1
_SAME_WAY = 0.9  # a cosine
_FEWEST_IN_A_LOOP = 20
# An amount is negative beyond this share of the least size that matters.
ZERO_WITHIN = 1e-3
# Newton's tolerance loosens, since rounding limits it when rates differ widely.
_STRICT, _LOOSE = 1e-10, 1e-6
_STRICT_STEPS = 6


class Point(NamedTuple):
    place: Place
    tangent: Place
    eigenvalues: Complex[np.ndarray, " free"]
    orientation: float  # changes sign where another branch crosses

    @property
    def unstable_count(self) -> int:
        return int(np.sum(signs(self.eigenvalues) > 0))

    @property
    def signature(self) -> tuple[int, float]:
        """What changes only at a bifurcation."""
        return self.unstable_count, self.orientation


class _Corrector(Equations):
    """An equilibrium on the plane through `origin` across `normal`.

    The unknowns are the offsets from `origin` of the state and the parameter, each in its `units`.
    """

    name: str = eqx.field(static=True)
    net: Network
    origin: Vector
    units: Vector
    normal: Vector
    max_steps: ClassVar[int] = 2 * _STRICT_STEPS

    def at(self, point: Vector) -> tuple[Kinetics, Float[Array, " species"]]:
        values = self.origin + point * self.units
        return Kinetics.of(self.net.replace({self.name: values[-1]})), values[:-1]

    def residual(self, point: Vector) -> Vector:
        return jnp.append(imbalance(*self.at(point)), jnp.sum(self.normal * point))

    def step(self, residual: Vector, jacobian: Matrix, earlier: Int[Array, ""]) -> Vector:
        sizes = jnp.max(abs(jacobian), axis=1)  # rows of one size, so that pivots are well chosen
        return super().step(residual / sizes, jacobian / sizes[:, None], earlier)

    def has_converged(self, trial: Trial) -> Flag:
        tolerance = jnp.where(trial.earlier < _STRICT_STEPS, _STRICT, _LOOSE)
        return jnp.all(abs(trial.step) < tolerance)


@jax.jit(static_argnums=0)
def _correct(
    name: str, net: Network, origin: Vector, units: Vector, normal: Vector
) -> tuple[Flag, Vector, Matrix, Float[Array, "free free"]]:
    """Whether it converged, the offset, and the Jacobians of the corrector and the free species."""
    corrector = _Corrector(name, net, origin, units, normal)
    _, converged, last = find_root(corrector, jnp.zeros_like(origin))
    free, link, _ = reduced(corrector.at(last.point)[0])
    slopes = last.jacobian[: len(free), :-1] / units[:-1]
    return converged, last.point, last.jacobian, matmul(slopes, link)


def _direction(vector: Place) -> Place:
    return vector / np.linalg.norm(vector)


def _distance(place: Place, other: Place, units: Place) -> float:
    return float(np.linalg.norm((place - other) / units))


class Tracer:
    """`floors` and `ceiling` are the least size that matters and the greatest, over the scale."""

    def __init__(
        self,
        net: Network,
        name: str,
        scale: Place,
        ends: tuple[float, float],
        floors: Place,
        ceiling: float,
    ) -> None:
        self.scale = scale
        self.floors = floors
        self._net = jax.device_put(net)
        self._name = name
        self._ends = ends[0] / scale[-1], ends[1] / scale[-1]
        self._ceiling = ceiling
        self._amounts = np.append(~net._structure.signed, False)

    def units(self, place: Place) -> Place:
        """What counts as a large change here: the scale, or less near zero, or more far beyond it.

        Over a wide range, all that happens at small values would otherwise fit within one step.
        """
        widest = np.append(np.maximum(place[:-1] ** 2, 1), 1)
        return np.minimum(_UNITS_PER_SIZE * (np.abs(place) + self.floors), widest)

    def corrected(self, guess: Place, direction: Place) -> Point | None:
        """The branch's point on the plane through `guess` across `direction`."""
        units = self.units(guess)
        found = _correct(
            self._name, self._net, guess * self.scale, units * self.scale, direction / units
        )
        converged, offset, bordered, jacobian = map(np.asarray, found)
        if not converged:
            return None
        bordered = bordered / np.abs(bordered).max(axis=1, keepdims=True)
        orientation = float(np.linalg.slogdet(bordered).sign)
        if not orientation:
            return None
        # Along the tangent the imbalance stays zero, and only the last row, the plane's, changes.
        tangent = np.linalg.solve(bordered, np.eye(len(guess))[-1]) * units
        place = guess + offset * units
        return Point(place, _direction(tangent), eigenvalues_of(jacobian), orientation)

    def _inside(self, place: Place, slack: float = 0.0) -> bool:
        return bool(
            self._ends[0] <= place[-1] <= self._ends[1]
            and np.all((place >= -slack * self.floors)[self._amounts])
            and np.abs(place[:-1]).max() < self._ceiling
        )

    def _alignment(self, point: Point, other: Point) -> float:
        """The cosine of the angle between two tangents."""
        units = self.units(point.place)
        return float(_direction(point.tangent / units) @ _direction(other.tangent / units))

    def follow(self, first: Point) -> tuple[list[Point], bool]:
        """The points from `first` until just outside the range, and whether it got that far."""
        points = [first]
        length = _FIRST
        while len(points) < _MOST_STEPS and length > _SHORTEST:
            last = points[-1]
            units = self.units(last.place)
            guess = last.place + length * units * _direction(last.tangent / units)
            point = self.corrected(guess, last.tangent)
            if (
                point is None
                or self._alignment(last, point) < _STRAIGHT
                or _distance(point.place, guess, units) > _WORST_MISS * length
            ):
                if length < _AT_AN_EDGE and not self._inside(guess):
                    return points, True
                length /= 2
                continue
            points.append(point)
            is_closed = (
                len(points) > _FEWEST_IN_A_LOOP
                and _distance(point.place, first.place, units) < length
                and self._alignment(first, point) > _SAME_WAY
            )
            if is_closed:
                return [*points, first], True
            if not self._inside(point.place, slack=ZERO_WITHIN):
                return points, True
            length = min(_GROWTH * length, _LONGEST)
        return points, False

    def changes(self, before: Point, after: Point) -> list[tuple[Point, Point]]:
        """A tight bracket about each change of signature between two neighbouring points."""
        if before.signature == after.signature:
            return []
        units = self.units(before.place)
        halfway = (before.place + after.place) / 2
        gap = _distance(after.place, before.place, units)
        middle = self.corrected(halfway, before.tangent) if gap > _TIGHT_BRACKET else None
        # Very near a crossing, the corrector lands on the other branch or loses the tangent.
        if (
            middle is None
            or _distance(middle.place, halfway, units) > gap / 4
            or self._alignment(before, middle) < _SAME_WAY
        ):
            return [(before, after)]
        return self.changes(before, middle) + self.changes(middle, after)
