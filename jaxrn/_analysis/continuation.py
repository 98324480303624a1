"""Follows a branch of equilibria through folds, by pseudo-arclength continuation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._kinetics.kinetics import Kinetics
from .._network.network import Network
from .equilibria import eigenvalues_of, signs
from .roots import reduced_jacobian, residual

# Lengths are in the local units of `Tracer.units`.
_LONGEST = 0.01
_SHORTEST = 1e-9
_AT_AN_EDGE = 1e-5
_TIGHT_BRACKET = 1e-8
_MOST_STEPS = 6000
# Newton's tolerance at each step. It loosens, since rounding limits it when rates differ widely.
_TOLERANCES = (1e-10,) * 6 + (1e-6,) * 6


class Point(NamedTuple):
    """`place` is the state and then the parameter, each over its scale."""

    place: Float[np.ndarray, " coordinate"]
    tangent: Float[np.ndarray, " coordinate"]
    eigenvalues: Complex[np.ndarray, " free"]
    orientation: float  # changes sign where another branch crosses

    @property
    def signature(self) -> tuple[int, float]:
        return int(np.sum(signs(self.eigenvalues) > 0)), self.orientation


@jax.jit(static_argnums=0)
def _linearised(
    name: str, net: Network, point: Float[Array, " coordinate"]
) -> tuple[Array, Array, Array]:
    def kinetics(point: Array) -> Kinetics:
        return Kinetics.of(net.replace({name: point[-1]}))

    def equations(point: Array) -> Array:
        return residual(kinetics(point), point[:-1])

    return (
        equations(point),
        jax.jacfwd(equations)(point),
        jnp.asarray(reduced_jacobian(kinetics(point), point[:-1])),
    )


def _direction(vector: Float[np.ndarray, " coordinate"]) -> Float[np.ndarray, " coordinate"]:
    return vector / np.linalg.norm(vector)


class Tracer:
    """`floors` and `ceiling` are the least size that matters and the greatest, over the scale."""

    def __init__(
        self,
        net: Network,
        name: str,
        scale: Float[np.ndarray, " coordinate"],
        ends: tuple[float, float],
        floors: Float[np.ndarray, " coordinate"],
        ceiling: float,
    ) -> None:
        self._net, self._name, self.scale = jax.device_put(net), name, scale
        self._ends = ends[0] / scale[-1], ends[1] / scale[-1]
        self.floors = floors
        self._ceiling = ceiling
        self._amounts = np.append(~net._structure.signed, False)

    def units(self, place: Float[np.ndarray, " coordinate"]) -> Float[np.ndarray, " coordinate"]:
        """What counts as a large change here: the scale, or less near zero, or more far beyond it.

        Over a wide range, all that happens at small values would otherwise fit within one step.
        """
        widest = np.append(np.maximum(place[:-1] ** 2, 1), 1)
        return np.minimum(10 * (np.abs(place) + self.floors), widest)

    def corrected(self, guess: np.ndarray, direction: np.ndarray) -> Point | None:
        """The branch's point on the plane through `guess` across `direction`."""
        place = guess
        units = self.units(guess)
        for tolerance in _TOLERANCES:
            values, slopes, jacobian = map(
                np.asarray, _linearised(self._name, self._net, place * self.scale)
            )
            bordered = np.vstack([slopes * self.scale * units, direction / units])
            sizes = np.abs(bordered).max(axis=1, keepdims=True)
            if not np.isfinite(bordered).all() or not sizes.all():
                return None
            orientation = np.linalg.slogdet(bordered / sizes)[0]
            if not orientation:
                return None
            targets = np.column_stack([np.append(-values, 0), np.eye(len(place))[-1]])
            step, tangent = np.linalg.solve(bordered / sizes, targets / sizes).T
            if np.abs(step).max() < tolerance:
                tangent = _direction(tangent * units)
                return Point(place, tangent, eigenvalues_of(jacobian), float(orientation))
            place = place + step * units
        return None

    def _inside(self, place: np.ndarray, slack: float = 0.0) -> bool:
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
        points, length = [first], _LONGEST / 10
        while len(points) < _MOST_STEPS and length > _SHORTEST:
            last = points[-1]
            units = self.units(last.place)
            guess = last.place + length * units * _direction(last.tangent / units)
            point = self.corrected(guess, last.tangent)
            if (
                point is None
                or self._alignment(last, point) < 0.995
                or np.linalg.norm((point.place - guess) / units) > 0.1 * length
            ):
                if length < _AT_AN_EDGE and not self._inside(guess):
                    return points, True
                length /= 2
                continue
            points.append(point)
            closed = (
                len(points) > 20
                and np.linalg.norm((point.place - first.place) / units) < length
                and self._alignment(first, point) > 0.9
            )
            if closed:
                points.append(first)
            if closed or not self._inside(point.place, slack=1e-3):
                return points, True
            length = min(1.5 * length, _LONGEST)
        return points, False

    def changes(self, before: Point, after: Point) -> list[tuple[Point, Point]]:
        """A tight bracket about each change of signature between two neighbouring points."""
        if before.signature == after.signature:
            return []
        units = self.units(before.place)
        halfway = (before.place + after.place) / 2
        gap = np.linalg.norm((after.place - before.place) / units)
        middle = self.corrected(halfway, before.tangent) if gap > _TIGHT_BRACKET else None
        if middle is None or np.linalg.norm((middle.place - halfway) / units) > gap / 4:
            return [(before, after)]
        if self._alignment(before, middle) < 0.9:  # so near a crossing that the tangent is lost
            return [(before, after)]
        return self.changes(before, middle) + self.changes(middle, after)
