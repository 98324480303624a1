"""Student's t noise, whose heavy tails forgive outliers."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import polygamma
from jaxtyping import Array, Float

from . import tails
from .base import Noise, Scalar, Values
from .normal import variance_of

_NORMAL_FROM = 1e8  # degrees of freedom; past this, the beta law loses more digits than it gains


class StudentT(Noise):
    arguments = {"df": None, "loc": 0.0, "scale": 1.0}
    positive = ("df", "scale")
    suits_kalman_filter = False

    def log_density(self, y: Scalar, df: Scalar, loc: Scalar, scale: Scalar) -> Scalar:
        from numpyro import distributions  # slow to import, and parsing does not need it

        return distributions.StudentT(df, loc, scale, validate_args=False).log_prob(y)

    def log_tail(
        self, limit: Scalar, side: Scalar, df: Scalar, loc: Scalar, scale: Scalar
    ) -> Scalar:
        """2 asinh(t / √df) is the logit of a symmetric beta variable, and is smooth at t = 0."""
        df = jnp.minimum(df, _NORMAL_FROM)
        logit = 2 * jnp.arcsinh((limit - loc) / (scale * jnp.sqrt(df)))
        tail = tails.beta(df / 2, df / 2, logit, side).log_probability
        return jnp.where((df > 0) & (scale > 0), tail, jnp.nan)

    def draw(self, rng: np.random.Generator, df: Values, loc: Values, scale: Values) -> Values:
        return loc + scale * rng.standard_t(df)

    def moments(self, df: Scalar, loc: Scalar, scale: Scalar) -> tuple[Scalar, Scalar]:
        return loc, jnp.where(df > 2, variance_of(scale) * df / (df - 2), np.inf)

    def centre(self, df: Values, loc: Values, scale: Values) -> Values:
        return loc

    def information(self, df: Scalar, loc: Scalar, scale: Scalar) -> Float[Array, "3 3"]:
        trigammas = polygamma(1, df / 2) - polygamma(1, (df + 1) / 2)
        tails = trigammas / 4 - (df + 5) / (2 * df * (df + 1) * (df + 3))
        mixed = -2 / ((df + 1) * (df + 3) * scale)
        width = (df + 3) * scale**2
        return jnp.array([[tails, 0, mixed], [0, (df + 1) / width, 0], [mixed, 0, 2 * df / width]])
