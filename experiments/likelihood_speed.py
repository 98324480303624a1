"""One LNA gradient beside a filter that calls diffeqsolve per interval, and how costs scale."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from common import compile_and_run, options, show, timed

import jaxrn
from jaxrn._cli.fit import demo_data

NAMES = ("alpha", "beta", "gamma", "delta", "H", "L", "sigma_hare", "sigma_lynx")
POINT = np.array([0.55, 0.028, 0.8, 0.024, 34, 5.9, 0.25, 0.25])
RTOL = 1e-6
CHANGES = np.array([[1, -1, 0, 0], [0, 0, -1, 1]])


def usual_filter(p, table):
    """The restarting Kalman filter as one would first write it."""

    def rates(x):
        return p[:4] * jnp.array([x[0], x[0] * x[1], x[1], x[0] * x[1]])

    def field(t, state, _):
        x, v = state
        jacobian = CHANGES @ jax.jacfwd(rates)(x)
        return CHANGES @ rates(x), jacobian @ v + v @ jacobian.T + CHANGES * rates(x) @ CHANGES.T

    def step(state, row):
        span, y = row[0], jnp.log(row[1:])
        controller = diffrax.PIDController(rtol=RTOL, atol=RTOL)
        solved = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            0,
            span,
            None,
            state,
            stepsize_controller=controller,
        )
        x, v = solved.ys[0][0], solved.ys[1][0]
        h = jnp.diag(1 / x)
        spread = h @ v @ h.T + jnp.diag(p[6:] ** 2)
        gain = jnp.linalg.solve(spread, h @ v).T
        density = jax.scipy.stats.multivariate_normal.logpdf(y, jnp.log(x), spread) - y.sum()
        return (x + gain @ (y - jnp.log(x)), v - gain @ h @ v), density

    rows = np.column_stack([np.diff(table[:, 0], prepend=1900), table[:, 1:]])
    return jax.lax.scan(step, (p[4:6], jnp.zeros((2, 2))), rows)[1].sum()


def gradient(data, likelihood, solver):
    def value(p):
        net = jaxrn.models.lynx_hare(**dict(zip(NAMES, p, strict=True)))
        return jaxrn.log_likelihood(net, data, likelihood, ode=jaxrn.ODE(RTOL, solver=solver))

    return jax.jit(jax.value_and_grad(value))


def synthetic(times, experiments):
    rng, ts = np.random.default_rng(0), 1900 + np.arange(times) / 2
    path = jaxrn.simulate(jaxrn.models.lynx_hare(**dict(zip(NAMES, POINT, strict=True))), ts).ys
    noisy = np.tile(path, (experiments, 1)) * rng.lognormal(0, 0.25, (times * experiments, 2))
    labels = np.repeat(np.arange(experiments), times)
    return jaxrn.read_data(
        {
            "experiment": labels,
            "t": np.tile(ts, experiments),
            "hare": noisy[:, 0],
            "lynx": noisy[:, 1],
        }
    )


quick = options(__doc__).quick
SOLVER = "explicit" if quick else "auto"
pelts = jaxrn.read_data(demo_data())
table = pelts.to_pandas().to_numpy()
programs = {
    "diffeqsolve per interval": jax.jit(jax.value_and_grad(lambda p: usual_filter(p, table))),
    "jaxrn": gradient(pelts, "lna", SOLVER),
}
compiling = {name: timed(lambda f=f: f(POINT))[0] for name, f in programs.items()}
# A sampler calls the gradient from a compiled loop. From Python, each call also wakes a thread.
looped = {name: jax.jit(lambda points, f=f: jax.lax.map(f, points)) for name, f in programs.items()}
looped = programs if quick else looped
POINTS = POINT if quick else np.tile(POINT, (20, 1))
rounds = [  # turn and turn about, so that a busy moment on the machine falls on both
    [
        [
            timed(lambda n=n: looped[n](POINTS))[0] / len(POINTS),
            timed(lambda n=n: programs[n](POINT))[0],
        ]
        for n in programs
    ]
    for _ in range(1 if quick else 200)
]
rows, seconds = [], np.median(rounds, axis=0)
for (name, program), (in_loop, alone) in zip(programs.items(), 1e6 * seconds, strict=True):
    value, slopes = program(POINT)
    rows.append(
        {
            "LNA gradient": name,
            "compile s": compiling[name],
            "µs in a loop": in_loop,
            "µs from Python": alone,
            "value": f"{value:.5f}",
            "d/d alpha": f"{slopes[0]:.4f}",
        }
    )
show(rows)
print("Speed ratio: {:.1f} in a loop, {:.1f} from Python\n".format(*seconds[0] / seconds[1]))

rows = []
for likelihood in ("ode",) if quick else ("ode", "lna"):
    for times, experiments in [(5, 2)] if quick else [(100, 1), (1000, 1), (20, 10), (20, 100)]:
        program = gradient(synthetic(times, experiments), likelihood, SOLVER)
        compiling, seconds = compile_and_run(lambda f=program: f(POINT), 20)
        memory = program.lower(POINT).compile().memory_analysis().temp_size_in_bytes
        rows.append(
            {
                "likelihood": likelihood,
                "times": times,
                "experiments": experiments,
                "compile s": compiling,
                "gradient ms": 1e3 * seconds,
                "working kB": memory / 1e3,
            }
        )
show(rows)
