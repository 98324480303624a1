import jax
import numpy as np
import pytest
from scipy.linalg import expm

import jaxrn


def test_a_first_order_network_is_multinomial():
    net = jaxrn.parse("A <-> B @ 1, 3; B -> C @ 0.5; A = 2; size = 50")
    p = expm(np.array([[-1, 3, 0], [1, -3.5, 0], [0, 0.5, 0]]) * 1.5)[:, 0]
    result = jaxrn.moments(net, [0, 1.5])
    np.testing.assert_allclose(result.mean, [[2, 0, 0], 2 * p], rtol=1e-7)
    np.testing.assert_allclose(
        result.cov, [np.zeros((3, 3)), 2 / 50 * (np.diag(p) - np.outer(p, p))], rtol=1e-6
    )


def test_a_conserved_total_follows_replace_with_finite_gradients():
    net = jaxrn.parse("A <-> B @ 1, 3; A = 100")
    variance, slope = jax.jit(
        jax.value_and_grad(lambda a: jaxrn.moments(net.replace(A=a), [30.0]).cov[0, 0, 0])
    )(100.0)
    assert (variance, slope) == pytest.approx((18.75, 0.1875))


def test_the_published_stationary_covariance():
    cov = jaxrn.moments(jaxrn.models.birth_contagion_death(), [60.0]).cov[0]
    np.testing.assert_allclose(cov * 1e4, [[11, -1], [-1, 1.1]], rtol=1e-6)


def test_stiff_moments_in_tiny_units():
    net = jaxrn.parse("0 -> A @ 1e-9; A <-> B @ 1e6, 1e6; B -> 0 @ 1; size = 1e12")
    result = jaxrn.moments(net, [5.0])  # Poisson, and independent, from an empty start
    np.testing.assert_allclose(result.mean[0], 1e-9 * (1 - np.exp(-2.5)), rtol=1e-5)
    np.testing.assert_allclose(result.cov[0] * 1e12, np.diag(result.mean[0]), atol=1e-15)


def test_a_net_rate_has_no_noise_model():
    with pytest.raises(jaxrn.JaxrnError, match="two reactions"):
        jaxrn.moments(jaxrn.parse("A -> B @ rate(A - B); B = 5"), [1.0])
