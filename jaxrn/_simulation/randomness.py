"""Cheap random numbers with an independent stream for each path.

The generator is SplitMix64 (Steele, Lea and Flood, 2014), used by counter. Each path's seed and
increment come from JAX's threefry, applied to the key and the path's id.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Integer, UInt32, UInt64

from .._arrays import Tensor
from .fusion import Staging, fused

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_LEAST_REJECTION_MEAN = 10  # from which Hörmann's method holds
_MOST_INVERTED_COUNT = 60  # below that mean, a larger count has a chance under 1e-25
_MOST_REJECTION_TURNS = 400


def mix(z: UInt64[Array, "*shape"]) -> UInt64[Array, "*shape"]:
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


class Stream(NamedTuple):
    seed: UInt64[Array, "*lane"]
    increment: UInt64[Array, "*lane"]

    def word(self, counter: Int[ArrayLike, "*shape"]) -> UInt64[Array, "*shape"]:
        return mix(self.seed + jnp.asarray(counter).astype(jnp.uint64) * self.increment)

    def child(self, counter: Int[Array, ""]) -> "Stream":
        """A stream of its own, for a step that needs an unknown number of words."""
        return Stream(self.word(counter), jnp.asarray(_GOLDEN))

    def normals(self, step: Int[Array, ""], count: int) -> Float[Array, " count"]:
        return normal(self.word(step * count + jnp.arange(count)))


def streams(key: UInt32[Tensor, " 2"], ids: Int[Tensor, " lane"]) -> Stream:
    root = jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32")
    words = jax.vmap(lambda i: jax.random.bits(jax.random.fold_in(root, i), (2,), jnp.uint64))(ids)
    odd = words[:, 1] | 1
    # The authors' guard: an increment with few bit transitions mixes poorly.
    weak = jax.lax.population_count(odd ^ (odd >> 1)) < 24
    return Stream(words[:, 0], jnp.where(weak, odd ^ np.uint64(0xAAAAAAAAAAAAAAAA), odd))


def uniform(word: UInt64[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Strictly between 0 and 1, with 52 random bits."""
    from_one_to_two = jax.lax.bitcast_convert_type(
        (word >> 12) | np.uint64(0x3FF0000000000000), jnp.float64
    )
    return from_one_to_two - (1 - 2.0**-53)


def exponential(word: UInt64[Array, "*shape"], stage: Staging = fused) -> Float[Array, "*shape"]:
    """By a float32 logarithm, which vectorises, but with both tails as long as 52 bits allow."""
    u = stage(uniform(word))
    logarithm = stage(jnp.log(stage(u.astype(jnp.float32))))
    near_one = (1 - u) + 0.5 * (1 - u) ** 2  # where float32 would lose the shortest waits
    return jnp.where(u > 1 - 2.0**-11, near_one, -logarithm.astype(jnp.float64))


def normal(word: UInt64[Array, "*shape"], stage: Staging = fused) -> Float[Array, "*shape"]:
    """A standard normal at float32's resolution, as `jax.random.normal` gives by default."""
    odd = (word >> 40).astype(jnp.int32) * 2 - (2**24 - 1)
    symmetric = odd.astype(jnp.float32) * np.float32(2.0**-24)  # strictly between −1 and 1
    return (np.float32(np.sqrt(2)) * jax.lax.erf_inv(stage(symmetric))).astype(jnp.float64)


def index_of(
    mark: Float[Array, ""], ends: Sequence[Array], dtype: type[np.integer] = np.int64
) -> Integer[Array, ""]:
    """Which stretch holds `mark`, given where each but the last ends."""
    return sum(((end <= mark).astype(dtype) for end in ends), jnp.zeros((), dtype))


class _Climb(NamedTuple):
    k: Float[Array, ""]
    draw: Float[Array, " n"]
    mass: Float[Array, " n"]  # of k
    left: Float[Array, " n"]  # of the uniform draw, after the masses up to k


def _by_inversion(mean: Float[Array, " n"], u: Float[Array, " n"]) -> Float[Array, " n"]:
    def climb(at: _Climb) -> _Climb:
        mass = at.mass * mean / (at.k + 1)
        return _Climb(at.k + 1, at.draw + (at.left > 0), mass, at.left - mass)

    def goes_on(at: _Climb) -> Array:
        return jnp.any(at.left > 0) & (at.k < _MOST_INVERTED_COUNT)

    mass = jnp.exp(-mean)
    first = _Climb(jnp.zeros(()), jnp.zeros_like(mean), mass, u - mass)
    return jax.lax.while_loop(goes_on, climb, first).draw


def _log_poisson_mass(k: Float[Array, " n"], mean: Float[Array, " n"]) -> Float[Array, " n"]:
    """Stirling's series, arranged so that no large terms cancel."""
    series = 1 / (12 * k) - 1 / (360 * k**3) + 1 / (1260 * k**5)
    return jnp.where(
        k > 0,
        k * jnp.log1p((mean - k) / k) + (k - mean) - 0.5 * jnp.log(2 * np.pi * k) - series,
        -mean,
    )


def poisson(stream: Stream, mean: Float[Array, " n"]) -> Float[Array, " n"]:
    """In float64, unlike `jax.random.poisson`. Large means use Hörmann's PTRS (1993)."""
    large = (mean >= _LEAST_REJECTION_MEAN) & (mean < np.inf)
    slots = jnp.arange(len(mean))
    # The names and coefficients are those of the paper.
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a = -0.059 + 0.02483 * b

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, count, pending = carry
        u, v = (uniform(stream.word((turn + k) * len(mean) + slots)) for k in (0, 1))
        edge = 0.5 - jnp.abs(u - 0.5)
        k = jnp.floor((2 * a / edge + b) * (u - 0.5) + mean + 0.43)
        height = jnp.log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b))
        accepted = (k >= 0) & (height <= _log_poisson_mass(k, mean))
        return turn + 2, jnp.where(pending, k, count), pending & ~accepted

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        turn, _, pending = carry
        return jnp.any(pending) & (turn < _MOST_REJECTION_TURNS)

    is_small = mean < _LEAST_REJECTION_MEAN
    small = _by_inversion(jnp.where(is_small, mean, 0.0), uniform(stream.word(slots)))
    first = (jnp.ones((), int), jnp.where(is_small, small, mean), large)
    _, count, _ = jax.lax.while_loop(goes_on, attempt, first)
    return count
