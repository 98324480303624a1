import numpy as np
import pytest

import jaxrn
from jaxrn import games


def test_hawks_and_doves_settle_with_competition_and_growth():
    net = games.hawk_dove(competition=0.3, birth=0.6)
    final = jaxrn.simulate(net, [200.0]).ys[0]
    np.testing.assert_allclose([*final, *games.proportions(final)], [2.4, 0.6, 0.8, 0.2], rtol=1e-6)
    assert games.growth_intensity(net, final) == pytest.approx(0.1)
    assert games.total_density(net, [0.8, 0.2]) == pytest.approx(3)


def test_without_baseline_growth_the_total_diverges_or_dies_out():
    low, high = (games.hawk_dove(competition=competition) for competition in (0.09, 0.11))
    assert (games.total_density(low, [0.8, 0.2]), games.total_density(high, [0.8, 0.2])) == (
        np.inf,
        0,
    )
    assert jaxrn.simulate(high, [1e6]).ys.sum() < 1e-3
    with pytest.raises(jaxrn.JaxrnError, match="blows up"):
        jaxrn.simulate(low, [1e3])


def test_replicator_dynamics():
    np.testing.assert_allclose(
        games.replicator([[-0.125, 1], [0, 0.5]], [0.4, 0.6], [300.0]).ys, [[0.8, 0.2]], rtol=1e-6
    )
    run = games.replicator([[1, 1], [0, 0]], [1, 9], [2.0], strategies=["A", "B"])
    assert run["A"][0] == pytest.approx(1 / (1 + 9 * np.exp(-2)))


def test_a_given_resident_is_invaded_from_rarity():
    net = games.hawk_dove(competition=0.7, birth=0.6)
    # The hawks in the state are left out: 0.6 + (1 − 0.7) × 2 doves.
    assert games.invasion_fitness(net, "H", resident=[5, 2]) == pytest.approx(1.2)


def test_invasion_fitness():
    net = games.hawk_dove(competition=0.7, birth=0.6)
    # Doves alone stand at 0.6 / (0.7 − 0.5), and hawks alone at 0.6 / (0.7 + 0.125).
    assert games.invasion_fitness(net, "H") == pytest.approx(3 * 0.5)
    assert games.invasion_fitness(net, "D") == pytest.approx(0.6 / 0.825 * 0.125)


def test_any_number_of_strategies_follow_their_payoffs():
    payoffs, state = np.array([[0, -1, 2], [1, 0, -1], [-3, 1, 0.5]]), np.array([0.2, 0.5, 0.9])
    net = games.from_payoffs(payoffs, k=2, birth=0.3, death=0.1, competition=0.4, size=1e9)
    np.testing.assert_allclose(
        jaxrn.expected_rate(net, lambda x: x, state),
        state * (0.2 + 2 * payoffs @ state - 0.4 * state.sum()),
        rtol=1e-5,
    )


def test_groups_of_three_from_an_ecological_network():
    ecology = jaxrn.parse(
        "2 C + D -> 2 C + D + (b) GC + (0.5) LC + (2 * b) GD @ k; b = 1.5; k = 2; C = 1; D = 1"
    )
    net = games.from_interactions(ecology, {"C": "GC", "D": "GD"}, {"C": "LC"}, death=1, size=1e9)
    assert net.species == ("C", "D")
    np.testing.assert_allclose(
        jaxrn.expected_rate(net, lambda x: x, [2, 3]), [24 * 1 - 2, 24 * 3 - 3], rtol=1e-5
    )


def test_names_are_not_model_text():
    with pytest.raises(jaxrn.JaxrnError, match="not a name"):
        games.from_payoffs([[1]], strategies=["A @ 1; B -> C"])
