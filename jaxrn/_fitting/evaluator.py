"""The one compiled program that holds a model's gradient: for NumPy's work, and for the sampler."""

import copy
import dataclasses
import math
import time
from concurrent.futures import Executor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTreeDef

from .._arrays import Numeric
from .._patience import patiently
from .._runtime import QUICK_COMPILE, cores, tuned_jit
from .meanwhile import compiling_begins
from .model import Model
from .trajectory import Reading, Whitening
from .walk import StepSize, Walker, walk

_BATCH = 32  # points in one call
_LONGEST_STRETCH = 256  # draws in one call
_STRETCH_ENTRIES = 2**15  # beyond which a call has no more rows than a batch needs
_THOROUGH_COMPILE = {"xla_backend_optimization_level": 3}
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


def _sums_terms(model: Model) -> bool:
    cells = model.experiments.rows.values.size
    return model.experiments.are_snapshots and cells > _MOST_SNAPSHOT_TERMS


def kept_terms(model: Model, terms: Float[Array, "experiment time column"]) -> Array:
    return jnp.sum(terms, axis=(1, 2), keepdims=True) if _sums_terms(model) else terms


def _shapes(model: Model) -> dict[str, tuple[int, ...]]:
    """The parts of a reading, in order. It is one array, since each costs a call some time."""
    cells = model.experiments.rows.values.shape
    return {
        "position": (model.size,),
        "gradient": (model.size,),
        "potential": (),
        "values": (model.size,),
        "terms": (cells[0], 1, 1) if _sums_terms(model) else cells,
        "status": (),
        "steps": (),
        "doubt": (),
        "peaks": (len(model.net.species),),
        "errors": (model.likelihood.truncated_axes,),
        "lost_mass": (),
    }


def _reading(model: Model, z: Float[Array, " fitted"], horizon: Float[Array, ""]) -> Reading:
    shortened = dataclasses.replace(model, experiments=model.experiments.until(horizon))
    differentiate = jax.value_and_grad(Model.potential, argnums=1, has_aux=True)
    (potential, (values, details)), gradient = differentiate(shortened, z)
    evaluation = Evaluation(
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
    parts = {"position": z, **evaluation._asdict()}
    flat = [jnp.reshape(parts[name], math.prod(shape)) for name, shape in _shapes(model).items()]
    return jnp.concatenate(flat, dtype=float)


def _program(
    layout: PyTreeDef,
    leaves: list[Array],
    vectors: Float[Array, "row fitted"],
    horizons: Float[Array, " row"],
    count: Int[Array, ""],
    walker: Walker | None,
    only_measures: Bool[Array, ""],
) -> tuple[Float[Array, "row entry"], Float[Array, " 5"] | None]:
    """Readings at the first `count` vectors, or else the draws that have those as their momenta.

    Points are taken one after another, so that a hard one does not slow the rest.
    """
    model = jax.tree.unflatten(layout, leaves)

    def measure(i: Array, z: Array) -> Reading:
        return _reading(model, z, horizons[i])

    if walker is not None:
        return walk(measure, walker, vectors, count, only_measures)

    def one(i: Array, rows: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(rows, measure(i, vectors[i]), i, 0)

    entries = sum(map(math.prod, _shapes(model).values()))
    return jax.lax.fori_loop(0, count, one, jnp.zeros((len(vectors), entries))), None


class Evaluator:
    """Evaluates any number of points from NumPy, on all cores once that pays.

    For a model that `is_sampled`, the same compiled code makes the draws.
    """

    def __init__(self, model: Model, pool: Executor) -> None:
        self._take(model)
        self._pool = pool
        self._seconds_per_point = 0.0
        self._shapes = _shapes(model.padded())
        self._ends = np.cumsum([math.prod(shape) for shape in self._shapes.values()])
        self.longest_stretch = _BATCH
        self._idle: Walker | None = None
        if model.is_sampled:
            room = _STRETCH_ENTRIES // self._ends[-1]
            self.longest_stretch = int(np.clip(room, _BATCH, _LONGEST_STRETCH))
            self._idle = jax.device_put(self._blank_walker())
        # A population's fit spends most of its time sampling, so all of the compiler's passes pay.
        is_long = model.is_sampled and model.effects.blocks
        self._program = tuned_jit(_program, 1, **(_THOROUGH_COMPILE if is_long else QUICK_COMPILE))

    def _take(self, model: Model) -> None:
        self.model: Model = jax.device_put(model)
        self._leaves, self._layout = jax.tree.flatten(jax.device_put(model.padded()))

    def _blank_walker(self) -> Walker:
        shared = len(self.model.names)
        return Walker(
            np.zeros(self._ends[-1]),
            Whitening(np.eye(shared), np.ones(self.model.size - shared)),
            np.zeros(len(StepSize._fields)),
            np.zeros(()),
            np.zeros(self.longest_stretch, np.uint64),
        )

    @property
    def subject(self) -> object:
        """All that its evaluations depend on."""
        return self.model

    def of(self, model: Model) -> "Evaluator":
        """For a model that differs only in its numbers, and so shares the compiled code."""
        other = copy.copy(self)
        other._take(model)
        return other

    def _arguments(
        self,
        vectors: Float[np.ndarray, "some fitted"],
        horizons: Float[Numeric, "#some"],
        walker: Walker | None = None,
    ) -> tuple[object, ...]:
        count = len(vectors)
        padded = np.zeros((self.longest_stretch, vectors.shape[1]))
        padded[:count] = vectors
        until = np.zeros(self.longest_stretch)
        until[:count] = horizons
        return self._layout, self._leaves, padded, until, count, walker or self._idle, not walker

    def compile(self) -> None:
        arguments = self._arguments(np.zeros((0, self.model.size)), np.inf)
        lowered = patiently(lambda: self._program.lower(*arguments))
        compiling_begins(self.model.likelihood.ode)
        patiently(lowered.compile)

    def readings(
        self, zs: Float[np.ndarray, "few fitted"], horizons: Float[Numeric, "#few"] = np.inf
    ) -> Float[np.ndarray, "few entry"]:
        """Of a batch of points at most."""
        rows, _ = self._program(*self._arguments(zs, horizons))
        return np.asarray(rows)[: len(zs), : self._ends[-1]].copy()

    def walk(
        self, walker: Walker, momenta: Float[np.ndarray, "draw fitted"]
    ) -> tuple[Float[np.ndarray, "draw entry+statistic"], StepSize]:
        """A stretch of draws, and the step size after it."""
        seeds = np.resize(walker.seeds, self.longest_stretch)
        placed = jax.device_put(walker._replace(seeds=seeds))
        rows, step = self._program(*self._arguments(momenta, np.inf, placed))
        return np.asarray(rows)[: len(momenta)].copy(), StepSize(*np.asarray(step))

    def unpacked(
        self, readings: Float[np.ndarray, "point entry"]
    ) -> tuple[Float[np.ndarray, "point fitted"], Evaluation]:
        """The points, and what was measured at them."""
        pieces = np.split(readings, self._ends, axis=1)
        parts = {
            name: piece.reshape(len(readings), *shape)
            for (name, shape), piece in zip(self._shapes.items(), pieces, strict=False)
        }
        parts |= {name: parts[name].astype(int) for name in ("status", "steps")}
        parts["terms"] = self.model.unpadded(parts["terms"])
        return parts.pop("position"), Evaluation(**parts)

    def __call__(
        self, zs: Float[np.ndarray, "point fitted"], horizons: Float[Numeric, "#point"] = np.inf
    ) -> Evaluation:
        """Rows after a point's horizon are left out of its likelihood."""
        began = time.perf_counter()
        each = np.broadcast_to(horizons, len(zs))

        def batch(chosen: Int[np.ndarray, " some"]) -> Float[np.ndarray, "some entry"]:
            return self.readings(zs[chosen], each[chosen])

        threads = cores() if self._seconds_per_point * len(zs) > _WORTH_A_THREAD else 1
        pieces = max(-(-len(zs) // _BATCH), min(len(zs), threads))
        run = self._pool.map if threads > 1 else map
        results = list(run(batch, np.array_split(np.arange(len(zs)), pieces)))
        self._seconds_per_point = (time.perf_counter() - began) / len(zs) * threads
        return self.unpacked(np.concatenate(results))[1]
