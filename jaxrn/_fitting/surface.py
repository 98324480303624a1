"""A model's objective over its box, with gradient and curvature, as one compiled program."""

import dataclasses
import functools
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTreeDef

from .._arrays import Numeric
from .._errors import UnsupportedError
from .._likelihoods.base import Likelihood
from .._likelihoods.scores import scores
from .._patience import patiently
from .._runtime import QUICK_COMPILE, tuned_jit
from .._solve.settings import ODE
from .._status import Status
from .._threads import is_abandoned
from .box import Box
from .evaluator import kept_terms
from .meanwhile import compiling_begins
from .model import Model
from .trust_region import MOST_EVALUATIONS, TOLERANCE, Local, Mask, Optimum, Vector, minimise

_SCALARS = 3  # the value, the status and the steps
_OPTIONS = 3  # whether the prior counts, the horizon and rtol


class Reading(NamedTuple):
    """As in `Evaluation`."""

    terms: Float[Numeric, "experiment time column"]
    doubt: Float[Numeric, ""]
    peaks: Float[Numeric, " species"]


class _TracedSettings(ODE):
    """Its rtol is an argument of the program, so rough solves need no second compilation."""

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __post_init__(self) -> None:
        """The settings that these copy have been checked."""


def _may_be_rough(model: Model) -> bool:
    """A filter's variances are small differences, and a user's solver may keep rtol elsewhere."""
    likelihood = model.likelihood
    is_plain = likelihood.knows_noise_arguments(model.experiments)
    return is_plain and isinstance(likelihood.ode.solver, str)


def _at_tolerance(model: Model, rtol: Float[Array, ""]) -> Likelihood:
    if not _may_be_rough(model):
        return model.likelihood
    ode = _TracedSettings(**vars(model.likelihood.ode))
    ode = dataclasses.replace(ode, rtol=cast(float, rtol))
    return dataclasses.replace(model.likelihood, ode=ode)


_Program = Callable[[Vector], tuple[Array, Reading]]


def _local(
    layout: PyTreeDef, leaves: list[Array], request: Float[Array, " fitted+3"]
) -> tuple[Float[Array, " entry"], Reading]:
    """A `Local` is one array, since each costs as much as a few steps of a small solve."""
    model, box = jax.tree.unflatten(layout, leaves)
    x = request[:-_OPTIONS]
    prior_flag, horizon, rtol = request[-_OPTIONS:]
    with_prior = prior_flag > 0
    experiments = model.experiments.until(horizon)
    found = scores(
        _at_tolerance(model, rtol), lambda x: box.applied(model.net, x)[0], x, experiments
    )
    log_prior = functools.partial(box.log_prior, model.net)
    height, slope = jax.value_and_grad(log_prior)(x)
    bend = jax.hessian(log_prior)(x)
    beyond_bounds = jnp.where(height == -jnp.inf, -jnp.inf, 0.0)
    value = -jnp.sum(found.details.terms) - jnp.where(with_prior, height, beyond_bounds)
    gradient = -found.gradient - jnp.where(with_prior, slope, 0.0)
    curvature = found.information - jnp.where(with_prior & jnp.isfinite(bend), bend, 0.0)
    report = found.details.report
    scalars = jnp.stack([value, jnp.max(report.status), jnp.max(report.steps)], dtype=float)
    reading = Reading(
        kept_terms(model, found.details.terms),
        model.likelihood.doubt(found.details),
        jnp.max(found.details.peaks, axis=0)[: len(model.net.species)],
    )
    return jnp.concatenate([scalars, gradient, curvature.ravel()]), reading


class Surface:
    """Minus the log likelihood, and minus the log prior density of the box's coordinates.

    Any thread may call it.
    """

    def __init__(
        self, model: Model, box: Box | None = None, then: Callable[[], object] = lambda: None
    ) -> None:
        """`then` is called between tracing and compiling, which frees the GIL."""
        if model.effects.blocks:
            raise UnsupportedError("A model with 'each' values has no objective over a box.")
        self.model = model
        self.box = box or Box.of(model.net)
        self._lock = threading.Lock()
        self._by_device = {jax.config.jax_default_device: self._compiled(then)}

    def _compiled(self, then: Callable[[], object] = lambda: None) -> _Program:
        """For this thread's default device."""
        arguments = jax.device_get((self.model.padded(), self.box))
        leaves, layout = jax.tree.flatten(jax.device_put(arguments))
        program = tuned_jit(_local, 1, **QUICK_COMPILE)
        blank = np.zeros(self.model.size + _OPTIONS)
        lowered = patiently(lambda: program.lower(layout, leaves, blank))
        then()
        compiling_begins(self.model.likelihood.ode)
        return functools.partial(patiently(lowered.compile), leaves)

    def _program(self) -> _Program:
        device = jax.config.jax_default_device
        if device not in self._by_device:
            with self._lock:
                if device not in self._by_device:
                    self._by_device[device] = self._compiled()
        return self._by_device[device]

    def __call__(
        self, x: Vector, with_prior: bool = True, horizon: float = np.inf, rtol: float = 0.0
    ) -> Local:
        """Rows after the horizon are left out. `rtol` may loosen the model's own."""
        return self._run(x, with_prior, horizon, rtol)[0]

    def in_detail(self, x: Vector, horizon: float) -> tuple[Local, Reading]:
        local, reading = self._run(x, True, horizon, 0.0)
        terms, doubt, peaks = map(np.asarray, reading)
        return local, Reading(self.model.unpadded(terms), doubt, peaks)

    def _run(
        self, x: Vector, with_prior: bool, horizon: float, rtol: float
    ) -> tuple[Local, Reading]:
        if is_abandoned():
            raise CancelledError
        options = (with_prior, horizon, max(rtol, self.model.likelihood.ode.rtol))
        flat, reading = self._program()(np.append(x, options))
        result = np.asarray(flat)
        value, status, steps = result[:_SCALARS].tolist()
        gradient = result[_SCALARS : _SCALARS + len(x)]
        curvature = result[_SCALARS + len(x) :].reshape(len(x), -1)
        if status != Status.OK or not np.isfinite(result).all():
            value = np.inf
        return Local(value, gradient, curvature, int(status), int(steps)), reading

    def minimise(
        self,
        start: Vector,
        fixed: Mask | None = None,
        with_prior: bool = True,
        tolerance: float = TOLERANCE,
        most: int = MOST_EVALUATIONS,
    ) -> Optimum:
        objective = functools.partial(self, with_prior=with_prior)
        return minimise(objective, start, self.box.bounds, fixed, tolerance, most)
