"""Events in the step loop: halving steps onto a threshold, and walking from leg to leg.

`event_system` says what a network's events do. This file only finds where the loop must stop.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._status import Status
from .system import Flag, Index, Legs, Progress, Share

# The share of an interval to which a threshold is found: a few hundred times float64's epsilon.
_LOCATED = 1e-13
# A slow state does not move at all in so short a step, since the change is lost in rounding. So
# each search that ends without crossing is followed by one that is this many times coarser.
_COARSER = 16.0


class Bracket(NamedTuple):
    """A threshold lies between the present s and `beyond`, which is infinite if none is known."""

    beyond: Share
    precision: Share

    @classmethod
    def empty(cls) -> Self:
        return cls(jnp.full((), jnp.inf, float), jnp.full((), _LOCATED, float))

    @property
    def is_searching(self) -> Flag:
        return self.beyond < jnp.inf

    def is_located(self, s0: Share, s1: Share) -> Flag:
        return s1 - s0 <= self.precision

    def shortened(self, s0: Share, s1: Share) -> Share:
        """A step's end, at most halfway to `beyond` until the threshold is located."""
        halfway = jnp.minimum(s1, (s0 + self.beyond) / 2)
        return jnp.where(self.is_located(s0, self.beyond), self.beyond, halfway)

    def after(self, s1: Share, accepted: Flag, crossed: Flag) -> Self:
        """The bracket after a step to `s1`: empty once passed, and narrower after an overshoot."""
        is_passed = accepted & (crossed | (s1 >= self.beyond))
        narrowed = jnp.where(crossed, s1, self.beyond)
        precision = jnp.where(is_passed, _COARSER * self.precision, self.precision)
        is_over = accepted & (crossed | ~self.is_searching)
        return self._replace(
            beyond=jnp.where(is_passed, jnp.inf, narrowed),
            precision=jnp.where(is_over, _LOCATED, precision),
        )


def cross_legs(
    legs: Legs, cross: Callable[[Progress], Progress], i: Index, args: PyTree, start: Progress
) -> Progress:
    """Step to the end of interval `i`, one leg after another."""

    def goes_on(carry: tuple[Flag, Progress]) -> Flag:
        is_cut, at = carry
        return is_cut & (at.status == Status.OK)

    def one_leg(carry: tuple[Flag, Progress]) -> tuple[Flag, Progress]:
        _, at = carry
        at = cross(at._replace(leg=legs.following(i, at.leg, args)))
        y, leg = legs.arrive(i, at.y, at.leg, args)
        is_cut = ~legs.is_last(leg)
        if legs.status is not None:
            at = at._replace(status=jnp.where(at.status == Status.OK, legs.status(leg), at.status))
        assert at.cuts is not None
        return is_cut, at._replace(y=y, leg=leg, cuts=at.cuts + is_cut)

    _, end = jax.lax.while_loop(goes_on, one_leg, (jnp.asarray(True), start))
    return end
