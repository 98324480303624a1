"""Large networks run on vectors. Their oracles are NumPy, and the same network unrolled."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.custom_derivatives import SymbolicZero

import jaxrn
from jaxrn._equations.lna import MomentEquations
from jaxrn._kinetics.counts import JumpProcess
from jaxrn._kinetics.kinetics import Kinetics
from jaxrn._kinetics.sparsity import jacobian_pattern
from jaxrn._network.network import Network, packed
from jaxrn._network.structure import Structure
from jaxrn._solve.joining import with_numbers_joined
from jaxrn._solve.tangents import Perturbed
from jaxrn._sparse import Sparse


class Unrolled(Structure):
    is_large = False


class OnVectors(Structure):
    is_large = True


def recast(net, kind):
    parts = {f.name: getattr(net._structure, f.name) for f in dataclasses.fields(Structure)}
    return Network._of(kind(**parts), net._numbers)


VARIED = """
A + B -> C @ k
2 A -> burst B @ k * half
C -> A @ rate(V * C^n / (K^n + C^n))
B -> 0 @ rate(where(total > 3, sqrt(B), B^2 / (1 + B)) * (1 + sin(t)))
0 -> A @ rate(2 * (t >= 1) + max(A, C) / (1 + exp(800 * K)) + total^1.5)
C -> D @ rate(-(-k * C) / (K / (1 + D)) + A * B * C * D * (1 + D) * C^5)
let inner = A + 2 * B
let total = inner + C - D / 4
k = 0.7; V = 2; K = 1.5; n = 2.5; burst = 3; half = k / 2; A = 4 * k; B = 1
"""


def chain(n, extra=""):
    lines = [f"X{i} -> X{(i + 1) % n} @ rate(k{i} * X{i} / (K{i} + c{i}))" for i in range(n)]
    lines += [f"X{i} + X{(i + 3) % n} -> 2 X{(i + 1) % n} @ b{i}" for i in range(n)]
    lines += [f"let c{i} = X{i} / volume" for i in range(n)]
    lines += [
        f"k{i} = {1 + i % 3}; K{i} = 2; b{i} = 0.01; X{i} = {i % 5} * volume" for i in range(n)
    ]
    return jaxrn.parse("\n".join([*lines, "volume = 2", extra]))


def equations(jaxpr):
    inner = (sub for eqn in jaxpr.eqns for sub in jax.extend.core.jaxprs_in_params(eqn.params))
    return len(jaxpr.eqns) + len(jaxpr.invars) + sum(map(equations, inner))


def test_sparse_products_match_dense_ones_in_every_mode():
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(300, 40)) * (rng.random((300, 40)) < 0.05)
    dense[7], dense[8] = 1.0, 0.0
    matrix, x, y = Sparse.of(dense), rng.normal(size=(40, 3)), rng.normal(size=300)
    np.testing.assert_allclose(matrix @ x, dense @ x, atol=1e-13)
    mapped = jax.jit(jax.vmap(lambda x: matrix @ x))(x.T)
    np.testing.assert_allclose(mapped, x.T @ dense.T, atol=1e-13)
    gradient = jax.jit(jax.grad(lambda x: y @ (matrix @ x)))
    np.testing.assert_allclose(gradient(x[:, 0]), y @ dense, atol=1e-13)
    assert "scatter" not in gradient.lower(x[:, 0]).as_text()
    x[0] = np.inf
    assert np.array_equal(np.isfinite(matrix @ x[:, 0]), dense[:, 0] == 0)


def test_rates_and_their_derivatives_match_the_unrolled_ones():
    net = jaxrn.parse(VARIED.replace("800 * K", "K"))
    names = ("k", "V", "K", "n", "burst")

    def everything(net, values, x):
        def drift(values, t, x):
            return Kinetics.of(net.replace(dict(zip(names, values, strict=True)))).drift(t, x)

        start = jax.jacfwd(lambda k: Kinetics.of(net.replace(k=k)).start)(values[0])
        slopes = jax.jacrev(drift, (0, 1, 2))(values, 1.5, x)
        return drift(values, 1.5, x), slopes, start, Kinetics.of(net).jacobian_entries(1.5, x)

    values = np.array([float(net.params[name]) for name in names])
    large = recast(net, OnVectors)
    pattern = jacobian_pattern(large._structure)
    compiled = jax.jit(everything)
    for x in np.array([[1.0, 2.0, 0.5, 3.0], [0.0, 0.0, 0.0, 0.0], [0.3, -1e-12, -1e-12, 0.0]]):
        found, expected = compiled(packed(large), values, x), compiled(net, values, x)
        for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
            assert np.all(np.isfinite(a))
            np.testing.assert_allclose(a, b, rtol=1e-12, atol=1e-13)
        jacobian = np.zeros((4, 4))
        jacobian[pattern.rows, pattern.columns] = found[-1]
        np.testing.assert_allclose(jacobian, expected[1][2], rtol=1e-12, atol=1e-13)


def test_rates_match_numpy_through_an_overflow_and_python_laws():
    net = recast(jaxrn.parse(VARIED), OnVectors)
    x = np.array([1.0, 2.0, 0.5, 3.0])
    kinetics = Kinetics.of(net)
    expected = np.array(kinetics.rate_terms(0.5, list(x)))
    np.testing.assert_allclose(jax.jit(Kinetics.rates)(kinetics, 0.5, x), expected, rtol=1e-13)

    def law(A, k):
        return jnp.sum(jnp.array([k, 1.0]) * A)

    reactions = [jaxrn.Reaction("A", "B", rate=law), jaxrn.Reaction("B", {}, rate=lambda B: B**2)]
    net = jaxrn.Network([*reactions, jaxrn.Reaction("A", {}, rate=law)], {"k": 3.0})
    rates = jax.jit(Kinetics.rates)(Kinetics.of(recast(net, OnVectors)), 0.0, np.array([2.0, 3.0]))
    np.testing.assert_allclose(rates, [8, 9, 8])


@pytest.mark.parametrize("method", ["ssa", "tau", "cle"])
def test_traced_code_does_not_grow_with_the_network(method):
    def traced(n):
        def final(k):
            return jaxrn.simulate(chain(n).replace(k0=k), [1.0], method, key=0).ys

        return equations(jax.make_jaxpr(final)(1.0).jaxpr)

    assert traced(100) <= 1.1 * traced(66)


def test_a_large_network_is_checked_and_read_as_a_small_one_is():
    net = chain(30)
    with pytest.raises(jaxrn.JaxrnError, match=r"is negative \(b7 = -1\)"):
        jaxrn.simulate(net.replace(b7=-1.0), [1.0])
    with pytest.raises(jaxrn.JaxrnError, match="not a finite number at the start"):
        jaxrn.simulate(net.replace(K5=0.0), [1.0])
    with pytest.raises(jaxrn.JaxrnError, match="X1 starts at -2"):
        jaxrn.simulate(net.replace(volume=-2.0), [1.0])
    volumes = np.array([1.0, 4.0])
    run = jaxrn.simulate(net.replace(volume=volumes), [0.0, 1.0], paths=2)
    np.testing.assert_allclose(run["c3"][:, 0], 3)
    np.testing.assert_allclose(run.ys.sum(axis=-1), 60 * np.outer(volumes, [1, 1]))
    assert type(run.net) is Network


def test_sparse_moments_match_dense_ones():
    text = "A + B <-> C @ 1, 2; C -> burst D + B @ 1; D -> 0 @ rate(D / (1 + A)); burst = 3"
    net = jaxrn.parse(text)
    equations = MomentEquations(net._structure)
    y = np.random.default_rng(0).normal(1, 1, equations.species + len(equations.rows))
    y[1] = -0.2

    def field(net):
        return jnp.asarray(MomentEquations(net._structure).field(Kinetics.of(net), 0.0, y, None))

    assert len(equations.free) < equations.species
    expected = jax.jit(field)(net)
    np.testing.assert_allclose(jax.jit(field)(recast(net, OnVectors)), expected, rtol=1e-12)


def test_only_perturbed_numbers_cost_a_sensitivity():
    directions = []

    def function(kinetics):
        @jax.custom_jvp
        def rates(kinetics):
            return kinetics.rates(0.0, kinetics.start)

        def rule(primals, tangents):
            directions.append([leaf.shape for leaf in Perturbed.among(tangents).select(primals)])
            moves = jax.tree.map(
                lambda p, t: jnp.zeros_like(p) if isinstance(t, SymbolicZero) else t,
                primals,
                tangents,
            )
            return jax.jvp(rates.fun, primals, moves)

        rates.defjvp(rule, symbolic_zeros=True)
        return rates(kinetics)

    @jax.jit
    def total(net):
        return with_numbers_joined(function, jax.tree.map(jnp.asarray, Kinetics.of(net))).sum()

    net = chain(26)
    slopes = jax.grad(lambda values: total(net.replace(values)))({"k1": 2.0, "b1": 0.01})
    assert directions == [[(2,)]]
    assert slopes == pytest.approx({"k1": 2 / 3, "b1": 2 * 8})


def test_propensities_and_their_bounds_match_the_unrolled_ones():
    net = jaxrn.parse(VARIED + "size = 2; D = 1; let wave = 2 + cos(t); 2 D -> 0 @ k * wave / D")

    def both(net, counts):
        process = JumpProcess.of(net)
        found = process.propensities(1.2, counts), *process.propensity_bounds((0.5, 1.5), counts)
        return jnp.asarray(found)

    compiled, large = jax.jit(both), recast(net, OnVectors)
    for counts in np.array([[3.0, 2.0, 1.0, 5.0], [1.0, 0.0, 0.0, 0.0], [9.0, 1.0, 4.0, 1.0]]):
        np.testing.assert_allclose(compiled(large, counts), compiled(net, list(counts)), rtol=1e-12)


def test_exact_paths_of_a_large_network_follow_a_forcing_and_an_event():
    lines = [f"0 -> X{i} @ {1 + i % 2} * (1 + sin(t)); X{i} -> 0 @ rate(X{i})" for i in range(30)]
    net = jaxrn.parse("\n".join([*lines, "when t >= 1: X0 = X0 + 100"]))
    final = jaxrn.simulate(net, [2.0], "ssa", paths=200, key=0, batch_size=200).ys[:, 0]
    mean = 1 - np.exp(-2) + (np.sin(2) - np.cos(2) + np.exp(-2)) / 2
    for scale, counts in ((1, final[:, 2::2]), (2, final[:, 1::2])):
        assert counts.mean() == pytest.approx(scale * mean, rel=0.05)
        assert counts.var() == pytest.approx(scale * mean, rel=0.1)
    assert final[:, 0].mean() == pytest.approx(mean + 100 / np.e, rel=0.04)
