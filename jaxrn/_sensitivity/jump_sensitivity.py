"""Derivatives of expectations under exact simulation, by central differences of coupled paths."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import JaxrnError, UnsupportedError
from .._network.network import Network
from .._network.structure import SIZE, START_TIME
from .._network.validation import require_no_events
from .._simulation.coupling import coupled_counts
from .._simulation.hosts import locally
from .._simulation.run import Run
from .._simulation.simulate import simulate
from .inputs import shifted


def _in_counts(net: Network) -> dict[str, Array]:
    values = net._values
    return values | {name: values[name] * values[SIZE] for name in net.species}


def immovable(net: Network) -> dict[str, str]:
    """The values that have no central difference, and why."""
    structure = net._structure
    coefficients = structure.inputs(
        *(n for channel in structure.channels for _, n in channel.products)
    )
    reasons = {
        name: "is zero, so no step is small beside it" for name, v in net.params.items() if v == 0
    }
    reasons |= dict.fromkeys(
        structure.with_sources(coefficients), "sets a coefficient, which must stay whole"
    )
    return reasons | {START_TIME: "is shared by coupled paths"}


def expectation_slopes(
    net: Network,
    names: tuple[str, ...],
    statistic: Callable[[Run], Any],
    step: float,
    ts: Float[Any, " time"],
    method: Any,
    paths: int,
    words: Any,
) -> tuple[
    Float[np.ndarray, "..."], Float[np.ndarray, "... input"], Float[np.ndarray, "... input"]
]:
    """The statistic's mean, its derivatives, and their standard errors.

    A start moves by whole counts. So each value that the inputs move is differenced by itself,
    and the chain rule joins them, path by path.
    """

    def measure(run: Run) -> np.ndarray:
        values = np.asarray(statistic(run), float)
        if values.shape[:1] != (paths,):
            raise JaxrnError(
                "Under a jump method, the function takes a Run and gives a value for each path, as "
                "in lambda run: run['A'][:, -1] > 10."
            )
        return values

    require_no_events(net._structure, "The derivative of exact paths")
    with locally():
        centre = simulate(net, ts, method, paths, words)
    base: dict[str, Any] = {
        n: np.round(v) if n in net.species else v for n, v in _in_counts(net).items()
    }
    chain = jax.device_get(
        jax.jacfwd(lambda d: _in_counts(shifted(net, names, d)))(jnp.zeros(len(names)))
    )
    moved = [name for name in base if np.any(chain[name])]
    for name in moved:
        if reason := immovable(net).get(name):
            raise UnsupportedError(
                f"Exact paths give no derivative in {name}: it {reason}. Leave it out of params, "
                f"or differentiate master_equation."
            )

    def difference(name: str) -> np.ndarray:
        if name in net.species:
            reach = max(round(step * float(base[name])), 1)
            ends = max(base[name] - reach, 0.0), base[name] + reach
        else:
            ends = base[name] * (1 - step), base[name] * (1 + step)
        copies = [base | {name: end} for end in ends]
        results = []
        for values, counts in zip(
            copies, coupled_counts(net._structure, *copies, ts, method, paths, words), strict=True
        ):
            own = net.replace(
                {n: v / values[SIZE] if n in net.species else v for n, v in values.items()}
            )
            run = Run(
                ts,
                counts / values[SIZE],
                net.species,
                centre.method,
                centre.status,
                centre.events,
                net=own,
            )
            results.append(measure(run))
        return (results[1] - results[0]) / (ends[1] - ends[0])

    value = measure(centre).mean(axis=0)
    slopes = np.zeros((paths, *value.shape, len(names)))
    for name in moved:
        slopes += difference(name)[..., None] * chain[name]
    return value, slopes.mean(axis=0), slopes.std(axis=0, ddof=1) / np.sqrt(paths)
