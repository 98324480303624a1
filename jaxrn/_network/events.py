"""When events fire, and what they do, as array code that every method shares."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Numeric, stack
from .._errors import JaxrnError
from .expression import COMPARISONS, TIME, ZERO, Call, Expression, Name, call, is_larger, substitute
from .intervals import Interval, bounds
from .kinetics import Kinetics
from .operations import evaluate
from .structure import Structure
from .switches import is_linear_in_time

_LONGEST_CASCADE, _LARGEST_CONDITION = 100, 10_000
StateMap = Callable[[Float[Array, " species"]], Float[Array, " species"]]


class Triggers(NamedTuple):
    conditions: tuple[Expression, ...]  # with the sign of gap k, "side k", in place of that gap
    gaps: tuple[Expression, ...]  # each is linear in t, so its zero is known in advance
    watched: tuple[Call, ...]  # the other comparisons that can change


@functools.lru_cache(maxsize=64)
def triggers(structure: Structure) -> Triggers:
    inlined: dict[str, Expression] = {}
    gaps: dict[Expression, int] = {}
    watched: dict[Call, None] = {}
    used = structure.inputs(*(event.condition for event in structure.events))
    for let in (let for let in structure.lets if let.name in used):
        inlined[let.name] = substitute(let.expression, inlined)
        if is_larger(inlined[let.name], _LARGEST_CONDITION):
            raise JaxrnError(
                f"'{let.name}' is over the limit of {_LARGEST_CONDITION:,} terms for an event's "
                f"condition."
            )

    def split(node: Expression) -> Expression:
        if structure.is_constant(node):
            return node
        if isinstance(node, Call) and node.operation in ("and", "or", "not"):
            return Call(node.operation, tuple(map(split, node.arguments)))
        if not isinstance(node, Call) or node.operation not in COMPARISONS:
            node = Call("!=", (node, ZERO))
        gap = call("-", *node.arguments)
        if structure.uses_state(gap) or not is_linear_in_time(gap, structure):
            watched[node] = None
            return node
        return Call(node.operation, (Name(f"side {gaps.setdefault(gap, len(gaps))}"), ZERO))

    conditions = tuple(split(substitute(event.condition, inlined)) for event in structure.events)
    return Triggers(conditions, tuple(gaps), tuple(watched))


class Moment(NamedTuple):
    """Timed conditions are read at `clock`; `phase` is -1 just before it, or 1 just after."""

    t: Numeric
    clock: Numeric
    phase: Numeric = 0


class Events(NamedTuple):
    """`truths` are those of each condition, and then of each watched comparison."""

    kinetics: Kinetics
    crossings: list[tuple[Array, Array]]

    @classmethod
    def of(cls, kinetics: Kinetics) -> "Events":
        return cls(kinetics, [kinetics.crossing(gap) for gap in triggers(kinetics.written).gaps])

    def _scope(self, at: Moment, x: Any) -> dict[str, Numeric]:
        return self.kinetics.scope(at.t, x) | {
            f"side {k}": sign
            * jnp.where(at.clock == time, at.phase, jnp.where(at.clock > time, 1, -1))
            for k, (time, sign) in enumerate(self.crossings)
        }

    def truths(self, at: Moment, x: Float[Array, " species"]) -> Bool[Array, " truth"]:
        found, scope = triggers(self.kinetics.written), self._scope(at, x)
        amounts = self.kinetics.written.amounts
        return jnp.stack(
            [evaluate(e, scope, amounts) != 0 for e in (*found.conditions, *found.watched)]
        )

    def first_truths(self, x: Float[Array, " species"]) -> Bool[Array, " truth"]:
        return self.truths(Moment(self.kinetics.t0, self.kinetics.t0, -1), x)

    def margins(self, t: Numeric, x: Float[Array, " species"]) -> Float[Array, " watched"]:
        """The difference between the two sides of each watched comparison."""
        gaps = (call("-", *node.arguments) for node in triggers(self.kinetics.written).watched)
        return jnp.stack(self.kinetics.evaluate(gaps, t, x))

    def may_change(self, times: Interval, x: Any) -> Bool[Array, ""]:
        """Whether time alone might flip a watched comparison within this stretch."""
        structure = self.kinetics.written
        moving = [node for node in triggers(structure).watched if TIME in structure.inputs(node)]
        ranges = bounds(structure, moving, self.kinetics.scope(times[0], x), times)
        return jnp.any(jnp.array([low != high for low, high in ranges], bool))

    def next_time(self, t: Numeric) -> Float[Array, ""]:
        """The next instant after `t` at which, or just after which, a timed condition changes."""
        times = jnp.array([np.inf, *(time for time, _ in self.crossings)])
        times = jnp.append(times, times + 1e-15 * jnp.abs(times) + 1e-300)
        return jnp.min(jnp.where(times > t, times, np.inf))

    def _acting(self, t: Numeric, firing: Bool[Array, " event"], tidy: StateMap) -> StateMap:
        structure = self.kinetics.written

        def act(first: Array) -> Array:
            x = first
            for event, fires in zip(structure.events, firing, strict=True):
                new = list(x)
                for target, value, early in event.assignments:
                    (new[structure.index[target]],) = self.kinetics.evaluate(
                        [value], t, first if early else x
                    )
                x = jnp.where(fires, tidy(stack(new)), x)
            return x

        return act

    def settle(
        self,
        at: Moment,
        y: Float[Array, " component"],
        before: Bool[Array, " truth"],
        jump: Callable[[Array, StateMap], Array] = lambda x, act: act(x),
        tidy: StateMap = jnp.asarray,
    ) -> tuple[Float[Array, " component"], Bool[Array, " truth"]]:
        """Fire what has turned true, in the order written, and then whatever that sets off.

        `y` begins with the state, and `jump` carries a change of state over to the rest of it. An
        endless cascade gives NaN.
        """
        count, species = len(self.kinetics.written.events), len(self.kinetics.starts)

        def fire(carry: Any) -> Any:
            rounds, y, before, now = carry
            y = jump(y, self._acting(at.t, (now & ~before)[:count], tidy))
            return rounds + 1, y, now, self.truths(at, y[:species])

        rounds, y, _, now = jax.lax.while_loop(
            lambda c: jnp.any((c[3] & ~c[2])[:count]) & (c[0] < _LONGEST_CASCADE),
            fire,
            (0, y, before, self.truths(at, y[:species])),
        )
        return jnp.where(rounds < _LONGEST_CASCADE, y, np.nan), now
