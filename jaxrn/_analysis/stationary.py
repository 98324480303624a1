"""`stationary`: the linear noise approximation at a stable equilibrium."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import is_traced
from .._equations.lna import has_negative_rate
from .._errors import JaxrnError
from .._kinetics.kinetics import Kinetics
from .._network.conservation import reduction
from .._network.network import Network, checked
from .._network.validation import require_noise
from .._status import ADVICE, Status
from .equilibria import StateLike, chosen_equilibrium, is_stable
from .quantities import quantity
from .roots import Values, require_autonomous

# The iteration converges quadratically, so these are ample. A fixed number can be differentiated.
_SIGN_STEPS = 60


class Stationary(eqx.Module):
    """The long-run mean and covariance of the densities. NaN under `jit` if there are none.

    `result["A"]` reads a quantity at the mean, as in a run.
    """

    mean: Float[Array, " species"]
    cov: Float[Array, "species species"]
    species: tuple[str, ...] = eqx.field(static=True)
    _net: Network

    def __getitem__(self, name: str) -> Float[Array, ""]:
        return jnp.asarray(quantity(self._net, name, self.mean))


@jax.jit
def _diffusion(kinetics: Kinetics, state: Float[Array, " species"]) -> Float[Array, "free free"]:
    """D = ν diag(rates) νᵀ, for the free species."""
    changes = kinetics.stoichiometry()[reduction(kinetics.written).free]
    diffusion = changes * kinetics.rates(kinetics.t0, state) @ changes.T
    return jnp.where(has_negative_rate(kinetics, kinetics.t0, state), np.nan, diffusion)


def linear_noise(
    net: Network, near: StateLike | None, what: str
) -> tuple[Float[Values, " species"], Float[Values, "free free"], Float[Array, "free free"]]:
    """The stable state, the Jacobian there, and the covariance that noise adds per unit time."""
    require_autonomous(net, what)
    require_noise(net._structure)
    state, jacobian = chosen_equilibrium(
        net,
        near,
        is_stable,
        "stable equilibrium",
        "See equilibria(net), or limit_cycle(net) if the model oscillates.",
    )
    diffusion = _diffusion(Kinetics.of(net), state)
    if not is_traced(diffusion) and np.isnan(diffusion).any():
        raise JaxrnError(f"At the equilibrium {ADVICE[Status.NEGATIVE_RATE]}.")
    return state, jacobian, diffusion / net.size


@jax.jit
def _lyapunov(
    jacobian: Float[Array, "free free"],
    diffusion: Float[Array, "free free"],
    link: Float[Values, "species free"],
) -> Float[Array, "species species"]:
    """Solves JV + VJᵀ + D = 0 by the matrix sign function, which JAX can differentiate.

    Roberts' iteration (Int. J. Control 32, 1980) takes (A, Q) from (J, D) to (−I, 2V).
    """

    def improve(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        a, q = pair
        inverse = jnp.linalg.inv(a)
        # Scaling A to a determinant of ±1 speeds convergence, and leaves the limit as it is.
        log_determinant = jnp.linalg.slogdet(a).logabsdet
        scale = jax.lax.stop_gradient(jnp.exp(-log_determinant / max(len(a), 1)))
        next_a = (scale * a + inverse / scale) / 2
        next_q = (scale * q + inverse @ q @ inverse.T / scale) / 2
        return (next_a, next_q), None

    (_, twice), _ = jax.lax.scan(improve, (jacobian, diffusion), length=_SIGN_STEPS)
    return link @ twice @ link.T / 2


def stationary(net: Network, *, near: StateLike | None = None) -> Stationary:
    """The LNA's mean and covariance at the stable equilibrium, differentiable in the parameters.

    Where there are several, `near` picks one: a state, or a mapping from species to density.
    """
    net = checked(net)
    state, jacobian, diffusion = linear_noise(net, near, "stationary")
    cov = _lyapunov(jacobian, diffusion, reduction(net._structure).link)
    return Stationary(jnp.asarray(state), cov, net.species, net)
