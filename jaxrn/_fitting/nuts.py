"""NumPyro's NUTS on the posterior, whitened about its mode, with one thread for each chain.

Chains advance in short stretches, so the bar moves and Ctrl-C is prompt. Where the stretches end
has no effect on the draws.
"""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from .._runtime import QUICK_COMPILE, cores, tuned_jit
from .._solve.stepping import select
from .._threads import in_threads
from .modes import Mode
from .target import Evaluator, Target

_STRETCH, _STRETCH_SECONDS = 250, 0.25
MAX_TREE_DEPTH = 10


@dataclass(frozen=True)
class Settings:
    warmup: int
    target_accept: float


class _Chain(NamedTuple):
    centre: Float[Any, " fitted"]
    factor: Float[Any, "fitted fitted"]
    start: ParamInfo
    key: UInt32[Any, " 2"]


@contextlib.contextmanager
def _raw_threefry_keys() -> Iterator[None]:
    """NumPyro reads a chain's two words as a key of the default generator, which users can set."""
    with jax.default_prng_impl("threefry2x32"), jax.legacy_prng_key("allow"):
        yield


def _initial_state(settings: Settings, init_kernel: Any, target: Target, chain: _Chain) -> HMCState:
    state = init_kernel(
        chain.start,
        settings.warmup,
        step_size=0.5,
        dense_mass=True,
        adapt_mass_matrix=settings.warmup >= 150,  # fewer draws give a worse matrix than the mode's
        target_accept_prob=settings.target_accept,
        trajectory_length=None,
        max_tree_depth=MAX_TREE_DEPTH,
        model_args=(target, chain),
        rng_key=chain.key,
    )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def _kernels() -> tuple[Any, Any]:
    def whitened(target: Target, chain: _Chain) -> Callable[[Array], Array]:
        return lambda u: target.potential(chain.centre + jnp.sum(chain.factor * u, axis=1))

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
    settings: Settings, target: Target, chain: _Chain, state: HMCState, count: Int[Array, ""]
) -> tuple[HMCState, dict[str, Array]]:
    init_kernel, sample_kernel = _kernels()
    state = select(state.i == 0, _initial_state(settings, init_kernel, target, chain), state)

    def draw(
        i: Array, carry: tuple[HMCState, dict[str, Array]]
    ) -> tuple[HMCState, dict[str, Array]]:
        state = sample_kernel(carry[0], (target, chain))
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
def _blank(settings: Settings, target: Target) -> tuple[_Chain, HMCState]:
    z = np.zeros(len(target.net._structure.priors))
    chain = _Chain(z, np.diag(z), ParamInfo(z, np.zeros(()), z), np.zeros(2, np.uint32))
    shapes = jax.eval_shape(
        lambda chain: _initial_state(settings, _kernels()[0], target, chain), chain
    )
    return chain, jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def compile_sampler(settings: Settings, target: Target) -> HMCState:
    """Compile ahead, while the mode is still being sought. Returns a chain's blank state."""
    chain, state = _blank(settings, target)
    tuned_jit(_advance, 1, **QUICK_COMPILE)(settings, target, *jax.device_put((chain, state)), 0)
    return state


def _chain(evaluate: Evaluator, mode: Mode, rng: np.random.Generator) -> _Chain:
    """A chain that starts at a draw from the mode's Gaussian, drawn in until it is plausible."""
    tries = (
        rng.normal(size=(8, len(mode.z))) * np.array([1, 1, 0.5, 0.5, 0.2, 0.1, 0.01, 0])[:, None]
    )
    results = evaluate(mode.z + tries @ mode.factor.T)
    i = np.argmax(results.potential < mode.potential + 10 + 2 * len(mode.z))
    start = ParamInfo(tries[i], np.asarray(results.potential[i]), results.gradient[i] @ mode.factor)
    return _Chain(mode.z, mode.factor, start, rng.integers(2**32, size=2, dtype=np.uint32))


def sample(
    settings: Settings,
    evaluate: Evaluator,
    blank: HMCState,
    mode: Mode,
    shape: tuple[int, int],
    rng: np.random.Generator,
    tick: Callable[[int], object],
) -> tuple[Float[np.ndarray, "chain draw fitted"], dict[str, np.ndarray]]:
    """The unconstrained draws after warm-up, and the sampler's statistics for each."""
    (chains, draws), advance = shape, tuned_jit(_advance, 1, **QUICK_COMPILE)

    def one(chain: _Chain, stop: threading.Event) -> dict[str, np.ndarray]:
        chain, state = jax.device_put((chain, blank))
        stretches, left, count = [], settings.warmup + draws, 1
        while left and not stop.is_set():
            began, count = time.perf_counter(), min(count, left)
            state, statistics = advance(settings, evaluate.target, chain, state, count)
            stretches.append(
                {name: np.asarray(values)[:count] for name, values in statistics.items()}
            )
            left -= count
            tick(count)
            count = int(
                np.clip(
                    count * _STRETCH_SECONDS / (time.perf_counter() - began),
                    1,
                    min(4 * count, _STRETCH),
                )
            )
        return jax.tree.map(
            lambda *parts: np.concatenate(parts)[settings.warmup :], *stretches or [{}]
        )

    starts = [_chain(evaluate, mode, rng) for _ in range(chains)]
    # More threads than cores share them evenly, so that three chains keep two cores busy.
    results = list(in_threads(one, starts, min(chains, 2 * cores())))
    statistics = jax.tree.map(lambda *parts: np.stack(parts), *results)
    return mode.z + statistics.pop("position") @ mode.factor.T, statistics
