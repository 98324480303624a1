import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import simpson

import jaxrn
from jaxrn import models
from jaxrn._cli.main import main

CONTAGION = models.birth_contagion_death()


def test_expected_rates_of_affine_and_quadratic_functions():
    state, centre = np.array([1.2, 0.3]), np.array([1, 0.1])
    assert jaxrn.expected_rate(CONTAGION, "2 * S + I", state) == pytest.approx(
        2 * (1 - 3.6) + 3.6 - 3
    )
    assert jaxrn.expected_rate(CONTAGION, lambda x: x, state, gap=True).tolist() == pytest.approx(
        [0, 0], abs=1e-10
    )
    squared = lambda x: jnp.sum((x - centre) ** 2)
    np.testing.assert_allclose(
        jaxrn.expected_rate(CONTAGION, squared, [state, centre], gap=True),
        [(1 + 7.2 + 3) / 1e4, 4 / 1e4],
    )
    assert len(jaxrn.phase_portrait(CONTAGION, rate_of=squared).figure.axes) == 2


@pytest.mark.slow
def test_the_epidemic_cycle():
    cycle = jaxrn.oscillation(models.epidemic().extend("let contagion = size * beta * S * I"))
    ours = [cycle.radius, *cycle.radius_range, *cycle.low, *cycle.high]
    np.testing.assert_allclose(
        5000 * np.array(ours), [136.0, 86.1, 182.3, 3831.5, 411.3, 4180.8, 603.0], rtol=1e-3
    )
    np.testing.assert_allclose(
        [cycle.frequency, *cycle.speed_range, np.ptp(cycle.ranges["contagion"]) / 2],
        [0.3511, 1.084, 3.897, 743.2],
        rtol=1e-3,
    )


@pytest.mark.slow
def test_brusselator_cycles_in_one_vmapped_call():
    sizes, bs = np.array([100.0, 30, 300]), np.array([1.5, 2.5, 2.5])
    cycles = jax.vmap(
        lambda size, b: jaxrn.oscillation(models.brusselator(size=size, b=b, A=1, B=1))
    )(sizes, bs)
    np.testing.assert_allclose(
        [cycles.radius * sizes, cycles.frequency],
        [[33.14, 32.53, 294.2], [0.1621, 0.1543, 0.1526]],
        rtol=2e-3,
    )


def test_radius_and_frequency_with_their_gradients():
    both = lambda a: jnp.stack(
        [(cycle := jaxrn.oscillation(CONTAGION.replace(a=a))).radius, cycle.frequency]
    )
    np.testing.assert_allclose(both(1.0), [180.4e-4, 0.5349], rtol=1e-3)
    np.testing.assert_allclose(
        jax.jacrev(both)(1.0), (both(1.001) - both(0.999)) / 0.002, rtol=1e-4
    )


def test_predator_and_prey_spiral_out():
    path = jaxrn.polar(models.predator_prey(), [0, 0.6])
    np.testing.assert_allclose(
        [path.radius, path.angle], [[300, 470.70], [0, 18.868]], rtol=1e-4, atol=1e-9
    )
    with pytest.raises(jaxrn.JaxrnError, match="no settled cycle"):
        jaxrn.oscillation(models.predator_prey())


def test_a_start_at_the_centre_is_safe():
    path = jaxrn.polar(CONTAGION.replace(S=1, I=0.1), np.linspace(0, 30, 601), centre=[1, 0.1])
    assert path.radius[0] == 0 and np.mean(path.radius[300:]) == pytest.approx(180.4e-4, rel=0.02)
    assert path.plot().get_ylabel() == "I"


def test_a_species_outside_the_plane_changes_nothing():
    cycle = jaxrn.oscillation(CONTAGION.extend("0 -> Z @ 50; Z -> 0 @ 5"))
    np.testing.assert_allclose(
        [cycle.radius, cycle.frequency, cycle.low[2], cycle.high[2]],
        [180.4e-4, 0.5349, 10, 10],
        rtol=1e-3,
    )


def test_the_spectrum_peaks_as_published_and_integrates_to_the_variance():
    frequencies = np.geomspace(1e-6, 1e6, 200_001)
    spectrum = jaxrn.spectrum(CONTAGION, frequencies)
    assert frequencies[np.argmax(spectrum["S"])] == pytest.approx(0.4917, abs=1e-4)
    np.testing.assert_allclose(
        simpson(spectrum.power, x=frequencies, axis=0), [11e-4, 1.1e-4], rtol=1e-5
    )


def test_exact_paths_have_that_spectrum():
    measured = jaxrn.simulate(CONTAGION, np.linspace(15, 115, 2001), "ssa", 64, key=0).spectrum(
        segments=2
    )
    predicted = jaxrn.spectrum(CONTAGION, measured.frequencies)
    assert measured.frequencies[np.argmax(measured["S"])] == pytest.approx(0.4917, abs=0.03)
    assert measured["S"].max() == pytest.approx(float(predicted["S"].max()), rel=0.15)
    assert measured.plot("S").get_ylabel() == "power"


def test_analyse_reports_them(capsys):
    main(["analyse", "birth_contagion_death"])
    assert "frequency 0.5349, mean radius 0.01804" in capsys.readouterr().out
