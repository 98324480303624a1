"""New data from draws of the parameters, before or after a fit."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Bool, Float, UInt32

from .._arrays import Seed, Times, key_words
from .._equations.supply import Inputs, Supply, supply_for
from .._errors import JaxrnError, UnsupportedError, require_count, warn
from .._kinetics.long_run import inf_as_late
from .._language.operations import evaluate
from .._language.statements import fired_name, fired_reaction
from .._likelihoods.draws import with_whole_starts
from .._network.network import Network, checked
from .._noise.base import Noise
from .._noise.table import NOISE
from .._simulation import hosts
from .._simulation.jumps import JumpKernel
from .._simulation.kernel import lanes_of
from .._simulation.run import Run
from .._simulation.simulate import Method, kernel_for, simulate
from .._simulation.tau_leap import TauLeap
from .._status import ADVICE, Status
from .priors import GivenPrior, draw_priors, with_priors

RowParameters = Mapping[str, Float[np.ndarray, " time"]]


def noise_arguments(
    run: Run, parameters: RowParameters | None = None
) -> dict[str, tuple[Noise, list[np.ndarray]]]:
    """For each observed column, its family and that family's arguments along each path."""
    assert run.net is not None
    structure = run.net._structure
    net = jax.tree.map(run._along_paths, run.net).replace(parameters)
    if uncounted := sorted(set(map(fired_name, structure.counted_reactions)) - set(run.tracked)):
        raise UnsupportedError(
            f"The method '{run.method}' does not count {uncounted[0]}. Use 'ssa'."
        )
    states = np.moveaxis(np.asarray(run.ys), -1, 0)
    scope = structure.scope(net._values | run.tracked, inf_as_late(run.ts), states)
    return {
        o.name: (
            NOISE[o.family],
            [
                np.broadcast_to(evaluate(e, scope, structure.amounts), run.ys.shape[:-1])
                for e in o.expressions
            ],
        )
        for o in structure.observations
    }


def _only(run: Run, kept: Bool[np.ndarray, " path"], cause: str) -> Run:
    """The paths that are `kept`, with a warning if any is not."""
    if kept.all():
        return run
    message = f"{np.sum(~kept)} of {len(kept)} draws could not be simulated"
    if not kept.any():
        raise JaxrnError(f"{message}: {cause}.")
    warn(f"{message}, and are left out: {cause}.")
    assert run.net is not None
    return dataclasses.replace(
        run,
        ys=run.ys[kept],
        status=run.status[kept],
        events=None if run.events is None else run.events[kept],
        tracked={name: values[kept] for name, values in run.tracked.items()},
        net=lanes_of(run.net, np.flatnonzero(kept)),
    )


def measured(run: Run, rng: np.random.Generator, parameters: RowParameters | None = None) -> Run:
    """The run with its `observed` columns. `parameters` are those that differ by row."""
    for name in noise_arguments(run, parameters) if run.ys.ndim == 3 else ():
        noise, arguments = noise_arguments(run, parameters)[name]
        cause = (
            f"the noise of '{name}' is out of range, or its count passes the limit of 9e15. Look "
            f"for unchecked growth, or narrow the priors"
        )
        run = _only(run, noise.can_draw(*arguments).all(axis=-1), cause)
    observed = {
        name: np.asarray(noise.draw(rng, *arguments), float)
        for name, (noise, arguments) in noise_arguments(run, parameters).items()
    }
    return dataclasses.replace(run, observed=observed)


def _fit_for(method: Method, net: Network) -> Network:
    return with_whole_starts(net) if isinstance(kernel_for(method), JumpKernel) else net


def _surviving(
    net: Network,
    ts: Times,
    method: Method,
    paths: int,
    words: UInt32[np.ndarray, " 2"],
    supply: Supply,
) -> Run:
    """The paths that can be simulated. Only under `jit` does a failure spare the others."""
    net = _fit_for(method, net)
    run = jax.device_get(jax.jit(lambda: simulate(net, ts, method, paths, words, inputs=supply))())
    cause = ADVICE.get(Status(run.status.max()), "")
    return _only(dataclasses.replace(run, net=net), run.status == Status.OK, cause)


def _first_that_works(
    net: Network,
    ts: Times,
    methods: Sequence[Method],
    paths: int,
    words: UInt32[np.ndarray, " 2"],
    supply: Supply,
) -> Run:
    for method in methods:
        with contextlib.suppress(JaxrnError):
            return simulate(_fit_for(method, net), ts, method, paths, words, inputs=supply)
    return _surviving(net, ts, methods[-1], paths, words, supply)


def replicates(
    net: Network,
    ts: Times,
    methods: Sequence[Method],
    paths: int,
    words: UInt32[np.ndarray, " 2"],
    parameters: RowParameters,
    supply: Supply,
) -> Run:
    """A path and its measurements for each draw, by the first method that can give them all."""
    with hosts.locally():  # another host has draws of its own
        run = _first_that_works(net, ts, methods, paths, words, supply)
    if run.method == "lna":
        ys = np.where(net._structure.signed, run.ys, np.maximum(run.ys, 0))
        tracked = {
            name: np.maximum(values, 0) if fired_reaction(name) else values
            for name, values in run.tracked.items()
        }
        run = dataclasses.replace(run, ys=ys, tracked=tracked)
        if any(isinstance(method, TauLeap) for method in methods):
            warn(
                "Some counts are small, but jump paths were too slow or could not be made, so "
                "these are Gaussian paths, cut off at zero. Their bands may be wrong. Give "
                "method='ssa', with fewer draws."
            )
    return measured(run, np.random.default_rng(np.asarray(words)), parameters)


def prior_predictive(
    net: Network,
    ts: Times,
    method: Method = "ode",
    draws: int = 200,
    key: Seed = None,
    *,
    priors: Mapping[str, GivenPrior] | None = None,
    inputs: Inputs = None,
) -> Run:
    """What the priors expect: one path for each draw from them, to look at before fitting.

    The run's `observed` holds each data column with its noise, and its `net` holds the draws.
    `method` and `inputs` are as for `simulate`, and `priors` as for `fit`.
    """
    require_count("draws", draws)
    net = with_priors(checked(net), priors)
    words = key_words(key)
    values = draw_priors(net, draws, np.random.default_rng([*np.asarray(words), 1]))
    names = (prior.name for prior in net._structure.priors)
    return replicates(
        net.replace(dict(zip(names, values.T, strict=True))),
        ts,
        [method],
        draws,
        words,
        {},
        supply_for(net, inputs),
    )
