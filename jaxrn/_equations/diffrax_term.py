"""The rate equations as a term for `diffrax.diffeqsolve`."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, ScalarLike

from .._errors import JaxrnError, UnsupportedError
from .._kinetics.kinetics import Kinetics
from .._network.network import Network


class _Drift(eqx.Module):
    """F(t, y). Its numbers are leaves, since `BacksolveAdjoint` cannot see into a closure."""

    kinetics: Kinetics

    def __call__(
        self, t: ScalarLike, y: Float[Array, " species"], args: PyTree = None
    ) -> Float[Array, " species"]:
        species = self.kinetics.written.species
        if getattr(y, "shape", None) != (len(species),):
            raise JaxrnError(
                f"The state must be one vector of the {len(species)} species, in the order of "
                f"net.species. Start from jnp.array(list(net.initial.values()))."
            )
        return self.kinetics.drift(jnp.asarray(t, float), jnp.asarray(y, float))


def rate_equations_term(net: Network) -> diffrax.ODETerm:
    if net._structure.events:
        raise UnsupportedError(
            "ode_term holds only the rates, so diffeqsolve would miss this model's events. Use "
            "jaxrn.simulate, which takes any adaptive diffrax solver in jaxrn.ODE(solver=...)."
        )
    if net._structure.steady is not None:
        raise UnsupportedError(
            "ode_term holds only the rates, so diffeqsolve would miss 'start steady'. Use "
            "jaxrn.simulate, which takes any adaptive diffrax solver in jaxrn.ODE(solver=...)."
        )
    return diffrax.ODETerm(_Drift(jax.tree.map(jnp.asarray, Kinetics.of(net))))
