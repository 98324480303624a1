"""`Fit.verify` against exact posteriors on a grid."""

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import special, stats

import jaxrn
from jaxrn._cli.main import jaxrn as command
from jaxrn._fitting.verify.importance import Evaluated, explore
from jaxrn._fitting.verify.mixtures import Mixture, Part

pytestmark = pytest.mark.filterwarnings("ignore:.*(counts|individuals).*:jaxrn.JaxrnWarning")

TEXT = "X -> 0 @ k; X = 30; k ~ LogNormal(0, 1); observe y ~ Normal(X, 0.3)"
DATA = {"time": [0.5, 1, 1.5, 2, 3, 4, 6], "y": [25.2, 21.9, 14.1, 9.8, 8.1, 5.0, 0.1]}
QUICK = {"method": "map", "starts": 4, "progress": False}


@pytest.fixture(scope="module")
def exact():
    """The mean and sd of k, by the forward algorithm with binomial transitions."""
    logs = np.linspace(-2.5, 1, 300)
    counts = np.arange(31)
    densities = stats.norm.logpdf(logs)
    for i, k in enumerate(np.exp(logs)):
        forward = counts == 30
        for gap, y in zip(np.diff(DATA["time"], prepend=0), DATA["y"], strict=True):
            moves = stats.binom.pmf(counts, counts[:, None], np.exp(-k * gap))
            forward = forward @ moves * stats.norm.pdf(y, counts, 0.3)
        densities[i] += np.log(forward.sum())
    weights = special.softmax(densities)
    mean = weights @ np.exp(logs)
    return mean, np.sqrt(weights @ (np.exp(logs) - mean) ** 2)


@pytest.fixture(scope="module")
def narrow():
    return jaxrn.fit(jaxrn.parse(TEXT), DATA, "ode", **QUICK)


@pytest.mark.parametrize("likelihood", [None, "particle"])
def test_an_ode_fit_that_is_far_too_narrow_is_corrected(narrow, exact, likelihood, tmp_path):
    mean, sd = exact
    own = narrow.samples["k"]
    assert own.std() < sd / 8

    check = narrow.verify(key=1, likelihood=likelihood, progress=False)
    assert check.reliable is True
    assert check.corrected.likelihood == (likelihood or "master")
    assert check.corrected.samples["k"].mean() == pytest.approx(mean, abs=0.12 * sd)
    assert check.corrected.samples["k"].std() == pytest.approx(sd, rel=0.12)
    assert check.shift["k"] == pytest.approx((own.mean() - mean) / sd, abs=0.15)
    assert check.width["k"] == pytest.approx(own.std() / sd, rel=0.15)
    assert "wrong about k" in repr(check)

    check.corrected.save(tmp_path / "corrected.nc")
    assert repr(jaxrn.load_fit(tmp_path / "corrected.nc")) == repr(check.corrected)


def test_a_key_fixes_the_result(narrow):
    first, again, other = (narrow.verify(key=key, progress=False).shift for key in (2, 2, 3))
    assert first == again != other


def test_too_few_evaluations_are_not_called_reliable(narrow):
    with pytest.warns(jaxrn.JaxrnWarning, match="not reliable.*Raise evaluations"):
        check = narrow.verify(evaluations=100, progress=False)
    assert check.reliable is False
    assert check.doubts[0] in check.corrected.warnings
    assert "NOT reliable" in repr(check)


def test_what_no_exact_likelihood_can_take_is_refused_with_both_reasons():
    net = jaxrn.parse(TEXT.replace("X = 30", "X = 3e9").replace("0.3", "1e7"))
    cells = jaxrn.read_data({"time": [1, 1, 2], "y": [1.8e9, 1.81e9, 1.1e9]}, snapshots=True)
    fit = jaxrn.fit(net, cells, "lna", **QUICK)
    with pytest.raises(jaxrn.UnsupportedError, match=r"(?s)No exact.*'master'.*no snapshots"):
        fit.verify(progress=False)
    with pytest.raises(jaxrn.JaxrnError, match="Unknown exact likelihood 'lna'"):
        fit.verify(likelihood="lna")


def test_the_command_writes_the_check(tmp_path):
    (tmp_path / "model.rn").write_text(TEXT)
    rows = (f"{t},{y}" for t, y in zip(*DATA.values(), strict=True))
    (tmp_path / "data.csv").write_text("\n".join(["time,y", *rows]))
    files = [str(tmp_path / name) for name in ("model.rn", "data.csv")]
    result = CliRunner().invoke(
        command, ["fit", *files, "--method", "map", "--verify", "--out", str(tmp_path)]
    )
    assert "This check is reliable" in result.output
    assert jaxrn.load_fit(tmp_path / "corrected.nc").likelihood == "master"
    assert (tmp_path / "verify.csv").read_text().splitlines()[1].endswith("True")
    assert (tmp_path / "verify.png").stat().st_size > 0


def explored(log_density, size, values=np.copy, budget=20_000):
    """From a first guess that is 30 times too narrow, and 3 sd away."""

    def evaluate(zs):
        none = np.zeros(len(zs), bool)
        terms, errors = zs[:, :1, None, None], zs[:, :0]
        return Evaluated(zs, log_density(zs), values(zs), terms, none, errors, none * 0.0)

    guess = Part(np.full(size, 3.0), np.eye(size) / 30)
    prior = Part(np.zeros(size), 10 * np.eye(size))
    first = Mixture.joined([(0.95, Mixture.of(guess)), (0.05, Mixture.of(prior))])
    return explore(evaluate, first, prior, budget, np.random.default_rng(0), lambda each: each)


@pytest.mark.parametrize("size", [1, 3, 8])
def test_the_sampler_finds_a_gaussian_from_a_bad_guess(size):
    sample = explored(lambda zs: -np.sum(zs**2, axis=1) / 2, size)
    assert sample.is_settled
    np.testing.assert_allclose(sample.estimates.mean, 0, atol=0.15)
    np.testing.assert_allclose(sample.estimates.sd, 1, atol=0.15)


def test_the_sampler_follows_a_curved_ridge():
    sample = explored(lambda zs: -(zs[:, 0] ** 2) / 2 - 8 * (zs[:, 1] - zs[:, 0] ** 2) ** 2, 2)
    assert sample.is_settled
    np.testing.assert_allclose(sample.estimates.mean, [0, 1], atol=0.15)
    np.testing.assert_allclose(sample.estimates.sd, [1, np.sqrt(2 + 1 / 16)], rtol=0.15)


def test_an_sd_that_does_not_exist_never_settles():
    sample = explored(lambda zs: stats.t.logpdf(zs[:, 0], 5), 1, np.exp, budget=5000)
    assert not sample.is_settled
