"""`simulate`: the one entry to every simulation method."""

import importlib
from collections.abc import Callable
from typing import Literal, TypeAlias, overload

import jax
import numpy as np
from jaxtyping import UInt32

from .._arrays import Seed, Tensor, Times, key_words, seed_of
from .._equations.rate_equations import warn_if_negative
from .._equations.supply import Inputs, supply_for
from .._errors import JaxrnError, require_choice, require_count
from .._formats.files import PathLike
from .._kinetics.long_run import ready_for
from .._network.network import Network, checked, per_path_names
from .._sharing.checkpoint import Checkpoint, Identity, saved_seed
from .._solve.flow import checked_times
from .._solve.settings import ODE
from . import hosts
from .deterministic import Deterministic
from .kernel import Job, Kernel
from .run import Run, without_hidden_states
from .shares import run_ensemble
from .summary import Summary, Tally

Method: TypeAlias = str | Kernel | ODE


def _on_first_use(module: str, name: str) -> Callable[[], Kernel]:
    """A method with its default settings. A first call does not wait for the others' imports."""
    return lambda: getattr(importlib.import_module(module, __package__), name)()


METHODS: dict[str, Callable[[], Kernel | ODE]] = {
    "ode": ODE,
    "ssa": _on_first_use(".ssa", "SSA"),
    "tau": _on_first_use(".tau_leap", "TauLeap"),
    "cle": _on_first_use(".langevin", "CLE"),
    "lna": _on_first_use(".linear_noise", "LNA"),
    "pclna": _on_first_use(".pclna.method", "PCLNA"),
}
_MAX_PATHS = 2**32  # a path's id is folded into the key as one word


def kernel_for(method: Method) -> Kernel:
    if not isinstance(method, (Kernel, ODE)):
        require_choice("method", method, METHODS)
        method = METHODS[method]()
    return Deterministic(method) if isinstance(method, ODE) else method


def _path_count(net: Network, paths: int | None) -> int:
    if paths is None:
        return 1
    require_count("paths", paths)
    if paths > _MAX_PATHS:
        raise JaxrnError(f"paths is over the limit of {_MAX_PATHS:,} for one key.")
    for name in per_path_names(net):
        if (shape := np.shape(net._numbers[name])) != (paths,):
            raise JaxrnError(
                f"{name} has the shape {shape}. Give one number, or one for each of the {paths} "
                f"paths."
            )
    return int(paths)


def _expanded_for(kernel: Kernel, net: Network, inputs: Inputs) -> Network:
    supply = supply_for(net, inputs)
    if kernel._name == "pclna":  # a running total has no attractor to follow
        return supply.expand(net, reactions=(), by_events=False)
    return supply.expand(net, by_events=kernel._name != "cle")


def _summary(
    tally: Tally, kernel: Kernel, job: Job, species: tuple[str, ...], seed: int | None
) -> Summary:
    shown = np.s_[:, : len(species)]
    paths = int(tally.paths)
    return Summary(
        ts=np.asarray(job.ts),
        species=species,
        paths=paths,
        mean=tally.mean[shown],
        sd=np.sqrt(tally.squares[shown] / max(paths - 1, 1)),
        low=tally.low[shown],
        high=tally.high[shown],
        events=float(tally.events) / paths if kernel._counts_events else None,
        seed=seed,
    )


@overload
def simulate(
    net: Network,
    ts: Times,
    method: Method = ...,
    paths: int | None = ...,
    key: Seed = ...,
    *,
    keep: Literal["paths"] = ...,
    batch_size: int | None = ...,
    progress: bool = ...,
    inputs: Inputs = ...,
    checkpoint: PathLike | None = ...,
) -> Run: ...


@overload
def simulate(
    net: Network,
    ts: Times,
    method: Method = ...,
    paths: int | None = ...,
    key: Seed = ...,
    *,
    keep: Literal["summary"],
    batch_size: int | None = ...,
    progress: bool = ...,
    inputs: Inputs = ...,
    checkpoint: PathLike | None = ...,
) -> Summary: ...


@overload
def simulate(
    net: Network,
    ts: Times,
    method: Method = ...,
    paths: int | None = ...,
    key: Seed = ...,
    *,
    keep: str,
    batch_size: int | None = ...,
    progress: bool = ...,
    inputs: Inputs = ...,
    checkpoint: PathLike | None = ...,
) -> Run | Summary: ...


def simulate(
    net: Network,
    ts: Times,
    method: Method = "ode",
    paths: int | None = None,
    key: Seed = None,
    *,
    keep: str = "paths",
    batch_size: int | None = None,
    progress: bool = True,
    inputs: Inputs = None,
    checkpoint: PathLike | None = None,
) -> Run | Summary:
    """Simulate the network, and record it at the times `ts`.

    Args:
        net: The network. With `paths`, any of its values may be an array with one entry a path.
        ts: Times that do not decrease, from `t0` on. A time of `inf` reads the long-run state.
        method: "ode", "ssa", "tau", "cle", "lna" or "pclna", or an object with that method's
            settings.
        paths: The size of an ensemble. Path i depends only on the key and on i.
        key: An integer or a JAX key. Without one, a fresh seed is drawn and recorded. A random
            method needs one under `jit` or `vmap`.
        keep: "paths" returns a `Run`. "summary" returns a `Summary`, in bounded memory.
        batch_size: Paths to advance together. The default suits the platform.
        progress: Whether a long run shows a progress bar on stderr.
        inputs: A table with times, and the columns that `input` and `given` read.
        checkpoint: A folder in which to save progress. The same call then resumes from it.
    """
    team = hosts.team_for(paths, net, ts, key)
    with team.failing_together():
        kernel = kernel_for(method)
        given = checked(net, per_path=paths is not None)
        net = _expanded_for(kernel, given, inputs)
        times = checked_times(ts, net.t0, takes_inf=True)
        net = ready_for(net, times)
        count = _path_count(net, paths)
        require_choice("keep", keep, ("paths", "summary"))
        if batch_size is not None:
            require_count("batch_size", batch_size)
        fallback = saved_seed(checkpoint) if kernel._random else 0
        words = key_words(fallback if key is None else key, net, times)
        job = Job(net, times, words, np.arange(0), kernel._prepare(net, times))
    parts = {
        "model": net._structure,
        "values": net._numbers,
        "times": times,
        "method": kernel,
        "paths": count,
        "keep": keep,
    }
    team.require_same(
        lambda: parts | {"key": words if key is not None and kernel._random else None}
    )

    def checkpoint_for(words: UInt32[Tensor, " 2"]) -> Checkpoint:
        assert checkpoint is not None
        seed = seed_of(words) if kernel._random else None
        return Checkpoint(checkpoint, Identity.of("simulate", seed, parts | {"hosts": team.size}))

    opener = None if checkpoint is None else checkpoint_for
    result, words = run_ensemble(
        kernel, job, team, count, len(net.species), keep, batch_size, progress, opener
    )
    if not kernel._random:
        states = result.low if keep == "summary" else result.ys
        warn_if_negative(states[..., : len(given.species)], given._structure)
    if keep == "summary":
        return _summary(
            result, kernel, job, given.species, seed_of(words) if kernel._random else None
        )
    if paths is None:
        result = jax.tree.map(lambda array: array[0], result)
    run = Run(
        times,
        result.ys,
        net.species,
        kernel._name,
        result.status,
        result.events,
        words if kernel._random else None,
        net=net,
    )
    return without_hidden_states(run, given)
