"""Follows a branch of equilibria through folds, by pseudo-arclength continuation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._network.kinetics import Kinetics
from .._network.network import Network
from .equilibria import eigenvalues_of, signs
from .roots import reduced_jacobian, residual

_LONGEST, _SHORTEST, _MOST_STEPS = 0.01, 1e-9, 4000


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


class Tracer:
    def __init__(
        self,
        net: Network,
        name: str,
        scale: Float[np.ndarray, " coordinate"],
        ends: tuple[float, float],
    ) -> None:
        self._net, self._name, self.scale = jax.device_put(net), name, scale
        self._ends = ends[0] / scale[-1], ends[1] / scale[-1]

    def corrected(self, guess: np.ndarray, direction: np.ndarray) -> Point | None:
        """The branch's point on the plane through `guess` across `direction`."""
        place = guess
        for _ in range(12):
            values, slopes, jacobian = map(
                np.asarray, _linearised(self._name, self._net, place * self.scale)
            )
            bordered = np.vstack([slopes * self.scale, direction])
            if not np.isfinite(bordered).all() or not (
                orientation := np.linalg.slogdet(bordered)[0]
            ):
                return None
            step, tangent = np.linalg.solve(
                bordered, np.column_stack([np.append(-values, 0), np.eye(len(place))[-1]])
            ).T
            if np.abs(step).max() < 1e-11:
                return Point(
                    place,
                    tangent / np.linalg.norm(tangent),
                    eigenvalues_of(jacobian),
                    float(orientation),
                )
            place = place + step
        return None

    def _inside(self, point: Point) -> bool:
        return bool(
            self._ends[0] <= point.place[-1] <= self._ends[1]
            and point.place[:-1].min() > -1e-9
            and point.place[:-1].max() < 1e4
        )

    def follow(self, first: Point) -> tuple[list[Point], bool]:
        """The points from `first` until just outside the range, and whether it got that far."""
        points, length = [first], _LONGEST / 10
        while len(points) < _MOST_STEPS and length > _SHORTEST:
            last = points[-1]
            # Near zero, a parameter or a species may matter on a much finer scale than the range.
            relative = np.max(np.abs(last.tangent) / (np.abs(last.place) + 1e-4))
            stride = min(length * max(1, last.place[:-1].max()), 0.2 / relative)
            guess = last.place + stride * last.tangent
            point = self.corrected(guess, last.tangent)
            if (
                point is None
                or point.tangent @ last.tangent < 0.995
                or np.linalg.norm(point.place - guess) > 0.1 * stride
            ):
                if (
                    guess[:-1].min() < 0
                    and stride < 1e-6
                    or not self._ends[0] <= guess[-1] <= self._ends[1]
                    and stride < 1e-6
                ):
                    return points, True
                length = min(length, stride) / 2
                continue
            points.append(point)
            closed = (
                len(points) > 20
                and np.linalg.norm(point.place - first.place) < stride
                and point.tangent @ first.tangent > 0.9
            )
            if closed:
                points.append(first)
            if closed or not self._inside(point):
                return points, True
            length = min(1.5 * length, _LONGEST)
        return points, False

    def changes(self, before: Point, after: Point) -> list[tuple[Point, Point]]:
        """A tight bracket about each change of signature between two neighbouring points."""
        if before.signature == after.signature:
            return []
        gap = after.place - before.place
        middle = (
            self.corrected(before.place + gap / 2, before.tangent)
            if np.linalg.norm(gap) > 1e-8
            else None
        )
        if (
            middle is None
            or np.linalg.norm(middle.place - before.place - gap / 2) > np.linalg.norm(gap) / 4
        ):
            return [(before, after)]
        if middle.tangent @ before.tangent < 0.9:  # so near a crossing that the tangent is lost
            return [(before, after)]
        return self.changes(before, middle) + self.changes(middle, after)
