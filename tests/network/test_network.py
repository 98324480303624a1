import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrn


@pytest.mark.parametrize("name", jaxrn.models.__all__)
def test_catalogue_survives_text_and_pickling(name):
    net = getattr(jaxrn.models, name)()
    for copy in (
        jaxrn.parse(net.to_text()),
        jaxrn.parse(repr(net)),
        pickle.loads(pickle.dumps(net)),
    ):
        assert jax.tree.structure(copy) == jax.tree.structure(net)
        assert jax.tree.leaves(copy) == jax.tree.leaves(net)


def test_an_expression_follows_its_inputs():
    net = jaxrn.parse("A <-> B @ k, 2 * k; A = total - B; B = 1; total = 5; k = 1")
    assert net.replace(B=2).initial == {"A": 3, "B": 2}
    assert net.replace(A=7).replace(B=2).initial == {"A": 7, "B": 2}
    assert jax.grad(lambda b: net.replace(B=b).initial["A"])(1.0) == -1
    assert net.initial == {"A": 4, "B": 1}


def test_names_are_checked_and_nothing_mutates():
    net = jaxrn.models.lotka_volterra(delta=3)
    assert net.stoichiometry.tolist() == [[1, -1, 0], [0, 3, -1]]
    with pytest.raises(jaxrn.JaxrnError, match="Did you mean 'gamma'"):
        net.replace(gama=1)
    with pytest.raises(jaxrn.JaxrnError, match="numeric"):
        net.replace(w="1")
    with pytest.raises(jaxrn.JaxrnError, match="immutable"):
        net.params["w"] = 2


def test_later_statements_override():
    net = jaxrn.parse("r: A -> B @ k; k ~ LogNormal(0, 1); j = 5").extend(
        "r: A -> 2 B @ k * j; k ~ Uniform(2, 4); j ~ Uniform(0, 9); A ~ Uniform(0, 2)"
    )
    assert net.stoichiometry.tolist() == [[-1], [2]]
    assert (net.params, net.initial["A"]) == ({"k": 3, "j": 5}, 1)


@pytest.mark.parametrize(
    ("prior", "oracle"),
    [
        ("Normal(1, 2)", stats.norm(1, 2)), ("LogNormal(1, 2)", stats.lognorm(2, scale=np.e)),
        ("TruncatedNormal(1, 2, low=0)", stats.truncnorm(-0.5, np.inf, 1, 2)),
        ("TruncatedNormal(0, 1, low=4, high=5)", stats.truncnorm(4, 5)),
        ("TruncatedCauchy(0, 2, low=0)", stats.halfcauchy(scale=2)),
        ("Cauchy(1, 2)", stats.cauchy(1, 2)), ("HalfNormal(2)", stats.halfnorm(scale=2)),
        ("HalfCauchy(2)", stats.halfcauchy(scale=2)), ("Exponential(2)", stats.expon(scale=0.5)),
        ("Gamma(3, rate=2)", stats.gamma(3, scale=0.5)),
        ("InverseGamma(3, 2)", stats.invgamma(3, scale=2)), ("Beta(2, 5)", stats.beta(2, 5)),
        ("Uniform(1, 4)", stats.uniform(1, 3)), ("LogUniform(1, 9)", stats.loguniform(1, 9)),
        ("StudentT(3, 1, 2)", stats.t(3, 1, 2)), ("Laplace(1, 2)", stats.laplace(1, 2)),
        ("Logistic(1, 2)", stats.logistic(1, 2)), ("Gumbel(1, 2)", stats.gumbel_r(1, 2)),
        ("Chi2(3)", stats.chi2(3)), ("Weibull(2, 3)", stats.weibull_min(3, scale=2)),
        ("Pareto(2, 3)", stats.pareto(3, scale=2)),
    ],
)  # fmt: skip
def test_priors_match_scipy(prior, oracle):
    from jaxrn._fitting.priors import distribution_of
    from jaxrn._network.assembly import prior_quantile

    net = jaxrn.parse(f"A -> 0 @ k^2; k ~ {prior}")
    (statement,) = net._structure.priors
    assert net.params["k"] == pytest.approx(oracle.median())
    assert prior_quantile(statement, 0.2, {}) == pytest.approx(oracle.ppf(0.2))
    density = jax.jit(lambda x: distribution_of(statement, net).log_prob(x))
    assert density(oracle.ppf(0.2)) == pytest.approx(oracle.logpdf(oracle.ppf(0.2)))


def test_conservation_laws_and_their_totals():
    assert jaxrn.parse("2 A <-> B @ 1, 3; A = 100").replace(B=7).conservation_laws == [
        ({"A": 0.5, "B": 1}, 57)
    ]
    net = jaxrn.models.nfkb()
    weights = np.array([[law.get(s, 0) for s in net.species] for law, _ in net.conservation_laws])
    assert (
        np.linalg.matrix_rank(weights)
        == 2
        == len(net.species) - np.linalg.matrix_rank(net.stoichiometry)
    )
    assert not np.any(weights @ net.stoichiometry)
    assert [total for _, total in net.conservation_laws] == pytest.approx([0.08, 0.08])


def test_python_objects_give_the_same_dynamics_as_text():
    reactions = [
        jaxrn.Reaction({"A": 2}, "B", "k"),
        jaxrn.Reaction("B", None, rate=lambda B, V, t: V * jnp.tanh(B) * (1 + t)),
    ]
    built = jaxrn.Network(reactions, {"k": 0.5, "V": "4 * k"}, {"A": 3}, size=10)
    parsed = jaxrn.parse("2 A -> B @ 0.5; B -> 0 @ rate(2 * tanh(B) * (1 + t)); A = 3")
    np.testing.assert_allclose(
        jaxrn.simulate(built, [1, 2]).ys, jaxrn.simulate(parsed, [1, 2]).ys, rtol=1e-9
    )
    with pytest.raises(jaxrn.UnsupportedError, match="Python function"):
        built.to_text()


def test_equations_for_notebooks():
    latex = jaxrn.parse("2 A_1 -> B @ beta; beta = 1")._repr_latex_()
    assert r"\frac{d\mathrm{A\_1}}{dt} &=  - 2 \, {\beta} \, {\mathrm{A\_1}}^{2}" in latex
