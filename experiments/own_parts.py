"""Where jaxrn has its own code and NumPyro has the like: the errors and times that decide it."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from common import options, show, timed
from numpyro.infer.autoguide import AutoMultivariateNormal
from scipy import stats

import jaxrn
from jaxrn._cli.fit import demo_data
from jaxrn._fitting.distributions import TruncatedNormal
from jaxrn._noise.table import NOISE


def densities():
    """Each case is a value that a fit meets: what it is, the truth, ours and NumPyro's."""
    ours = lambda family, *arguments: NOISE[family].log_density(*map(np.float64, arguments))
    unchecked = {"validate_args": False}
    yield (
        "Poisson: the slope at a count and a rate of 0",
        -1.0,
        jax.grad(lambda rate: NOISE["Poisson"].log_density(0.0, rate))(0.0),
        jax.grad(lambda rate: dist.Poisson(rate, **unchecked).log_prob(0.0))(0.0),
    )
    yield (
        "NegativeBinomial2: a concentration of 1e14",
        stats.poisson(20).logpmf(25),
        ours("NegativeBinomial2", 25, 20, 1e14),
        dist.NegativeBinomial2(20.0, 1e14, **unchecked).log_prob(25),
    )
    yield (
        "Binomial: 20 of a total of 18.5",
        -np.inf,
        ours("Binomial", 20, 18.5, 0.99),
        dist.Binomial(18.5, 0.99, **unchecked).log_prob(20),
    )
    yield (
        "TruncatedNormal: a bound 100 sd out",
        stats.truncnorm(100, np.inf).logpdf(100.01),
        TruncatedNormal(0.0, 1.0, 100.0).log_prob(100.01),
        dist.TruncatedNormal(0.0, 1.0, low=100.0, **unchecked).log_prob(100.01),
    )


def variational():
    """The time beyond the search for the mode, from which both start: 400 steps of 8 draws."""
    net, data = jaxrn.models.lynx_hare(), demo_data()
    fit = lambda method: jaxrn.fit(net, data, method=method, progress=False)
    mode = fit("map").mode
    ours = timed(lambda: fit("svi").mode)[0] - timed(lambda: fit("map").mode)[0]
    model = jaxrn.numpyro_model(net, data, ode=jaxrn.ODE(1e-6, solver="explicit"))
    guide = AutoMultivariateNormal(model, init_loc_fn=numpyro.infer.init_to_value(values=mode))
    svi = numpyro.infer.SVI(model, guide, numpyro.optim.Adam(0.01), numpyro.infer.Trace_ELBO(8))
    theirs = timed(lambda: svi.run(jax.random.key(0), 400, progress_bar=False).losses)[0]
    return {"job": "A variational fit of lynx and hare", "jaxrn, s": ours, "NumPyro, s": theirs}


quick = options(__doc__).quick
columns = ("case", "right", "jaxrn", "NumPyro")
show([dict(zip(columns, (name, *map(float, found)), strict=True)) for name, *found in densities()])
if not quick:
    show([variational()])
