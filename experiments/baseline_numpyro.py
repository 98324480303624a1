"""The lynx-hare fit written in NumPyro and diffrax. It does not import jaxrn.

Both ways begin at the reference posterior's means, with the relative tolerance of `jaxrn.fit`.
"usual" has the default adjoint, a diagonal mass and chains in turn. "expert" has forward-mode
derivatives, a dense mass, a chain on each of two host devices and XLA's flag for small loops.

Usage: baseline_numpyro.py DATA.csv OUT.npz SEED DRAWS CHAINS usual|expert
"""

import os
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

IS_EXPERT = sys.argv[-1] == "expert"
if IS_EXPERT:
    os.environ["XLA_FLAGS"] = (
        "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=100000000"
    )
    numpyro.set_host_device_count(2)
numpyro.enable_x64()

START = {
    "alpha": 0.55,
    "beta": 0.028,
    "gamma": 0.8,
    "delta": 0.024,
    "H": 34.0,
    "L": 5.9,
    "sigma_hare": 0.25,
    "sigma_lynx": 0.25,
}


def field(t, y, rates):
    (hare, lynx), (alpha, beta, gamma, delta) = y, rates
    return jnp.stack([(alpha - beta * lynx) * hare, (delta * hare - gamma) * lynx])


def model(years, pelts):
    alpha, gamma = (
        numpyro.sample(n, dist.TruncatedNormal(1, 0.5, low=0)) for n in ("alpha", "gamma")
    )
    beta, delta = (
        numpyro.sample(n, dist.TruncatedNormal(0.05, 0.05, low=0)) for n in ("beta", "delta")
    )
    start = jnp.stack([numpyro.sample(n, dist.LogNormal(np.log(10), 1)) for n in "HL"])
    sd = jnp.stack([numpyro.sample(n, dist.LogNormal(-1, 1)) for n in ("sigma_hare", "sigma_lynx")])
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        years[0],
        years[-1],
        None,
        start,
        (alpha, beta, gamma, delta),
        saveat=diffrax.SaveAt(ts=years),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
        adjoint=diffrax.ForwardMode() if IS_EXPERT else diffrax.RecursiveCheckpointAdjoint(),
        throw=False,
    )
    numpyro.sample(
        "pelts", dist.LogNormal(jnp.log(solution.ys), sd, validate_args=False), obs=pelts
    )


if __name__ == "__main__":
    table = np.loadtxt(sys.argv[1], delimiter=",", skiprows=2)
    draws, chains = map(int, sys.argv[4:6])
    kernel = numpyro.infer.NUTS(
        model,
        init_strategy=numpyro.infer.init_to_value(values=START),
        dense_mass=IS_EXPERT,
        forward_mode_differentiation=IS_EXPERT,
    )
    mcmc = numpyro.infer.MCMC(
        kernel,
        num_warmup=draws,
        num_samples=max(draws * chains // 2, draws) if IS_EXPERT else draws,
        num_chains=2 if IS_EXPERT else chains,
        chain_method="parallel" if IS_EXPERT else "sequential",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(int(sys.argv[3])), table[:, 0] - table[0, 0], table[:, 1:])
    np.savez(sys.argv[2], **mcmc.get_samples(group_by_chain=True))
