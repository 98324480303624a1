"""Effective sample sizes and R-hat, beside ArviZ's."""

import numpy as np
import pytest
from scipy import signal

from jaxrn._fitting.diagnostics import diagnosed
from jaxrn._fitting.reporting import arviz


@pytest.mark.core
@pytest.mark.parametrize("shape", [(4, 1000), (2, 8), (3, 51), (1, 400)])
@pytest.mark.parametrize("memory", [-0.8, 0.0, 0.6, 0.995])
@pytest.mark.parametrize("decimals", [0, 12])  # a chain that rejects has ties
def test_diagnostics_equal_those_of_arviz(shape, memory, decimals):
    noise = np.random.default_rng(0).standard_t(3, shape)
    draws = signal.lfilter([1], [1, -memory], noise).round(decimals)
    expected = [
        arviz().ess(draws, method="bulk"),
        arviz().ess(draws, method="tail", prob=(0.05, 0.95)),
        arviz().rhat(draws if len(draws) > 1 else draws.reshape(2, -1)),
    ]
    np.testing.assert_allclose(diagnosed(draws), expected, rtol=1e-3)
