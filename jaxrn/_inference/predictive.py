"""New data from draws of the parameters, and how real data compare with them."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from .._arrays import Seed, key_words
from .._dynamics.settings import ODE
from .._errors import JaxrnError, require_count, warn
from .._network.network import Network, checked
from .._network.operations import evaluate
from .._simulation.jumps import JumpKernel
from .._simulation.kernel import lanes_of
from .._simulation.langevin import CLE
from .._simulation.linear_noise import LNA
from .._simulation.run import Run
from .._simulation.simulate import kernel_for, simulate
from .._simulation.ssa import SSA
from .._simulation.tau_leap import TauLeap
from .._status import ADVICE, Status
from .noise import NOISE
from .particle_filter import with_whole_starts
from .priors import draw_priors, with_priors


def noise_arguments(run: Run) -> dict[str, tuple[str, list[np.ndarray]]]:
    """For each observed column, its family and that family's arguments along each path."""
    assert run.net is not None
    scope, structure = run._scope(), run.net._structure
    return {
        o.name: (
            o.family,
            [
                np.broadcast_to(evaluate(e, scope, structure.amounts), run.ys.shape[:-1])
                for e in o.expressions
            ],
        )
        for o in structure.observations
    }


def measured(run: Run, rng: np.random.Generator) -> Run:
    observed = {
        name: np.asarray(NOISE[family].draw(rng, *arguments), float)
        for name, (family, arguments) in noise_arguments(run).items()
    }
    return dataclasses.replace(run, observed=observed)


def methods_for(likelihood: str, ode: ODE) -> list[Any]:
    """Simulators with the likelihood's kind of noise: the most faithful first, then sturdier."""
    if likelihood == "particle":
        return [SSA(max_events=1e7), TauLeap(max_steps=1e6)]
    return [ode] if likelihood == "ode" else [CLE(max_steps=1e5), LNA(ode)]


def _surviving(net: Network, ts: Any, method: Any, paths: int, words: Any) -> Run:
    """The paths that can be simulated. Only under `jit` does a failure spare the others."""
    net = with_whole_starts(net) if isinstance(kernel_for(method), JumpKernel) else net
    run = jax.device_get(jax.jit(lambda: simulate(net, ts, method, paths, words))())
    kept, worst = np.flatnonzero(run.status == Status.OK), Status(run.status.max())
    if len(kept) < paths:
        message = f"{paths - len(kept)} of {paths} draws could not be simulated"
        if not len(kept):
            raise JaxrnError(f"{message}: {ADVICE[worst]}.")
        warn(f"{message}, and are left out: {ADVICE[worst]}.")
    events = None if run.events is None else run.events[kept]
    return dataclasses.replace(
        run, ys=run.ys[kept], status=run.status[kept], events=events, net=lanes_of(net, kept)
    )


def replicates(net: Network, ts: Any, methods: Sequence[Any], paths: int, words: Any) -> Run:
    """A path and its measurements for each draw, by the first method that can give them all."""
    run = None
    for method in methods:
        whole = with_whole_starts(net) if isinstance(kernel_for(method), JumpKernel) else net
        with contextlib.suppress(JaxrnError):
            run = simulate(whole, ts, method, paths, words)
            break
    run = run or _surviving(net, ts, methods[-1], paths, words)
    if run.method == "lna":
        run = dataclasses.replace(
            run, ys=np.where(net._structure.signed, run.ys, np.maximum(run.ys, 0))
        )
    return measured(run, np.random.default_rng(np.asarray(words)))


def prior_predictive(
    net: Network,
    ts: Any,
    method: Any = "ode",
    draws: int = 200,
    key: Seed = None,
    *,
    priors: Mapping[str, Any] | None = None,
) -> Run:
    """What the priors expect: one path for each draw from them, to look at before fitting.

    The run's `observed` holds each data column with its noise, and its `net` holds the draws.
    `method` is as for `simulate`, and `priors` as for `fit`.
    """
    require_count("draws", draws)
    net, words = with_priors(checked(net), priors), key_words(key)
    values = draw_priors(net, draws, np.random.default_rng([*np.asarray(words), 1]))
    names = (prior.name for prior in net._structure.priors)
    return replicates(
        net.replace(dict(zip(names, values.T, strict=True))), ts, [method], draws, words
    )


def _features(
    cells: Float[np.ndarray, "draw experiment time"], seen: np.ndarray
) -> dict[str, np.ndarray]:
    jumps = np.concatenate(
        [np.diff(cells[:, e, row], axis=1) for e, row in enumerate(seen)], axis=1
    )
    features = {"mean": cells[:, seen].mean(axis=1), "sd": cells[:, seen].std(axis=1)}
    return features | ({"roughness": np.abs(jumps).mean(axis=1)} if jumps.size else {})


def check_table(
    data: Mapping[str, Float[np.ndarray, "experiment time"]],
    replicated: Mapping[str, Float[np.ndarray, "draw experiment time"]],
) -> pd.DataFrame:
    rows = {}
    for name, values in data.items():
        if (seen := ~np.isnan(values)).any():
            low, high = np.quantile(replicated[name][:, seen], [0.05, 0.95], axis=0)
            real, simulated = _features(values[None], seen), _features(replicated[name], seen)
            rows[name] = {"within 90%": np.mean((values[seen] >= low) & (values[seen] <= high))}
            for feature, value in real.items():
                rows[name][f"p {feature}"] = np.mean(np.sign(simulated[feature] - value) + 1) / 2
    return pd.DataFrame.from_dict(rows, orient="index")
