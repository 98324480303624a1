"""Other numbers of times and paths reuse compiled code, and padding changes no result."""

import jax
import numpy as np
import pytest

import jaxrn
from jaxrn import _padding
from jaxrn._simulation.simulate import METHODS

NET = jaxrn.parse("0 -> Room @ 2; Room -> 0 @ 0.5; Room = 1; size = 200")
EVENTFUL = jaxrn.parse(
    """
    make: 0 -> A @ 2 + step(t - 1) + step(t - 9); A -> 0 @ 0.5
    when t >= 2: A = A + 1
    let made = fired(make)
    """
)


def mean_at(ts):
    return 4 - 3 * np.exp(-ts / 2)


@pytest.fixture
def unpadded(monkeypatch):
    """Calls a function with no spare times and no borrowed batches."""

    def call(function):
        with monkeypatch.context() as patch:
            patch.setattr("jaxrn._simulation.reuse.padded", lambda job, _: job)
            patch.setattr("jaxrn._simulation.reuse.shapes_used", lambda _: set())
            return function()

    return call


@pytest.mark.parametrize("method", METHODS)
def test_other_times_and_paths_compile_nothing(method, compilations):
    first = jaxrn.simulate(NET, np.linspace(0, 4, 21), method, paths=128, key=1)
    before = compilations()
    for times, paths in [(1, 128), (700, 128), (21, 100), (21, 333)]:
        ts = np.linspace(0, 4, times)
        run = jaxrn.simulate(NET, ts, method, paths=paths, key=1)
        assert run.ys.shape == (paths, times, 1)
        np.testing.assert_allclose(run["Room"].mean(axis=0), mean_at(ts), atol=0.06)
    assert compilations() == before
    np.testing.assert_array_equal(run.ys[:128], first.ys)


def test_a_summary_does_not_depend_on_what_was_compiled_before(unpadded):
    ts = np.linspace(0, 4, 21)
    jaxrn.simulate(NET, ts, "cle", paths=128, key=1)
    summarise = lambda: jaxrn.simulate(NET, ts, "cle", paths=150, key=1, keep="summary")
    borrowed, own = summarise(), unpadded(summarise)
    np.testing.assert_array_equal([borrowed.mean, borrowed.sd], [own.mean, own.sd])


def test_padding_changes_nothing_at_switches_events_and_repeated_times(unpadded):
    simulate = lambda: jaxrn.simulate(EVENTFUL, [0.0, 1, 1, 2, 2])
    padded, plain = simulate(), unpadded(simulate)
    np.testing.assert_array_equal([padded["A"], padded["made"]], [plain["A"], plain["made"]])


def test_padding_changes_no_langevin_path_at_a_switch(unpadded):
    net = jaxrn.parse("0 -> A @ 2 + step(t - 1); A -> 0 @ 0.5; size = 100")
    simulate = lambda: jaxrn.simulate(net, [0.5, 1, 1], jaxrn.CLE(dt=0.1), key=3).ys
    np.testing.assert_allclose(simulate(), unpadded(simulate), rtol=1e-13)


def test_padding_adds_nothing_to_the_steps_allowed():
    ode = jaxrn.ODE(solver="explicit", max_steps=3)
    with pytest.raises(jaxrn.JaxrnError, match="before t = 50: it ran out of steps"):
        jaxrn.simulate(NET, [0.0, 50, 60], ode)


def test_moments_at_other_times_compile_nothing(compilations):
    jaxrn.moments(NET, [1.0, 2.0])
    before = compilations()
    ts = np.linspace(0, 4, 999)
    moments = jaxrn.moments(NET, ts)
    assert compilations() == before
    assert isinstance(moments.mean, jax.Array)
    np.testing.assert_array_equal(moments.ts, ts)
    np.testing.assert_allclose(np.asarray(moments.mean)[:, 0], mean_at(ts), rtol=1e-7)
    variance = (mean_at(ts) - np.exp(-ts)) / 200  # Poisson arrivals, and binomial survivors
    np.testing.assert_allclose(np.asarray(moments.cov)[:, 0, 0], variance, rtol=1e-6, atol=1e-15)


@pytest.mark.parametrize("rows", [1, 7, 101, 4097, 10**6])
@pytest.mark.parametrize(("width", "series"), [(1, 1), (3, 1000), (300, 1), (2, 10**7)])
def test_spare_rows_cost_little(rows, width, series):
    spare = _padding.room_for(rows, width, series) - rows
    assert spare >= 0
    assert spare * width * series <= 2**19 or spare <= rows / 8
