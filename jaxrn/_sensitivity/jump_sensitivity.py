"""Derivatives of expectations under exact simulation, by central differences of coupled paths."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt32

from .._arrays import Numeric, Tensor
from .._errors import JaxrnError, UnsupportedError
from .._network.network import Network
from .._network.structure import SIZE, START_TIME
from .._network.validation import require_no_events
from .._simulation.coupling import coupled_counts
from .._simulation.hosts import locally
from .._simulation.run import Run
from .._simulation.simulate import Method, simulate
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
    statistic: Callable[[Run], ArrayLike],
    step: float,
    ts: Float[Tensor, " time"],
    method: Method,
    paths: int,
    words: UInt32[Tensor, " 2"],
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
    if net._structure.steady is not None:
        raise UnsupportedError(
            "The derivative of exact paths does not support 'start steady'. Use method='ode', or "
            "differentiate moments or master_equation."
        )
    with locally():
        centre = simulate(net, ts, method, paths, words)
    base: dict[str, Numeric] = {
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

    def measure_copy(values: dict[str, Numeric], counts: np.ndarray) -> np.ndarray:
        size = values[SIZE]
        own = net.replace({n: v / size if n in net.species else v for n, v in values.items()})
        return measure(dataclasses.replace(centre, ys=counts / size, key=None, net=own))

    def difference(name: str) -> np.ndarray:
        if name in net.species:
            reach = max(round(step * float(base[name])), 1)
            low = max(base[name] - reach, 0.0)
            high = base[name] + reach
        else:
            low = base[name] * (1 - step)
            high = base[name] * (1 + step)
        below = base | {name: low}
        above = base | {name: high}
        fewer, more = coupled_counts(net._structure, below, above, ts, method, paths, words)
        return (measure_copy(above, more) - measure_copy(below, fewer)) / (high - low)

    value = measure(centre).mean(axis=0)
    slopes = np.zeros((paths, *value.shape, len(names)))
    for name in moved:
        slopes += difference(name)[..., None] * chain[name]
    return value, slopes.mean(axis=0), slopes.std(axis=0, ddof=1) / np.sqrt(paths)
