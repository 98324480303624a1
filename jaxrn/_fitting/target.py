"""The posterior density in unconstrained coordinates, and one compiled evaluator of it."""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._likelihoods.log_likelihood import Details, Likelihood
from .._network.network import Network
from .._observation.study import Panel
from .._runtime import QUICK_COMPILE, cores, tuned_jit
from .._solve.tangents import in_forward_mode
from .priors import constrain

_BATCH = 32


class Evaluation(NamedTuple):
    potential: Float[Any, "*point"]  # minus the log posterior density; inf where it has none
    gradient: Float[Any, "*point fitted"]
    values: Float[Any, "*point fitted"]
    terms: Float[Any, "*point experiment time column"]
    status: Int[Any, "*point"]
    steps: Int[Any, "*point"]
    doubt: Float[Any, "*point"]
    peaks: Float[Any, "*point species"]


class Target(eqx.Module):
    net: Network
    panel: Panel
    likelihood: Likelihood = eqx.field(static=True)

    def _potential(self, z: Float[Array, " fitted"]) -> tuple[Array, tuple[Array, Details]]:
        net, values, log_prior = constrain(self.net, z)
        log_likelihood, details = self.likelihood(net, self.panel)
        total = log_prior + log_likelihood
        return jnp.where(jnp.isfinite(total), -total, jnp.inf), (values, details)

    def potential(self, z: Float[Array, " fitted"]) -> Float[Array, ""]:
        return _potential_and_details(self, z)[0]


def _potential_and_details(target: Target, z: Array) -> tuple[Array, tuple[Array, Details]]:
    return in_forward_mode(lambda arguments: arguments[0]._potential(arguments[1]))((target, z))


def _evaluate_batch(
    target: Target,
    zs: Float[Array, "batch fitted"],
    horizons: Float[Array, " batch"],
    count: Int[Array, ""],
) -> Evaluation:
    """The first `count` points, one after another, so that a hard one does not slow the rest."""

    def one(i: Array, results: Evaluation) -> Evaluation:
        shortened = Target(target.net, target.panel.until(horizons[i]), target.likelihood)
        (potential, (values, (terms, report, doubt, peaks))), gradient = jax.value_and_grad(
            _potential_and_details, 1, has_aux=True
        )(shortened, zs[i])
        result = Evaluation(
            potential,
            gradient,
            values,
            terms,
            jnp.max(report.status),
            jnp.max(report.steps),
            doubt,
            peaks,
        )
        return jax.tree.map(
            lambda all, new: jax.lax.dynamic_update_index_in_dim(all, new.astype(all.dtype), i, 0),
            results,
            result,
        )

    whole, terms = jnp.zeros(len(zs), int), jnp.zeros((len(zs), *target.panel.values.shape))
    peaks = jnp.zeros((len(zs), len(target.net.species)))
    return jax.lax.fori_loop(
        0,
        count,
        one,
        Evaluation(jnp.zeros(len(zs)), zs, zs, terms, whole, whole, jnp.zeros(len(zs)), peaks),
    )


class Evaluator:
    """Evaluates any number of points from NumPy, on all cores once that pays."""

    def __init__(self, target: Target, pool: Executor) -> None:
        self.target, self._pool = jax.device_put(target), pool
        self._batch = tuned_jit(_evaluate_batch, **QUICK_COMPILE)
        self._seconds_per_point = 0.0

    def compile(self, then: Callable[[], object]) -> None:
        """Trace, call `then`, and compile. Compiling frees the GIL for whatever `then` began."""
        blank = np.zeros((_BATCH, len(self.target.net._structure.priors)))
        lowered = self._batch.lower(self.target, blank, blank[:, 0], 0)
        then()
        lowered.compile()

    def __call__(self, zs: Float[np.ndarray, "point fitted"], horizons: Any = np.inf) -> Evaluation:
        horizons, began = np.broadcast_to(horizons, len(zs)), time.perf_counter()

        def batch(chosen: np.ndarray) -> Evaluation:
            padded = np.resize(chosen, _BATCH)
            results = self._batch(self.target, zs[padded], horizons[padded], len(chosen))
            return Evaluation(*(np.asarray(result)[: len(chosen)] for result in results))

        parallel = self._seconds_per_point * len(zs) > 2e-3
        pieces = max(-(-len(zs) // _BATCH), min(len(zs), cores()) if parallel else 1)
        results = list(
            (self._pool.map if parallel else map)(batch, np.array_split(np.arange(len(zs)), pieces))
        )
        self._seconds_per_point = (
            (time.perf_counter() - began) / len(zs) * (cores() if parallel else 1)
        )
        return Evaluation(*map(np.concatenate, zip(*results, strict=True)))
