"""What a simulation method gives the ensemble driver."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree, UInt32

from .._network.network import Network


class Job(NamedTuple):
    """One batch of paths. A leaf of `net` is one number, or one number for each lane."""

    net: Network
    ts: Float[Array, " time"]
    key: UInt32[Array, " 2"]
    ids: Int[Array, " lane"]  # a path's randomness depends on the key and its id alone
    tables: PyTree = None


class Paths(NamedTuple):
    """The state of a batch. A lane has finished once it has reached every time, or has failed."""

    ys: Float[Array, "lane time species"]
    status: Int[Array, " lane"]
    reached: Int[Array, " lane"]
    events: Int[Array, " lane"] | None = None
    memory: PyTree = None  # whatever else the method keeps, with lanes first


class Kernel(abc.ABC):
    """A method and its settings: hashable, since it is a static argument of compiled code."""

    _name: ClassVar[str]
    _random: ClassVar[bool] = True
    _cpu_lanes: ClassVar[int] = 256

    def _prepare(self, net: Network, ts: Float[Any, " time"]) -> PyTree:
        """Check that the method applies, and compute any tables that all paths share."""
        return None

    @abc.abstractmethod
    def _start(self, job: Job) -> Paths:
        """Begin the paths. A method with no `_resume` also finishes them."""


def over_lanes(function: Callable[[Network], PyTree], job: Job) -> PyTree:
    """`function` of each lane's own network. It is computed once if all lanes share one."""
    axes = jax.tree.map(lambda leaf: 0 if jnp.ndim(leaf) else None, job.net)
    return jax.vmap(function, (axes,), axis_size=len(job.ids))(job.net)
