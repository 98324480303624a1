from types import SimpleNamespace

import numpy as np
import pytest

from jaxrn._fitting.curvature import laplace_factor
from jaxrn._likelihoods.table import LIKELIHOODS

COV = np.array([[4e-4, 1.5e-3, 0], [1.5e-3, 1e-2, -0.01], [0, -0.01, 0.25]])


@pytest.mark.parametrize(("kind", "depth", "error"), [("lna", 0, 1e-6), ("pclna", 0.05, 0.1)])
def test_a_mode_has_its_own_width_and_not_that_of_a_ripple(kind, depth, error):
    precision, waves = np.linalg.inv(COV), np.array([900.0, 300, 80])

    def evaluate(zs):
        return SimpleNamespace(
            potential=np.sum(zs @ precision * zs, axis=1) / 2 - depth * np.cos(zs @ waves),
            gradient=zs @ precision + depth * np.sin(zs @ waves)[:, None] * waves,
        )

    evaluate.model = SimpleNamespace(likelihood=LIKELIHOODS[kind])
    factor = laplace_factor(evaluate, np.zeros(3), np.ones(3), np.ones(3))
    np.testing.assert_allclose(np.linalg.eigvalsh(factor.T @ precision @ factor), 1, atol=error)
