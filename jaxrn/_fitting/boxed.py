"""A model whose priors all have two bounds, in the logits of its box's coordinates."""

from concurrent.futures import Executor

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import expit, logit

from .._arrays import Numeric
from .._likelihoods.base import Key
from .._runtime import cores
from .box import Box
from .evaluator import Evaluation, Evaluator
from .model import Model, Point
from .surface import Surface
from .trust_region import Local, Vector

# As shares of the box's width.
_INSETS = (1e-6, 1e-10, 1e-15)
_CLOSE = 1e-4
_POINTS_IN_A_TASK = 8


class BoxedModel(Model):
    """`z` is the logit of each coordinate's share of the way across the box."""

    box: Box

    def log_density(self, z: Float[Array, " fitted"], key: Key = None) -> tuple[Array, Point]:
        box = self.box
        x = box.lower + (box.upper - box.lower) * jax.nn.sigmoid(z)
        net, values = box.applied(self.net, x)
        log_likelihood, details = self.likelihood(net, self.experiments, key)
        log_stretch = jnp.sum(jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z))
        total = box.log_prior(self.net, x) + log_stretch + log_likelihood
        return jnp.where(jnp.isfinite(total), total, -jnp.inf), Point(values, details)


def closed_box(model: Model) -> Box | None:
    """The model's box, if the search for an optimum within bounds applies."""
    if model.effects.blocks or model.likelihood.is_random:
        return None
    return Box.closed(model.net)


def boxed(model: Model, box: Box) -> BoxedModel:
    return BoxedModel(model.net, model.experiments, model.likelihood, model.effects, box)


class BoxedEvaluator(Evaluator):
    """Evaluates a `BoxedModel` by the search's own program, so that no other is compiled."""

    def __init__(self, surface: Surface, pool: Executor) -> None:
        super().__init__(surface.model, pool)
        self._surface = surface
        self._lower, upper, _ = surface.box.bounds
        self._width = upper - self._lower

    def logits_near(self, x: Vector) -> list[Vector]:
        """Of points just off the bounds, the nearest last."""
        shares = (x - self._lower) / self._width
        return [logit(np.clip(shares, inset, 1 - inset)) for inset in _INSETS]

    def are_close(self, x: Vector, other: Vector) -> bool:
        return bool(np.all(np.abs(x - other) < _CLOSE * self._width))

    def _x(self, z: Vector) -> Vector:
        return self._lower + self._width * expit(z)

    def _in_logits(self, z: Vector, local: Local) -> Local:
        bell = expit(z) * expit(-z)
        lean = np.tanh(z / 2)
        stretch = self._width * bell
        slopes = local.gradient * stretch
        # Where the objective presses on a bound, the logit bends it. Elsewhere that is left out.
        bends = 2 * bell + np.maximum(-slopes * lean, 0.0)
        return local._replace(
            value=local.value + np.sum(np.logaddexp(0, z) + np.logaddexp(0, -z)),
            gradient=slopes + lean,
            curvature=local.curvature * np.outer(stretch, stretch) + np.diag(bends),
        )

    def local(self, z: Vector) -> Local:
        """The model's potential."""
        with np.errstate(all="ignore"):
            return self._in_logits(z, self._surface(self._x(z)))

    def _one(self, z: Vector, horizon: float) -> Evaluation:
        x = self._x(z)
        local, (terms, doubt, peaks) = self._surface.in_detail(x, horizon)
        with np.errstate(all="ignore"):
            potential, gradient, _, status, steps = self._in_logits(z, local)
        gradient = gradient if potential < np.inf else np.zeros_like(z)
        values = self._surface.box.values(x)
        untruncated = (np.zeros(0), 0.0)
        return Evaluation(
            potential, gradient, values, terms, status, steps, doubt, peaks, *untruncated
        )

    def __call__(
        self, zs: Float[np.ndarray, "point fitted"], horizons: Float[Numeric, "#point"] = np.inf
    ) -> Evaluation:
        each = np.broadcast_to(horizons, len(zs))
        tasks = max(-(-len(zs) // _POINTS_IN_A_TASK), min(len(zs), cores()))
        pieces = self._pool.map(
            lambda chosen: [self._one(zs[i], each[i]) for i in chosen],
            np.array_split(np.arange(len(zs)), tasks),
        )
        points = [point for piece in pieces for point in piece]
        return Evaluation(*map(np.array, zip(*points, strict=True)))
