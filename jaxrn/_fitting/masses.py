"""The sampler's diagonal mass matrix, for a model with random effects.

A dense matrix would cost the square of the subjects. And the frames have made most coordinates
standard already, so NumPyro's estimates of hundreds of variances would only add noise, and halve
the step. So a variance changes only as far as the draws show that it must.
"""

import jax
import numpy as np
from jaxtyping import Float
from numpyro.infer.hmc import HMCState

_SHARES = (0.1, 0.25, 0.5)  # of the warm-up, after which the variances are revised
_FEWEST_DRAWS = 20
_DOUBT = 2.5  # standard errors, by which a revision falls short of the estimate
_EFFECTIVE_SHARE = 0.5  # of NUTS's draws, for a variance
_MOST_CHANGE = 100.0  # of a variance in one revision, since a stuck chain shows none


def revision_points(warmup: int) -> list[int]:
    """After how many draws to revise."""
    return [int(share * warmup) for share in _SHARES if share * warmup >= _FEWEST_DRAWS]


def revised(state: HMCState, positions: Float[np.ndarray, "draw fitted"]) -> HMCState:
    variances = np.asarray(state.adapt_state.inverse_mass_matrix)
    change = np.log(np.clip(positions.var(axis=0) / variances, 1 / _MOST_CHANGE, _MOST_CHANGE))
    doubt = _DOUBT * np.sqrt(2 / (_EFFECTIVE_SHARE * len(positions)))
    variances = variances * np.exp(change - np.clip(change, -doubt, doubt))
    adapted = state.adapt_state._replace(
        inverse_mass_matrix=variances,
        mass_matrix_sqrt=variances**-0.5,
        mass_matrix_sqrt_inv=variances**0.5,
    )
    return state._replace(adapt_state=jax.device_put(adapted))
