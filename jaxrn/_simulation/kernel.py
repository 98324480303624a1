"""What a simulation method gives the ensemble driver."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from .._arrays import Numeric, Tensor
from .._network.network import Network
from .._network.numbers import Numbers
from .._padding import Count
from .._runtime import WIDE_VECTORS
from .._status import Status


class Job(NamedTuple):
    """One batch of paths. A leaf of `net` is one number, or one number for each lane."""

    net: Any  # a Network, or None for a map
    ts: Float[Tensor, " time"]
    key: UInt32[Tensor, " 2"]
    ids: Int[Tensor, " lane"]  # a path's randomness depends on the key and its id alone
    tables: PyTree = None
    # Any times after these repeat the last. A kernel may skip them, or treat them as any other.
    count_of_times: Count = None


class Paths(NamedTuple):
    """The state of a batch. A lane has finished once it has reached every time, or has failed."""

    ys: Float[Tensor, "lane time species"]
    status: Int[Tensor, " lane"]
    reached: Int[Tensor, " lane"]
    events: Int[Tensor, " lane"] | None = None
    memory: PyTree = None  # whatever else the method keeps, with lanes first
    strain: Int[Tensor, "lane 3"] | None = None  # counts of steps, for `Kernel._review`

    @property
    def running(self) -> Bool[Tensor, " lane"]:
        return (self.status == Status.OK) & (self.reached < self.ys.shape[1])


class Kernel(abc.ABC):
    """A method and its settings: hashable, since it is a static argument of compiled code."""

    _name: ClassVar[str]
    _random: ClassVar[bool] = True
    _counts_events: ClassVar[bool] = False
    _cpu_lanes: ClassVar[int] = 256

    @property
    def _rounds_by_batch(self) -> bool:
        """Whether a path's last digits may depend on the size of its batch."""
        return self._random and not self._counts_events

    def _prepare(self, net: Network, ts: Float[Tensor, " time"]) -> PyTree:
        """Check that the method applies, and compute any tables that all paths share."""
        return None

    def _spare_row_cost(self, species: int) -> int:
        """What a time that is only padding costs one path, in values written."""
        return species

    def _start_options(self, net: Network) -> dict[str, int]:
        """How to compile `_start` for a CPU."""
        return WIDE_VECTORS

    def _attempts(self, net: Network) -> list["Kernel"]:
        """This kernel in parts that compile apart. A lane takes the first that does not fail."""
        return [self]

    @abc.abstractmethod
    def _start(self, job: Job) -> Paths:
        """Begin the paths, and finish them too unless the method is resumable."""

    def _review(self, strain: Float[np.ndarray, " 3"]) -> None:  # noqa: B027
        """Warn if the totals of `Paths.strain` cast doubt on the run."""

    def _culprit(self, net: Network, memory: PyTree, status: Status) -> str:
        """A sentence on what made one lane fail."""
        return ""


class ResumableKernel(Kernel):
    """A method whose run time is not known in advance, and which therefore works in stretches."""

    @abc.abstractmethod
    def _resume(self, job: Job, paths: Paths, budget: Numeric) -> Paths:
        """Take about `budget` more steps in each lane."""

    @abc.abstractmethod
    def _finish(self, job: Job, paths: Paths) -> Paths:
        """Put `ys` in its final form."""

    def _foresee(self, net: Network, ts: Float[Tensor, " time"], memory: PyTree) -> Status:
        """The failure that one lane is bound to meet, if any."""
        return Status.OK


def first_fault(
    *faults: tuple[Bool[Tensor, "*lane"], Status | Int[Tensor, "*lane"]],
) -> Int[Array, "*lane"]:
    """The status paired with the first condition that holds, or else `Status.OK`."""
    conditions, statuses = zip(*faults, strict=True)
    return jnp.select(conditions, statuses, Status.OK).astype(jnp.int32)


def by_lane(net: Network, own: Callable[[Numeric], Any], shared: Callable[[Numeric], Any]) -> Any:
    """Map `own` over the leaves with a number for each lane, and `shared` over the rest."""

    def one(leaf: Numeric) -> Any:
        if not isinstance(leaf, Numbers):
            return own(leaf) if jnp.ndim(leaf) else shared(leaf)
        loose = {name: one(value) for name, value in leaf.loose.items()}
        return Numbers(
            leaf.names, leaf.listings, tuple(map(shared, leaf.tables)), loose, leaf.origin
        )

    return jax.tree.map(one, net, is_leaf=lambda node: isinstance(node, Numbers))


def lanes_of(net: Network, ids: int | Int[Tensor, "*lane"]) -> Network:
    return by_lane(net, lambda leaf: leaf[ids], lambda leaf: leaf)


def over_lanes(function: Callable[..., PyTree], net: Network, lanes: int, *each: PyTree) -> PyTree:
    """`function(net, *each)` in every lane. What all lanes share is computed once."""
    axes = by_lane(net, lambda _: 0, lambda _: None)
    return jax.vmap(function, (axes, *[0] * len(each)), axis_size=lanes)(net, *each)
