"""Adds a network's events to a system. The state gains the truth of each condition."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._errors import UnsupportedError
from .._network.events import Events, Moment, StateMap, triggers
from .._network.expression import TIME, Call, walk
from .._network.printing import expression_text
from .._network.structure import Structure
from .stepping import System

_STEPPED = ("floor", "ceil", "round", "sign", "piecewise")


def require_solvable(structure: Structure, takes_thresholds: bool) -> None:
    moving = {TIME, *structure.species}.difference(structure.held)
    for node in triggers(structure).watched:
        if not takes_thresholds and structure.uses_state(node):
            raise UnsupportedError(
                f"The LNA takes only timed events, but '{expression_text(node)}' depends on the "
                f"state. Use 'ode', 'ssa' or 'tau', or the 'particle' likelihood."
            )
        is_stepped = any(
            isinstance(part, Call) and part.operation in _STEPPED for part in walk(node)
        )
        if (
            node.operation == "=="
            and not is_stepped
            and not moving.isdisjoint(structure.inputs(node))
        ):
            raise UnsupportedError(
                f"The solver passes '{expression_text(node)}' without landing on it. Use >= or <=."
            )


def with_events(
    system: System, structure: Structure, jump: Callable[[Array, StateMap], Array]
) -> System:
    """`args` has each interval's `ends` and `phase`, and the `crossings` of timed events."""
    found, species = triggers(structure), len(structure.species)
    count = len(found.conditions) + len(found.watched)

    def events(args: Any) -> Events:
        return Events(args.kinetics, args.crossings)

    def within(i: Array, s: Array, args: Any) -> Moment:
        left, right = args.ends(i)
        return Moment(left + s * (right - left), left, jnp.where(right > left, 1, args.phase(i)))

    def start(args: Any) -> Array:
        y = system.start(args)
        return jnp.append(y, events(args).first_truths(y[:species]))

    def slope(i: Array, s: Array, y: Array, args: Any) -> Array:
        return jnp.asarray(system.field(i, s, y, args))

    def visit(i: Array, both: Array, args: Any) -> tuple[Array, PyTree]:
        at = Moment(args.ends(i)[1], args.ends(i)[1], args.phase(i))
        y, truths = events(args).settle(at, both[:-count], both[-count:] > 0.5, jump)
        y, output = system.visit(i, y, args)
        return jnp.append(y, truths), output

    def flipped(i: Array, s: Array, both: Array, args: Any) -> Array:
        truths = events(args).truths(within(i, s, args), both[:species])
        return (truths != (both[-count:] > 0.5))[len(found.conditions) :]

    def fire(i: Array, s: Array, both: Array, args: Any) -> Array:
        """`delay` is zero, but it passes on the derivative of the crossing's time."""
        y, which = both[:-count], jnp.argmax(flipped(i, s, both, args))

        def margin(s: Array, y: Array) -> Array:
            return events(args).margins(within(i, s, args).t, y[:species])[which]

        before = slope(i, s, y, args)
        gap, speed = jax.jvp(margin, (s, y), (jnp.ones_like(s), before))
        speed = jax.lax.stop_gradient(jnp.where(jnp.abs(speed) > 0, speed, jnp.inf))
        delay = (jax.lax.stop_gradient(gap) - gap) / speed
        y, truths = events(args).settle(
            within(i, s + delay, args), y + delay * before, both[-count:] > 0.5, jump
        )
        return jnp.append(y - delay * slope(i, s, y, args), truths)

    return system._replace(
        start=start,
        field=lambda i, s, y, args: jnp.pad(slope(i, s, y[:-count], args), (0, count)),
        visit=visit,
        magnitude=lambda y: jnp.pad(system.magnitude(y[:-count]), (0, count)),
        crossed=(lambda *at: jnp.any(flipped(*at))) if found.watched else None,
        fire=fire if found.watched else None,
    )
