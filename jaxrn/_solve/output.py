"""What a solve gives back: an output at the end of each interval, and a report of how far it got.

Steps end at the outputs, so nothing is interpolated, and a filter may restart the state there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from .._status import Status
from .system import Index, Progress, System


class Report(NamedTuple):
    status: Int[Array, ""]
    reached: Int[Array, ""]  # intervals completed; later outputs mean nothing
    steps: Int[Array, ""]


def collect(
    system: System, cross: Callable[[Index, Progress], Progress], args: PyTree, start: Progress
) -> tuple[PyTree, Report]:
    """Cross each interval in turn, and stack what `visit` gives at its end."""

    def interval(at: Progress, i: Index) -> tuple[Progress, PyTree]:
        at = cross(i, at)
        y, output = system.visit(i, at.y, args)
        return at._replace(y=y), (output, at.status == Status.OK)

    last, stacked = jax.lax.scan(interval, start, jnp.arange(system.intervals))
    outputs, completed = stacked
    return outputs, Report(last.status, jnp.sum(completed), last.steps)
