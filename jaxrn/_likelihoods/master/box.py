"""`Box`: the shape of a truncation. Where it lies is decided as the law moves, in `law.py`."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from ..._errors import UnsupportedError, listing

MAX_STATES = 1_000_000
MAX_BAND_ENTRIES = 30_000_000  # of the elimination that gives a long-run law
MAX_WORK = 2e10  # states times steps, in one evaluation
ALTERNATIVES = "Use likelihood='lna' for large counts, or 'particle'."
_GROWTH = 1.5
_GROWTH_IF_FAR_SHORT = 2.5
_FAR_SHORT = 1e-2  # of the probability, lost


class Axis(NamedTuple):
    """A species that is counted in its own right."""

    species: int
    name: str
    width: int
    cap: float  # the most that there can ever be, or inf
    steps: tuple[int, ...]  # its change in each of the box's reactions
    link: tuple[float, ...]  # how each species follows it, by the conservation laws


@dataclasses.dataclass(frozen=True)
class Box:
    """States lie in one vector, so that a reaction moves every state by the same offset.

    The widest axis varies slowest, which keeps the offsets, and so the generator's band, small.
    """

    axes: tuple[Axis, ...]
    reactions: tuple[int, ...]  # those that move along an axis
    has_long_run: bool  # whether any law is found by elimination

    def with_axes(self, axes: Iterable[Axis]) -> Self:
        ordered = sorted(axes, key=lambda axis: (-axis.width, axis.species))
        return dataclasses.replace(self, axes=tuple(ordered))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.width for axis in self.axes)

    @property
    def states(self) -> int:
        return math.prod(self.shape)

    @property
    def strides(self) -> Int[np.ndarray, " axis"]:
        return np.array([math.prod(self.shape[k + 1 :]) for k in range(len(self.axes))])

    @property
    def steps(self) -> Int[np.ndarray, "reaction axis"]:
        return np.array([axis.steps for axis in self.axes], int).T

    @property
    def link(self) -> Float[np.ndarray, "species axis"]:
        return np.array([axis.link for axis in self.axes]).T

    @property
    def band(self) -> int:
        """The largest offset of a reaction that can stay within the box."""
        can_stay = np.all(np.abs(self.steps) < self.shape, axis=1)
        return int(np.max(np.abs(self.steps @ self.strides), initial=1, where=can_stay))

    @property
    def counted(self) -> list[int]:
        """The species that follow any axis."""
        return list(map(int, np.flatnonzero(self.link.any(axis=1))))

    def axes_under(self, species: Iterable[int]) -> tuple[int, ...]:
        """The axes that these species follow."""
        return tuple(map(int, np.flatnonzero(self.link[list(species)].any(axis=0))))

    def without(self, names: Sequence[str]) -> Self:
        """The box in which these axes, in the same order, stay at one count."""
        still = (0,) * len(self.reactions)
        axes = (a._replace(width=1, steps=still) if a.name in names else a for a in self.axes)
        return dataclasses.replace(self, axes=tuple(axes))

    def joined(self, other: "Box") -> Self:
        """The box that is as wide as both. The other has the same axes, in any order."""
        others = {axis.species: axis for axis in other.axes}
        axes = (
            axis._replace(
                width=max(axis.width, others[axis.species].width),
                cap=max(axis.cap, others[axis.species].cap),
            )
            for axis in self.axes
        )
        return self.with_axes(axes)

    def widened(self, factors: Sequence[float]) -> Self:
        """No axis passes its cap."""
        axes = (
            axis._replace(width=int(min(math.ceil(axis.width * factor), axis.cap + 1)))
            for axis, factor in zip(self.axes, factors, strict=True)
        )
        return self.with_axes(axes)

    def grown(self, errors: Float[np.ndarray, " axis"], lost: float, tolerance: float) -> Self:
        """Wider along each axis that has more than its share of the error."""
        leaks = errors > tolerance / len(errors)
        growth = _GROWTH_IF_FAR_SHORT if lost > _FAR_SHORT else _GROWTH
        # A cap was found at some starts. One that leaks does not hold at these.
        axes = (
            axis._replace(cap=np.inf) if is_leaking and axis.width > axis.cap else axis
            for axis, is_leaking in zip(self.axes, leaks, strict=True)
        )
        return dataclasses.replace(self, axes=tuple(axes)).widened(
            [growth if leak else 1.0 for leak in leaks]
        )

    def describe(self) -> str:
        widths = listing(f"{axis.width:,} of {axis.name}" for axis in self.axes)
        return f"{self.states:,} states ({widths})"

    def require_within_limits(self) -> None:
        if self.states > MAX_STATES:
            hint = " Counts that grow for ever have no steady state." if self.has_long_run else ""
            raise UnsupportedError(
                f"The 'master' likelihood would need {self.describe()} or more, past its limit of "
                f"{MAX_STATES:,}. {ALTERNATIVES}{hint}"
            )
        if self.has_long_run and self.states * self.band > MAX_BAND_ENTRIES:
            raise UnsupportedError(
                f"The long-run law of {self.describe()} needs a matrix of "
                f"{self.states * self.band:,} entries, past the 'master' likelihood's limit of "
                f"{MAX_BAND_ENTRIES:,}. {ALTERNATIVES}"
            )
