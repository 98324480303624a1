"""Profile likelihoods against closed forms and SciPy."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxrn

QUICK = {"method": "map", "starts": 4, "draws": 10, "progress": False}
TIMES = np.array([1.0, 2, 3, 4, 6])
A = np.array([62, 35, 24, 12, 7.0])
B = np.array([1, -2, 3, 0, 1.0])


def chain(k, fast, sd):
    a = 100 * np.exp(-k * TIMES)
    b = k / (fast - k) * (a - 100 * np.exp(-fast * TIMES))
    return stats.norm.logpdf([A, B], [a, b], sd).sum()


@pytest.fixture(scope="module")
def fit():
    net = jaxrn.parse("""
        A -> B @ k;  B -> 0 @ fast;  A = 100
        k ~ LogNormal(1, 0.5);  fast ~ LogUniform(1, 300);  sd ~ HalfNormal(5)
        observe a ~ Normal(A, sd);  observe b ~ Normal(B, sd)
    """)
    return jaxrn.fit(net, {"time": TIMES, "a": A, "b": B}, **QUICK)


def greatest(**held):
    ranges = {"k": (0.1, 0.9), "fast": (1, 300), "sd": (0.1, 20)}
    free = {name: np.log(ends) for name, ends in ranges.items() if name not in held}
    found = optimize.minimize(
        lambda logs: -chain(**held, **dict(zip(free, np.exp(logs), strict=True))),
        [ends.mean() for ends in free.values()],
        bounds=list(free.values()),
    )
    return -found.fun


def test_intervals_end_where_scipys_profile_crosses(fit):
    profiles = fit.profile(progress=False)
    top = greatest()
    for name, profile in profiles.items():
        assert profile.log_likelihood.max() == pytest.approx(top, abs=1e-3)
        for end, is_bounded in zip(profile.interval, profile.bounded, strict=True):
            fall = top - greatest(**{name: end})
            assert fall == pytest.approx(1.9207, abs=0.02) if is_bounded else fall < 1.92
    assert profiles.summary()["bounded_above"].tolist() == [True, False, True]
    assert profiles["fast"].interval[1] == 300
    assert repr(profiles).endswith("The data do not bound fast from above.")
    titles = [ax.get_title() for ax in profiles.plot().axes]
    assert titles[1] == "no upper bound found"


def test_one_name_at_another_level(fit):
    low, _ = fit.profile("k", level=0.6827, progress=False).interval
    assert greatest() - greatest(k=low) == pytest.approx(0.5, abs=0.01)
    with pytest.raises(jaxrn.JaxrnError, match="Did you mean 'fast'"):
        fit.profile("fats")


def test_only_a_product_is_known_so_neither_factor_is_bounded():
    net = jaxrn.parse("""
        0 -> X @ a * b;  a ~ LogNormal(0, 1);  b ~ LogNormal(0, 1);  c ~ Normal(0, 1)
        observe y ~ Normal(X + c, 1)
    """)
    profiles = jaxrn.fit(net, {"time": [0, 1, 2], "y": [0.3, 9, 21]}, **QUICK).profile()
    assert profiles["a"].interval == profiles["b"].interval == (0, np.inf)
    assert "do not bound a, b on either side" in repr(profiles)
    half = 1.96 * np.sqrt(5 / 6)  # a straight line's intercept
    assert profiles["c"].interval == pytest.approx((-0.25 - half, -0.25 + half), abs=0.01)


def test_a_profile_under_the_master_equation_is_the_poisson_one():
    net = jaxrn.parse("0 -> X @ a; a ~ LogNormal(1, 1); observe y = X")
    fit = jaxrn.fit(net, {"time": [1, 2], "y": [3, 8]}, "master", **QUICK)
    for end in fit.profile("a", progress=False).interval:
        fall = stats.poisson.logpmf(8, 8) - stats.poisson.logpmf(8, 2 * end)
        assert fall == pytest.approx(1.9207, abs=0.02)
