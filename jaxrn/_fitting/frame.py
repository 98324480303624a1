"""The coordinates in which random effects are sampled.

Each group has a Gaussian approximation to its likelihood, as a function of its unconstrained
effects u. With the prior's bell, that gives a Gaussian for u given all that comes before it, and
the coordinate is u's residual, standardised by that Gaussian. So it is non-centred where the data
say little and centred where they say much (compare Papaspiliopoulos, Roberts and Sköld, 2007).

The change of variables is exact whatever the frame. The better the frame, the nearer the residuals
are to independent standard normals, and the mode to that of Laplace's marginal posterior.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Numeric
from .bells import Bell

ByEffect = Float[Numeric, "group effect"]
_MOST_STRETCH = 2.0  # in logs: a trend measured at one point is not followed without limit


def _gaussian(
    precision: Float[Array, "group effect effect"], linear: ByEffect, residuals: ByEffect
) -> tuple[list[Float[Array, " group"]], Float[Array, ""]]:
    """P⁻¹ linear + L⁻ᵀ residuals, where P = L Lᵀ, and the log determinant of that map.

    This is Gaussian elimination in plain arithmetic, since LAPACK is slow for small matrices.
    """
    if not linear.shape[1]:
        return [], jnp.zeros(())
    pivot = precision[:, 0, 0]
    row = precision[:, 0, 1:] / pivot[:, None]
    later, log_determinant = _gaussian(
        precision[:, 1:, 1:] - precision[:, 1:, :1] * row[:, None, :],
        linear[:, 1:] - linear[:, :1] * row,
        residuals[:, 1:],
    )
    first = linear[:, 0] / pivot + residuals[:, 0] / jnp.sqrt(pivot)
    first -= sum(row[:, j] * value for j, value in enumerate(later))
    return [first, *later], log_determinant - jnp.sum(jnp.log(pivot)) / 2


class Frame(NamedTuple):
    """Each group's log likelihood is about (slope + cross δ)·w − w·precision w / 2.

    δ is how far the context, which is the coordinates that come before these effects, lies from
    `origin`. And w = exp(stretch δ) (u − centre), so that the data can say less as a noise grows.
    """

    origin: Float[Numeric, "group context"]
    centre: ByEffect
    slope: ByEffect
    precision: Float[Numeric, "group effect effect"]
    cross: Float[Numeric, "group effect context"]
    stretch: Float[Numeric, "group effect context"]
    is_centred: Bool[Numeric, ""]  # then the coordinates are u itself, as measuring a frame needs

    @classmethod
    def blank(cls, groups: int, effects: int, context: int, is_centred: bool = False) -> "Frame":
        """With no data, the coordinates are the usual non-centred ones."""
        return cls(
            origin=np.zeros((groups, context)),
            centre=np.zeros((groups, effects)),
            slope=np.zeros((groups, effects)),
            precision=np.zeros((groups, effects, effects)),
            cross=np.zeros((groups, effects, context)),
            stretch=np.zeros((groups, effects, context)),
            is_centred=np.asarray(is_centred),
        )

    def blanked(self, is_centred: bool) -> "Frame":
        groups, effects, context = self.cross.shape
        return Frame.blank(groups, effects, context, is_centred)

    def effects(
        self, residuals: ByEffect, context: Float[Array, "group context"], prior: Bell
    ) -> tuple[Float[Array, "group effect"], Float[Array, ""]]:
        """u, and the log determinant of its derivative. The sums are in the prior's own units."""
        moved = (context - self.origin)[:, None, :]
        trend = jnp.sum(self.stretch * moved, axis=-1)
        stretch = jnp.exp(_MOST_STRETCH * jnp.tanh(trend / _MOST_STRETCH))
        to_prior = stretch * (prior.centre - self.centre)
        slope = self.slope + jnp.sum(self.cross * moved, axis=-1)
        slope -= jnp.sum(self.precision * to_prior[:, None, :], axis=-1)
        unit = stretch * prior.width
        precision = np.eye(unit.shape[1]) + unit[:, :, None] * self.precision * unit[:, None, :]
        standard, log_determinant = _gaussian(precision, unit * slope, residuals)
        effects = prior.centre + prior.width * jnp.stack(standard, axis=1)
        log_determinant += jnp.sum(jnp.log(prior.width))
        return (
            jnp.where(self.is_centred, residuals, effects),
            jnp.where(self.is_centred, 0.0, log_determinant),
        )
