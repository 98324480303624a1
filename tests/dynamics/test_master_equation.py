import jax
import numpy as np
import pytest
from scipy import stats

import jaxrn

BIRTH_DEATH = jaxrn.parse("0 -> X @ a; X -> 0 @ 1; a = 30; size = 2")


def test_the_truncation_grows_to_hold_a_poisson_law():
    result, mean = (
        jaxrn.master_equation(BIRTH_DEATH, [0.1, 3.0]),
        60 * (1 - np.exp(-np.array([0.1, 3]))),
    )
    law = result.marginal("X")
    np.testing.assert_allclose(
        law, stats.poisson(mean[:, None]).pmf(np.arange(law.shape[1])), atol=1e-8
    )
    np.testing.assert_allclose(
        [result.mean[:, 0], result.cov[:, 0, 0]], [mean / 2, mean / 4], rtol=1e-6
    )
    assert result.lost_mass.max() < 1e-8


@pytest.mark.parametrize(
    ("text", "end", "mean"),
    [
        ("A + B <-> 2 A @ 1, 1; A = 1; B = 29", 3, 15),
        ("X -> 0 @ rate(5); X = 3", 0.4, 1.21802),
        ("0 -> X @ 2 * t; X = 1e7", 3, 1e7 + 9),
    ],
)
def test_edge_cases(text, end, mean):
    assert jaxrn.master_equation(jaxrn.parse(text), [end]).mean[0, 0] == pytest.approx(
        mean, abs=1e-5
    )


def test_gradients_with_and_without_jit():
    mean = lambda a, **limits: jaxrn.master_equation(
        BIRTH_DEATH.replace(a=a), [1.0], **limits
    ).mean[0, 0]
    assert jax.grad(mean)(3.0) == pytest.approx(1 - np.exp(-1))
    assert jax.jit(jax.grad(lambda a: mean(a, limits={"X": 40})))(3.0) == pytest.approx(
        1 - np.exp(-1)
    )


def test_lost_mass_is_reported():
    with pytest.warns(jaxrn.JaxrnWarning, match="lose"):
        result = jaxrn.master_equation(jaxrn.parse("0 -> X @ 5"), [1.0], limits={"X": 6})
    assert result.lost_mass[0] == pytest.approx(stats.poisson(5).sf(6))


def test_a_negative_propensity_is_named():
    with pytest.raises(jaxrn.JaxrnError, match="net: "):
        jaxrn.master_equation(jaxrn.parse("0 -> X @ 2; net: X -> 0 @ 3 - X"), [1.0])
