"""What a solve gives back: an output at the end of each interval, and a report of how far it got.

Steps end at the outputs, so nothing is interpolated, and a filter may restart the state there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from .._padding import scan_first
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

    def interval(carry: tuple[Progress, Index], i: Index) -> tuple[tuple[Progress, Index], PyTree]:
        at, completed = carry
        at = cross(i, at)
        y, output = system.visit(i, at.y, args)
        return (at._replace(y=y), completed + (at.status == Status.OK)), output

    count = None if system.unpadded is None else system.unpadded(args)
    first = (start, jnp.zeros((), int))
    (last, completed), outputs = scan_first(count, interval, first, system.intervals)
    return outputs, Report(last.status, completed, last.steps)
