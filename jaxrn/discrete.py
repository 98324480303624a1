"""Stochastic maps in discrete time, x' = f(x, noise), and their deterministic skeletons."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Complex, Float

from ._arrays import Numeric, Seed, Tensor, as_float, is_traced, key_words, map_batch
from ._errors import JaxrnError, UnsupportedError, require_choice, require_count
from ._runtime import require_float64
from ._simulation import hosts, randomness
from ._simulation.kernel import Job, Kernel, Paths
from ._simulation.run import Run
from ._simulation.shares import run_ensemble
from ._solve.roots import Equations, Flag, Trial, Vector, find_root
from ._status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "Map",
    "cobweb",
    "fixation_probability",
    "fixed_points",
    "iterate",
    "moran",
    "queue",
    "random_walk",
    "ricker",
]


class _Moments(NamedTuple):
    mean: float
    variance: float


_NOISE_MOMENTS = {"normal": _Moments(0.0, 1.0), "uniform": _Moments(0.5, 1 / 12)}
_GUESSES = 512
_NEUTRAL = 1e-12  # a multiplier this near to one is not stable
# The next three are relative to a state's scale.
_ZERO = 1e-13
_RESIDUAL = 1e-9
_SMALLEST_SCALE = 1e-4
_SAME_POINT = 1e3  # residuals apart


def __dir__() -> list[str]:
    return __all__


def _opened(function: Callable[..., ArrayLike], *examples: Tensor) -> Partial:
    """The function with the values that it closes over as leaves, since JAX may be tracing them."""
    traced = jax.make_jaxpr(lambda *arguments: jnp.asarray(function(*arguments), float))(*examples)
    return Partial(
        lambda values, *arguments: jax.core.eval_jaxpr(traced.jaxpr, values, *arguments)[0],
        list(traced.consts),
    )


class Map(eqx.Module):
    """A stochastic map.

    Args:
        function: The next state from (state, noise), in JAX.
        start: A number, or an array of them.
        noise: "normal" for standard normal noise, or "uniform" for noise between 0 and 1.
        noise_size: How many noise values each step takes. By default, the state's own shape.
        species: A name for each entry of the state; by default x, or x1, x2 and so on.
    """

    function: Partial
    start: Float[Tensor, "*species"]
    noise: str = eqx.field(static=True)
    noise_shape: tuple[int, ...] = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[[Array, Array], Array],
        start: ArrayLike | Sequence[float],
        noise: str = "normal",
        noise_size: int | None = None,
        species: Sequence[str] | None = None,
    ) -> None:
        require_float64()
        require_choice("noise", noise, _NOISE_MOMENTS)
        if noise_size is not None:
            require_count("noise_size", noise_size)
        self.start = as_float(start, "start")
        self.noise = noise
        numbered = [f"x{i + 1}" for i in range(self.start.size)] if self.start.ndim else ["x"]
        self.species = tuple(species or numbered)
        if not callable(function) or self.start.ndim > 1 or len(self.species) != self.start.size:
            raise JaxrnError(
                "A Map takes a function, a number or a sequence to start from, and one name for "
                "each entry."
            )
        self.noise_shape = self.start.shape if noise_size is None else (noise_size,)
        self.function = (
            function
            if isinstance(function, Partial)
            else _opened(function, self.start, np.zeros(self.noise_shape))
        )

    def _next(
        self, x: Float[Array, " species"], noise: Float[Tensor, " noise"]
    ) -> Float[Array, " species"]:
        after = jnp.asarray(
            self.function(x.reshape(self.start.shape), noise.reshape(self.noise_shape)), float
        )
        if after.size != x.size:
            raise JaxrnError(f"The map returns {after.size} values for a state of {x.size}.")
        return after.ravel()

    @property
    def _calm(self) -> Float[np.ndarray, " noise"]:
        return np.full(self.noise_shape, _NOISE_MOMENTS[self.noise].mean).ravel()


@dataclasses.dataclass(frozen=True)
class _Iteration(Kernel):
    _name = "map"
    _cpu_lanes = 2048

    def _start(self, job: Job) -> Paths:
        model = job.tables
        width = len(model._calm)
        draw = randomness.normal if model.noise == "normal" else randomness.uniform

        def path(stream: randomness.Stream) -> Array:
            def step(x: Array, k: Array) -> tuple[Array, Array]:
                return model._next(x, draw(stream.word(k * width + jnp.arange(width)))), x

            return jax.lax.scan(step, jnp.ravel(model.start), jnp.arange(len(job.ts)))[1]

        ys = jax.vmap(path)(randomness.streams(job.key, job.ids))
        reached = jnp.cumprod(jnp.isfinite(ys).all(axis=-1), axis=1).sum(axis=1)
        return Paths(ys, jnp.where(reached < len(job.ts), Status.BLEW_UP, Status.OK), reached)


def _checked(model: Map) -> Map:
    if not isinstance(model, Map):
        raise JaxrnError("Expected a Map. Make one with discrete.Map(function, start).")
    return model


def iterate(model: Map, steps: int, paths: int | None = None, key: Seed = None) -> Run:
    """Iterate the map. Times run from 0 to `steps`; `paths` and `key` are as for `simulate`."""
    team = hosts.team_for(paths, model, key)
    count = 1 if paths is None else paths
    with team.failing_together():
        require_count("steps", steps, 0)
        require_count("paths", count)
        words = key_words(key, model)
        job = Job(None, np.arange(steps + 1.0), words, np.arange(0), _checked(model))
    team.require_same(
        lambda: {
            "model": (model.noise, str(jax.make_jaxpr(model._next)(model.start, model._calm))),
            "values": model,
            "steps": int(steps),
            "paths": int(count),
            "key": None if key is None else words,
        }
    )
    result, words = run_ensemble(_Iteration(), job, team, count, len(model.species))
    if paths is None:
        result = jax.tree.map(lambda array: array[0], result)
    return Run(job.ts, result.ys, model.species, "map", result.status, key=words)


@dataclasses.dataclass(frozen=True, eq=False)
class FixedPoint:
    """A fixed point of the skeleton, the map with its noise held at the mean.

    `multipliers` are the eigenvalues of `slope`, largest first. `cov` is the covariance that small
    noise keeps up, and `return_time` is −1 / ln|multiplier|; both are NaN unless it is stable.
    """

    state: Float[np.ndarray, " species"]
    slope: Float[np.ndarray, "species species"]
    multipliers: Complex[np.ndarray, " species"]
    stable: bool
    return_time: float
    cov: Float[np.ndarray, "species species"]

    def autocorrelation(self, lag: int = 1) -> Float[np.ndarray, " species"]:
        """The predicted correlation of each entry with itself `lag` steps later."""
        require_count("lag", lag, 0)
        variance = np.diag(self.cov)
        return np.diag(np.linalg.matrix_power(self.slope, lag) @ self.cov) / np.where(
            variance > 0, variance, np.nan
        )


class _Unmoved(Equations):
    """A state that the skeleton maps to itself."""

    model: Map

    def residual(self, point: Vector) -> Vector:
        return self.model._next(point, self.model._calm) - point

    def has_converged(self, trial: Trial) -> Flag:
        return jnp.all(abs(trial.step) <= np.finfo(float).eps * abs(trial.point))


@jax.jit
def _candidates(model: Map, guesses: Float[Array, "start species"]) -> tuple[Array, ...]:
    """Where each search ends, the residual there, and the map's slopes in state and noise."""
    equations = _Unmoved(model)

    def search(guess: Array) -> tuple[Array, ...]:
        state = find_root(equations, guess).value
        slope, push = jax.jacfwd(model._next, (0, 1))(state, jnp.asarray(model._calm))
        return state, equations.residual(state), slope, push

    return jax.vmap(search)(guesses)


def _fixed_point(model: Map, state: np.ndarray, slope: np.ndarray, push: np.ndarray) -> FixedPoint:
    import scipy.linalg

    multipliers = np.array(sorted(np.linalg.eigvals(slope), key=lambda value: -abs(value)))
    if (largest := abs(multipliers[0])) >= 1 - _NEUTRAL:
        return FixedPoint(state, slope, multipliers, False, np.nan, slope * np.nan)
    # The stationary covariance solves C = A C Aᵀ + B Bᵀ var(noise).
    gained = push @ push.T * _NOISE_MOMENTS[model.noise].variance
    cov = scipy.linalg.solve_discrete_lyapunov(slope, gained)
    return_time = float(-1 / np.log(largest)) if largest else 0.0
    return FixedPoint(state, slope, multipliers, True, return_time, cov)


def fixed_points(model: Map, between: tuple[float, float] | None = None) -> list[FixedPoint]:
    """The isolated fixed points that a multi-start finds, sorted by the first entry.

    `between` bounds every entry. By default, starts are spread over both signs and many scales.
    """
    shape = (_GUESSES, len(_checked(model).species))
    rng = np.random.default_rng(0)
    scale = np.abs(model.start).max() or 1.0
    if between is None:
        guesses = scale * 10 ** rng.uniform(-3, 3, shape) * rng.choice([1, 1, 1, -1], shape)
    else:
        guesses = rng.uniform(*between, shape)
        scale = np.abs(between).max()
    found: list[FixedPoint] = []
    states, gaps, slopes, pushes = map(np.asarray, _candidates(model, guesses))
    if np.allclose(
        jax.vmap(jax.jacfwd(model._next), (0, None))(guesses, model._calm), np.eye(shape[1])
    ):
        raise UnsupportedError(
            "This map's skeleton has a slope of one everywhere, as a walk's has, so it has no "
            "isolated fixed point."
        )
    low, high = between or (-np.inf, np.inf)
    is_finite = np.isfinite(states + gaps).all(axis=1) & np.isfinite(slopes).all(axis=(1, 2))
    for i in np.flatnonzero(is_finite):
        state = np.where(np.abs(states[i]) < _ZERO * scale, 0.0, states[i])
        near = _RESIDUAL * (np.abs(states[i]) + _SMALLEST_SCALE * scale)
        is_new = not any(np.all(abs(state - other.state) <= _SAME_POINT * near) for other in found)
        if is_new and np.all((np.abs(gaps[i]) <= near) & (low <= state) & (state <= high)):
            found.append(_fixed_point(model, state, slopes[i], pushes[i]))
    return sorted(found, key=lambda point: tuple(point.state))


def cobweb(model: Map, steps: int = 30, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the iterates of a one-dimensional skeleton, and return the matplotlib axes."""
    from ._plots.oscillations import plot_cobweb

    if len(_checked(model).species) != 1:
        raise JaxrnError("A cobweb plot needs a map of one number.")
    skeleton = jax.vmap(lambda x: model._next(x[None], model._calm)[0])
    calm = Map(lambda x, _: skeleton(x[None])[0], np.ravel(model.start)[0])
    orbit = np.asarray(iterate(calm, steps, key=0).ys[:, 0])
    xs = np.linspace(min(1.2 * orbit.min(), 0), max(1.2 * orbit.max(), 0) or 1.0, 300)
    return plot_cobweb(model.species[0], np.array([xs, skeleton(xs)]), orbit, ax)


def _within(name: str, value: Numeric, low: float, high: float = np.inf) -> Tensor:
    value = as_float(value, name)
    if not is_traced(value) and not np.all((low <= value) & (value <= high)):
        raise JaxrnError(f"{name} must lie between {low:g} and {high:g}; got {value}.")
    return value


def _walk(sd: Array, x: Array, noise: Array) -> Array:
    return x + sd * noise


def random_walk(sd: float = 1.0, start: float = 0.0) -> Map:
    """Steps that are normal with this sd."""
    return Map(Partial(_walk, _within("sd", sd, 0)), start)


def _queue(arrival: Array, service: Array, length: Array, u: Array) -> Array:
    return jnp.maximum(length + (u[0] < arrival) - (u[1] < service), 0)


def queue(arrival: float = 0.4, service: float = 0.5, start: int = 0) -> Map:
    """In each step one customer may arrive, and then one may be served, with these chances."""
    require_count("start", start, 0)
    return Map(
        Partial(_queue, _within("arrival", arrival, 0, 1), _within("service", service, 0, 1)),
        start,
        "uniform",
        2,
        ["length"],
    )


def _moran(size: Array, fitness: Array, mutants: Array, u: Array) -> Array:
    born = u[0] * (fitness * mutants + size - mutants) < fitness * mutants
    return mutants + born - (u[1] * size < mutants)


def moran(size: int = 100, s: float = 0.0, start: int = 1) -> Map:
    """In each step one of `size` individuals dies, and one is copied. Mutants weigh 1 + s."""
    require_count("size", size)
    require_count("start", start, 0)
    function = Partial(_moran, float(size), 1 + _within("s", s, -1 + 1e-12))
    return Map(function, _within("start", start, 0, size), "uniform", 2, ["mutants"])


@jax.jit
def _fixed_share(model: Map, size: Array, lanes: randomness.Stream) -> Float[Array, ""]:
    def path(stream: randomness.Stream) -> Array:
        def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            used, mutants = carry
            noise = randomness.uniform(stream.word(used + jnp.arange(2)))
            return used + 2, model.function(mutants, noise)

        def is_mixed(carry: tuple[Array, Array]) -> Array:
            _, mutants = carry
            return (mutants > 0) & (mutants < size)

        first = (jnp.zeros((), int), jnp.asarray(model.start))
        _, mutants = jax.lax.while_loop(is_mixed, step, first)
        return mutants > 0

    return jnp.mean(map_batch(path, lanes), dtype=float)


def fixation_probability(
    size: int = 100, s: float = 0.0, start: int = 1, *, paths: int | None = None, key: Seed = None
) -> float:
    """The chance that mutants take over the Moran process: exact, or the share of `paths` runs."""
    model = moran(size, s, start)
    if paths is not None:
        require_count("paths", paths)
        return float(
            _fixed_share(model, size, randomness.streams(key_words(key), np.arange(paths)))
        )
    if (strength := abs(np.log1p(s))) == 0:
        return start / size
    # (1 − r^−start) / (1 − r^−size) for the fitness r, arranged so that no power overflows.
    chance = np.expm1(-start * strength) / np.expm1(-size * strength)
    if s < 0:
        chance *= np.exp(-(size - start) * strength)
    return float(chance)


def _ricker(r: Array, capacity: Array, sd: Array, n: Array, noise: Array) -> Array:
    return n * jnp.exp(r * (1 - n / capacity) + sd * noise)


def ricker(r: float = 1.5, K: float = 100.0, sd: float = 0.05, start: float | None = None) -> Map:
    """n' = n exp(r (1 − n / K) + sd · noise). The default start is a tenth of K."""
    function = Partial(_ricker, as_float(r, "r"), _within("K", K, 1e-300), _within("sd", sd, 0))
    return Map(function, K / 10 if start is None else _within("start", start, 0), species=["n"])
