"""`stationary`: the linear noise approximation at a stable equilibrium."""

from typing import Any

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
from .equilibria import chosen_equilibrium, is_stable
from .quantities import quantity
from .roots import require_autonomous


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
def _diffusion(kinetics: Kinetics, state: Float[Any, " species"]) -> Float[Array, "free free"]:
    changes = kinetics.stoichiometry()[reduction(kinetics.written).free]
    diffusion = changes * kinetics.rates(kinetics.t0, state) @ changes.T
    return jnp.where(has_negative_rate(kinetics, kinetics.t0, state), np.nan, diffusion)


def linear_noise(
    net: Network, near: Any, what: str
) -> tuple[Float[Any, " species"], Float[Any, "free free"], Float[Array, "free free"]]:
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
    jacobian: Float[Any, "free free"],
    diffusion: Float[Array, "free free"],
    link: Float[Any, "species free"],
) -> Float[Array, "species species"]:
    """Solves JV + VJᵀ + D = 0 by the matrix sign function, which JAX can differentiate."""

    def improve(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        a, q = pair
        inverse = jnp.linalg.inv(a)
        c = jax.lax.stop_gradient(jnp.exp(-jnp.linalg.slogdet(a)[1] / max(len(a), 1)))
        return ((c * a + inverse / c) / 2, (c * q + inverse @ q @ inverse.T / c) / 2), None

    return link @ jax.lax.scan(improve, (jacobian, diffusion), length=60)[0][1] @ link.T / 2


def stationary(net: Network, *, near: Any = None) -> Stationary:
    """The LNA's mean and covariance at the stable equilibrium, differentiable in the parameters.

    Where there are several, `near` picks one: a state, or a mapping from species to density.
    """
    state, jacobian, diffusion = linear_noise(net := checked(net), near, "stationary")
    return Stationary(
        jnp.asarray(state),
        _lyapunov(jacobian, diffusion, reduction(net._structure).link),
        net.species,
        net,
    )
