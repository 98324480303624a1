"""Shares an ensemble among the processes of `jax.distributed`. With one process it does nothing."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Mapping
from numbers import Integral
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree, UInt32

from .._arrays import is_traced, under_transformation
from .._errors import JaxrnError, listing
from .._sharing.digests import digest
from .._sharing.halts import reporting_halts
from .._sharing.meetings import described, meeting
from .._sharing.rooms import has_other_hosts

_Result = TypeVar("_Result")
_MESSAGE_BYTES = 2000
_alone = contextvars.ContextVar("alone", default=False)


@contextlib.contextmanager
def locally() -> Iterator[None]:
    """Keep ensembles on this host, since the others may be at work on something else."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


class Team(NamedTuple):
    """The hosts that share one ensemble. Each must call the same methods in the same order."""

    size: int = 1
    rank: int = 0

    def gathered(self, tree: _Result) -> list[_Result]:
        """Every host's tree. Their arrays must have the same shapes."""
        if self.size == 1:
            return [tree]
        from jax.experimental import multihost_utils

        stacked = multihost_utils.process_allgather(tree)
        return [jax.tree.map(lambda leaf, i=i: leaf[i], stacked) for i in range(self.size)]

    def _messages(self, own: str) -> list[str]:
        padded = own.encode(errors="replace")[:_MESSAGE_BYTES].ljust(_MESSAGE_BYTES, b"\0")
        found = self.gathered(np.frombuffer(padded, np.uint8))
        return [message.tobytes().rstrip(b"\0").decode(errors="ignore") for message in found]

    @contextlib.contextmanager
    def _by_collectives(self) -> Iterator[Callable[[], None]]:
        """For hosts that were joined without `jax.distributed`, and so have no store to meet in."""
        try:
            yield lambda: None
        except BaseException as fault:
            self._messages(described(fault))
            raise
        for rank, message in enumerate(self._messages("")):
            if message:
                raise JaxrnError(f"On host {rank}: {message}")

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[Callable[[], None]]:
        """Any error on one host, or its death, is raised on all, so that none is left waiting.

        Long work should call the function that this yields, to hear of that early.
        """
        can_meet = self.size > 1 and has_other_hosts()
        with reporting_halts(), meeting(self.size) if can_meet else self._by_collectives() as watch:
            yield watch

    def require_same(self, describe: Callable[[], Mapping[str, PyTree]]) -> None:
        """Refuse to join paths from different jobs. `describe` names the parts of this host's."""
        if self.size == 1:
            return
        own = {
            name: np.frombuffer(digest(part).encode(), np.uint8)
            for name, part in describe().items()
        }
        first, *others = self.gathered(own)
        differing = [
            name for name in own if any(np.any(other[name] != first[name]) for other in others)
        ]
        if differing:
            raise JaxrnError(
                f"The hosts share the paths of one ensemble, but their calls differ in: "
                f"{listing(differing)}. Make the same call on each, or put it under jax.jit, "
                f"where each host works alone."
            )

    def agreed(self, key: UInt32[np.ndarray, " 2"]) -> UInt32[np.ndarray, " 2"]:
        """The first host's key, so that a fresh seed is the same everywhere."""
        return self.gathered(key)[0]

    def share(self, paths: int) -> int:
        """The most paths that fall to one host."""
        return -(-paths // self.size)

    def own_ids(self, paths: int) -> range:
        first = self.rank * self.share(paths)
        return range(paths)[first : first + self.share(paths)]


def team_for(paths: object, *inputs: PyTree) -> Team:
    """All hosts for an ensemble, but this one alone for one path or under a transformation."""
    is_single = paths is None or (isinstance(paths, Integral) and paths == 1)
    if is_single or _alone.get() or jax.process_count() == 1:
        return Team()
    if is_traced(inputs) or under_transformation():
        return Team()
    return Team(jax.process_count(), jax.process_index())
