"""The likelihoods, by the names that users give them."""

from .._errors import require_choice
from .._solve.settings import ODE
from .base import PARTICLES, Likelihood
from .lna import LinearNoise
from .master.likelihood import Master
from .ode import RateEquations
from .particle import Particle
from .pclna import PhaseCorrected

_KINDS: list[type[Likelihood]] = [RateEquations, LinearNoise, PhaseCorrected, Master, Particle]
LIKELIHOODS = {kind.name: kind for kind in _KINDS}


def likelihood_named(name: str, ode: ODE, particles: int | None = None) -> Likelihood:
    require_choice("likelihood", name, LIKELIHOODS)
    return LIKELIHOODS[name](ode, PARTICLES if particles is None else particles)
