"""`method="nuts"`: NumPyro's NUTS, whitened about the mode, with one thread for each chain.

Chains advance in short stretches, so the bar moves and Ctrl-C is prompt. Where the stretches end
has no effect on the draws.
"""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from .._arrays import Numeric
from .._patience import patiently, showing_compilation, wait_for
from .._runtime import QUICK_COMPILE, cores, tuned_jit
from .._solve.stepping import select
from .._threads import in_threads
from . import masses, reporting
from .evaluator import Evaluator
from .model import Model
from .modes import Mode
from .request import Outcome, Request, likelihood_warnings
from .sizing import losses_at

_STRETCH = 250  # the most draws in one call of compiled code
_STRETCH_SECONDS = 0.25
_STRETCH_GROWTH = 4
_FIRST_STEP_SIZE = 0.5  # about right for a whitened posterior
_FEWEST_FOR_MASS = 150  # fewer warm-up draws give a worse matrix than the mode's
_START_REACHES = np.array([1, 1, 0.5, 0.5, 0.2, 0.1, 0.01, 0])  # in sd, in the order tried
_START_SLACK = 10  # how much less probable than the mode, in logs, a start may be
_PROBES = 256
MAX_TREE_DEPTH = 10
_THOROUGH_COMPILE = {"xla_backend_optimization_level": 3}

_Kernel = Callable[..., HMCState]


@dataclass(frozen=True)
class Settings:
    warmup: int
    target_accept: float


class _Chain(NamedTuple):
    centre: Float[Numeric, " fitted"]
    factor: Float[Numeric, "shared shared"]
    start: ParamInfo
    key: UInt32[Numeric, " 2"]


@contextlib.contextmanager
def _raw_threefry_keys() -> Iterator[None]:
    """NumPyro reads a chain's two words as a key of the default generator, which users can set."""
    with jax.default_prng_impl("threefry2x32"), jax.legacy_prng_key("allow"):
        yield


def _initial_state(
    settings: Settings, init_kernel: _Kernel, model: Model, chain: _Chain
) -> HMCState:
    is_dense = not model.effects.blocks  # or else `masses` adapts it
    state = init_kernel(
        chain.start,
        settings.warmup,
        step_size=_FIRST_STEP_SIZE,
        dense_mass=is_dense,
        adapt_mass_matrix=is_dense and settings.warmup >= _FEWEST_FOR_MASS,
        target_accept_prob=settings.target_accept,
        trajectory_length=None,
        max_tree_depth=MAX_TREE_DEPTH,
        model_args=(model, chain),
        rng_key=chain.key,
    )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def _kernels() -> tuple[_Kernel, _Kernel]:
    def whitened(model: Model, chain: _Chain) -> Callable[[Array], Array]:
        def potential(u: Array) -> Array:
            shared = len(chain.factor)
            offsets = jnp.sum(chain.factor * u[:shared], axis=1)
            if model.effects.blocks:
                offsets = jnp.concatenate([offsets, u[shared:]])
            return model.potential(chain.centre + offsets)[0]

        return potential

    return hmc(potential_fn_gen=whitened, algo="NUTS")


def _statistics(state: HMCState) -> dict[str, Array]:
    return {
        "position": state.z,
        "diverging": state.diverging,
        "energy": state.energy,
        "lp": -state.potential_energy,
        "n_steps": state.num_steps,
        "acceptance_rate": state.accept_prob,
        "step_size": state.adapt_state.step_size,
    }


@_raw_threefry_keys()
def _advance(
    settings: Settings, model: Model, chain: _Chain, state: HMCState, count: Int[Array, ""]
) -> tuple[HMCState, dict[str, Array]]:
    init_kernel, sample_kernel = _kernels()
    state = select(state.i == 0, _initial_state(settings, init_kernel, model, chain), state)

    def draw(
        i: Array, carry: tuple[HMCState, dict[str, Array]]
    ) -> tuple[HMCState, dict[str, Array]]:
        state = sample_kernel(carry[0], (model, chain))
        return state, jax.tree.map(
            lambda all, new: jax.lax.dynamic_update_index_in_dim(all, new, i, 0),
            carry[1],
            _statistics(state),
        )

    empty = jax.tree.map(
        lambda leaf: jnp.zeros((_STRETCH, *leaf.shape), leaf.dtype), _statistics(state)
    )
    return jax.lax.fori_loop(0, count, draw, (state, empty))


@_raw_threefry_keys()
def _blank(settings: Settings, model: Model) -> tuple[_Chain, HMCState]:
    z = np.zeros(model.size)
    factor = np.eye(len(model.names))
    chain = _Chain(z, factor, ParamInfo(z, np.zeros(()), z), np.zeros(2, np.uint32))
    shapes = jax.eval_shape(
        lambda chain: _initial_state(settings, _kernels()[0], model, chain), chain
    )
    return chain, jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def _compiled_advance(model: Model) -> Callable[..., tuple[HMCState, dict[str, Array]]]:
    """A population's fit spends most of its time sampling, so all of the compiler's passes pay."""
    return tuned_jit(_advance, 1, **(_THOROUGH_COMPILE if model.effects.blocks else QUICK_COMPILE))


def _compile_sampler(settings: Settings, model: Model) -> HMCState:
    """Compile ahead, while the mode is still being sought. Returns a chain's blank state."""
    chain, state = _blank(settings, model)
    _compiled_advance(model)(settings, model, *jax.device_put((chain, state)), 0)
    return state


def _compile_unseen(settings: Settings, model: Model) -> HMCState:
    with showing_compilation(False):  # the search has the line
        return patiently(lambda: _compile_sampler(settings, model))


def _chain(evaluate: Evaluator, mode: Mode, rng: np.random.Generator) -> _Chain:
    """A chain that starts at a draw from the mode's Gaussian, drawn in until it is plausible."""
    tries = rng.normal(size=(len(_START_REACHES), len(mode.z))) * _START_REACHES[:, None]
    results = evaluate(mode.z + mode.offsets(tries))
    plausible = mode.potential + _START_SLACK + 2 * len(mode.z)
    i = np.argmax(results.potential < plausible)
    start = ParamInfo(tries[i], np.asarray(results.potential[i]), mode.slopes(results.gradient[i]))
    return _Chain(mode.z, mode.factor, start, rng.integers(2**32, size=2, dtype=np.uint32))


def _sample(
    settings: Settings,
    evaluate: Evaluator,
    blank: HMCState,
    mode: Mode,
    request: Request,
    tick: Callable[[int], object],
) -> tuple[Float[np.ndarray, "chain draw fitted"], dict[str, np.ndarray]]:
    """The unconstrained draws after warm-up, and the sampler's statistics for each."""
    advance = _compiled_advance(evaluate.model)

    total = settings.warmup + request.draws
    revisions = masses.revision_points(settings.warmup) if evaluate.model.effects.blocks else []

    def one(chain: _Chain, stop: threading.Event) -> dict[str, np.ndarray]:
        chain, state = jax.device_put((chain, blank))
        stretches = []
        done = 0
        count = 1
        while done < total and not stop.is_set():
            began = time.perf_counter()
            count = min(count, *(end - done for end in (*revisions, total) if end > done))
            state, statistics = advance(settings, evaluate.model, chain, state, count)
            stretches.append({name: np.asarray(all)[:count] for name, all in statistics.items()})
            done += count
            if done in revisions:
                positions = np.concatenate([stretch["position"] for stretch in stretches])
                state = masses.revised(state, positions[done // 3 :])
            tick(count)
            in_time = count * _STRETCH_SECONDS / (time.perf_counter() - began)
            count = int(np.clip(in_time, 1, min(_STRETCH_GROWTH * count, _STRETCH)))
        if done < total:  # stopped, so nobody waits for the result
            return {}
        return jax.tree.map(lambda *parts: np.concatenate(parts)[settings.warmup :], *stretches)

    starts = [_chain(evaluate, mode, request.rng) for _ in range(request.chains)]
    # More threads than cores share them evenly, so that three chains keep two cores busy.
    results = list(in_threads(one, starts, min(request.chains, 2 * cores())))
    statistics = jax.tree.map(lambda *parts: np.stack(parts), *results)
    return mode.z + mode.offsets(statistics.pop("position")), statistics


def _statuses_nearby(
    evaluate: Evaluator,
    zs: Float[np.ndarray, "draw fitted"],
    diverged: Bool[np.ndarray, " draw"],
    rng: np.random.Generator,
) -> Int[np.ndarray, " probe"]:
    """The sampler sees a failed solve only as a divergence. So, after one, look for failures."""
    if not diverged.any():
        return np.zeros(0, int)
    around = zs[rng.choice(np.flatnonzero(diverged), _PROBES)]
    offsets = zs[rng.choice(len(zs), _PROBES)] - zs[rng.choice(len(zs), _PROBES)]
    return evaluate(around + offsets).status


def by_nuts(model: Model, request: Request) -> Outcome:
    settings = Settings(request.warmup, request.target_accept)
    compiling: list[Future[HMCState]] = []

    def compile_ahead(model: Model) -> None:
        compiling.append(request.pool.submit(_compile_unseen, settings, model))

    evaluate, modes = request.modes(model, compile_ahead)
    with request.sampling_bar() as bar:
        reporting.arviz(statistics_only=True)  # loads while the sampler is still compiling
        blank = wait_for(compiling[-1])
        by_chain, statistics = _sample(settings, evaluate, blank, modes[0], request, bar.update)
    zs = by_chain.reshape(-1, by_chain.shape[-1])
    at = evaluate(zs)
    nearby = _statuses_nearby(evaluate, zs, statistics["diverging"].ravel(), request.rng)
    messages = reporting.failure_warnings(nearby, model.likelihood.advice) + likelihood_warnings(
        model, at
    )
    likelihood = evaluate.model.likelihood
    losses = losses_at(evaluate, zs, at, request.pool)
    return Outcome(
        request.chains, zs, at.values, at.terms, statistics, modes, likelihood, messages, losses
    )
