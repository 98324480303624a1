import jax
import numpy as np
import pytest

import jaxrn
from jaxrn._kinetics.intervals import bounds
from jaxrn._language.operations import evaluate
from jaxrn._language.syntax import parse_expression


@pytest.mark.parametrize(
    "text",
    [
        "sin(3 * t) - cos(t)^2", "t * (2 - t) / (1 + t^2)", "exp(-abs(t - 1)) + cosh(t)",
        "mod(t, 0.7) * floor(t)", "piecewise(t, t < 1 and not(t < -1), -t, t > 2 or t == 0, 5)",
        "max(t, 1 - t)^1.5 + log(9 + t, 2)", "(t - 1)^3 + 2^t + sqrt(9 - t) + acos(t / 9)",
    ],
)  # fmt: skip
def test_bounds_hold_the_function_and_close_in(text):
    expression, rng = parse_expression(text), np.random.default_rng(0)
    left, width = rng.uniform(-4, 4, 400), np.r_[rng.uniform(0, 3, 200), np.full(200, 1e-9)]
    structure = jaxrn.models.sir()._structure
    ((low, high),) = jax.jit(lambda times: bounds(structure, [expression], {}, times))(
        (left, left + width)
    )
    values = evaluate(expression, {"t": left + width * np.linspace(0, 1, 50)[:, None]})
    assert np.all((low - 1e-9 <= values) & (values <= high + 1e-9))
    assert np.max((high - low)[200:]) < 1e-6
