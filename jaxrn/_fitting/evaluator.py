"""One compiled evaluator of a model's potential and gradient, for work that runs in NumPy."""

import copy
import dataclasses
import time
from collections.abc import Callable
from concurrent.futures import Executor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import Numeric
from .._patience import patiently
from .._runtime import QUICK_COMPILE, cores, tuned_jit
from .model import Model

_BATCH = 32
_WORTH_A_THREAD = 2e-3  # seconds of work
_MOST_SNAPSHOT_TERMS = 1000  # beyond which each experiment's are summed, to spare memory


class Evaluation(NamedTuple):
    potential: Float[Numeric, "*point"]  # minus the log posterior density; inf where it has none
    gradient: Float[Numeric, "*point fitted"]
    values: Float[Numeric, "*point fitted"]
    terms: Float[Numeric, "*point experiment time column"]
    status: Int[Numeric, "*point"]
    steps: Int[Numeric, "*point"]
    doubt: Float[Numeric, "*point"]
    peaks: Float[Numeric, "*point species"]
    errors: Float[Numeric, "*point axis"]  # as in `Details`; no axes without a truncation
    lost_mass: Float[Numeric, "*point"]


def kept_terms(model: Model, terms: Float[Array, "experiment time column"]) -> Array:
    if model.experiments.are_snapshots and terms.size > _MOST_SNAPSHOT_TERMS:
        return jnp.sum(terms, axis=(1, 2), keepdims=True)
    return terms


def _evaluate(model: Model, z: Float[Array, " fitted"], horizon: Float[Array, ""]) -> Evaluation:
    shortened = dataclasses.replace(model, experiments=model.experiments.until(horizon))
    differentiate = jax.value_and_grad(Model.potential, argnums=1, has_aux=True)
    (potential, (values, details)), gradient = differentiate(shortened, z)
    return Evaluation(
        potential,
        gradient,
        values,
        kept_terms(model, details.terms),
        jnp.max(details.report.status),
        jnp.max(details.report.steps),
        model.likelihood.doubt(details),
        jnp.max(details.peaks, axis=0),
        jnp.zeros(0) if details.errors is None else jnp.sum(details.errors, axis=0),
        jnp.zeros(()) if details.lost_mass is None else jnp.max(details.lost_mass),
    )


def _evaluate_batch(
    model: Model,
    zs: Float[Array, "batch fitted"],
    horizons: Float[Array, " batch"],
    count: Int[Array, ""],
) -> Evaluation:
    """The first `count` points, one after another, so that a hard one does not slow the rest."""

    def one(i: Array, results: Evaluation) -> Evaluation:
        def stored(all: Array, new: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(all, new.astype(all.dtype), i, 0)

        return jax.tree.map(stored, results, _evaluate(model, zs[i], horizons[i]))

    batch = len(zs)
    terms = kept_terms(model, jnp.zeros(model.experiments.rows.values.shape))
    blank = Evaluation(
        potential=jnp.zeros(batch),
        gradient=zs,
        values=zs,
        terms=jnp.zeros((batch, *terms.shape)),
        status=jnp.zeros(batch, int),
        steps=jnp.zeros(batch, int),
        doubt=jnp.zeros(batch),
        peaks=jnp.zeros((batch, len(model.net.species))),
        errors=jnp.zeros((batch, model.likelihood.truncated_axes)),
        lost_mass=jnp.zeros(batch),
    )
    return jax.lax.fori_loop(0, count, one, blank)


class Evaluator:
    """Evaluates any number of points from NumPy, on all cores once that pays."""

    def __init__(self, model: Model, pool: Executor) -> None:
        self.model: Model = jax.device_put(model)
        self._pool = pool
        self._batch = tuned_jit(_evaluate_batch, **QUICK_COMPILE)
        self._seconds_per_point = 0.0

    def of(self, model: Model) -> "Evaluator":
        """For a model that differs only in its numbers, and so shares the compiled code."""
        other = copy.copy(self)
        other.model = jax.device_put(model)
        return other

    def compile(self, then: Callable[[], object]) -> None:
        """Trace, call `then`, and compile. Compiling frees the GIL for whatever `then` began."""
        blank = np.zeros((_BATCH, self.model.size))
        lowered = patiently(lambda: self._batch.lower(self.model, blank, blank[:, 0], 0))
        then()
        patiently(lowered.compile)

    def __call__(
        self, zs: Float[np.ndarray, "point fitted"], horizons: Float[Numeric, "#point"] = np.inf
    ) -> Evaluation:
        """Rows after a point's horizon are left out of its likelihood."""
        began = time.perf_counter()
        horizons = np.broadcast_to(horizons, len(zs))

        def batch(chosen: Int[np.ndarray, " some"]) -> Evaluation:
            padded = np.resize(chosen, _BATCH)
            results = self._batch(self.model, zs[padded], horizons[padded], len(chosen))
            return Evaluation(*(np.asarray(result)[: len(chosen)] for result in results))

        threads = cores() if self._seconds_per_point * len(zs) > _WORTH_A_THREAD else 1
        pieces = max(-(-len(zs) // _BATCH), min(len(zs), threads))
        run = self._pool.map if threads > 1 else map
        results = list(run(batch, np.array_split(np.arange(len(zs)), pieces)))
        self._seconds_per_point = (time.perf_counter() - began) / len(zs) * threads
        return Evaluation(*map(np.concatenate, zip(*results, strict=True)))
