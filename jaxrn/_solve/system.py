"""What the step loop solves: an ODE over consecutive intervals, with what happens between them."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._kinetics.sparsity import Pattern

Index: TypeAlias = Int[Array, ""]  # of an interval
Share: TypeAlias = Float[Array, ""]  # s, the share of an interval or leg that lies behind
Flag: TypeAlias = Bool[Array, ""]
Vector: TypeAlias = Float[Array, " component"]
Entries: TypeAlias = Float[Array, " entry"]  # of a sparse matrix, in the order of its pattern


class Jacobian(NamedTuple):
    """The field's derivative in the vector. A row or column that the pattern leaves out is zero."""

    pattern: Pattern
    # (interval, s, y, leg, args) -> its entries
    entries: Callable[[Index, Share, PyTree, PyTree, PyTree], Entries]


def of_primal(jacobian: Jacobian | None) -> Jacobian | None:
    """The same Jacobian, once y, the leg and the arguments are paired with their sensitivities."""
    if jacobian is None:
        return None

    def entries(i: Index, s: Share, y: PyTree, leg: PyTree, both: PyTree) -> Entries:
        return jacobian.entries(i, s, y[0], None if leg is None else leg[0], both[0])

    return Jacobian(jacobian.pattern, entries)


class Legs(NamedTuple):
    """Cuts each interval into legs, whose number and ends are found as the solve goes.

    A leg is a tree of floats. Like the state, it is nested with its sensitivities.
    """

    # args -> a leg that ends at the start
    first: Callable[[PyTree], PyTree]
    # (interval, leg, args) -> the next leg
    following: Callable[[Index, PyTree, PyTree], PyTree]
    # (interval, y, leg, args) -> y and the leg, once its end is acted on
    arrive: Callable[[Index, PyTree, PyTree, PyTree], tuple[PyTree, PyTree]]
    # leg -> whether it ends its interval
    is_last: Callable[[PyTree], Flag]
    # leg -> the `Status` of acting on its end, where that can fail
    status: Callable[[PyTree], Int[Array, ""]] | None = None


class System(NamedTuple):
    """An ODE over consecutive intervals, each rescaled to 0 <= s <= 1.

    The functions close over no traced value: all such values come in through `args`. The state is
    a vector, or that vector nested `depth` times with its sensitivities. `field` may return a list
    of scalars in place of a vector. With `legs`, it is each leg that is rescaled; without, `leg` is
    None.
    """

    intervals: int
    # (interval, leg, args) -> the time from its start to the end of the last interval
    time_left: Callable[[Index, PyTree, PyTree], Array]
    # (interval, leg, args) -> its length in time, nested as the state is with its sensitivities
    extent: Callable[[Index, PyTree, PyTree], PyTree]
    # args -> y
    start: Callable[[PyTree], PyTree]
    # (interval, s, y, leg, args) -> dy/ds
    field: Callable[[Index, Share, PyTree, PyTree, PyTree], PyTree]
    # (interval, y, args) -> y and an output, at the interval's end
    visit: Callable[[Index, PyTree, PyTree], tuple[PyTree, PyTree]]
    # what each component's error is relative to
    magnitude: Callable[[Vector], Vector] = jnp.abs
    # (interval, s0, s1, leg, args) -> whether a pulse may lie unseen between the step's ends
    may_miss: Callable[[Index, Share, Share, PyTree, PyTree], Flag] | None = None
    # (interval, s, y, leg, args) -> whether a threshold lies behind
    crossed: Callable[[Index, Share, PyTree, PyTree, PyTree], Flag] | None = None
    # (interval, s, y, leg, args) -> y, once that threshold is acted on
    fire: Callable[[Index, Share, PyTree, PyTree, PyTree], PyTree] | None = None
    legs: Legs | None = None
    depth: int = 0
    caveats: tuple[str, ...] = ()  # why its derivatives may be wrong
    jacobian: Jacobian | None = None  # without one, the stiff solver works with a dense matrix
    # args -> how many of the intervals to solve, if the rest are padding
    unpadded: Callable[[PyTree], Index] | None = None

    def wanted(self, args: PyTree) -> Index | int:
        return self.intervals if self.unpadded is None else self.unpadded(args)


class Progress(NamedTuple):
    """What the loop carries from one interval to the next."""

    y: PyTree
    step: Float[Array, ""]  # the next to try; in time, so that it carries over between intervals
    peak: Vector  # each component's largest magnitude so far
    unborn: Bool[Array, " component"]  # zero at the start, so with no scale of its own
    steps: Int[Array, ""]
    status: Int[Array, ""]
    leg: PyTree
    cuts: Int[Array, ""] | None  # the legs so far that ended within an interval
    strain: Int[Array, ""]  # the sign of stiffness that `strain_after` counts


def vector_of(y: PyTree) -> Vector:
    """The state without its sensitivities."""
    return jax.tree.leaves(y)[0]


def select(condition: Flag, yes: PyTree, no: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
