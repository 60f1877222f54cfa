"""A counter-based random generator that XLA fuses into the arithmetic around it.

On a CPU, JAX's default generator is a loop for each draw, which dominates both the time to compile a model's
initialisation and the cost of dropout. This one is made of MurmurHash3's finaliser (Appleby, 2011). It gives
the same numbers on every platform.

A key's data are two 32-bit integers, called `words`. A random value is the hash of a counter, usually the
value's index in its array, with those words.
"""

from collections.abc import Sequence

import jax
import jax.extend
import jax.numpy as jnp
from jax import Array, lax

# cpp/attention.cc has its own copy of `hash_counters`, and of these three.
COUNTER_MULTIPLIER = 0x9E3779B1  # a prime near 2**32 divided by the golden ratio
_MURMUR_MULTIPLIER_1 = 0x85EBCA6B
_MURMUR_MULTIPLIER_2 = 0xC2B2AE35

_LOW_BITS_MULTIPLIER = 0x7FEB352D
_STREAM_MULTIPLIER = 0x632BE5AB
# Seeding, splitting and folding in hash with different salts, so that they never give the same key. Each
# uses two stream numbers, one for each word.
_SEED_STREAM = 1
_SPLIT_STREAM = 3
_FOLD_IN_STREAM = 5


def make_key(words: Array) -> Array:
    """Make a key for `jax.random` and Flax from (2,) random uint32 words."""
    return jax.random.wrap_key_data(words, impl=_GENERATOR)


def key_words(key: Array) -> Array:
    """Return (..., 2) uint32 words of keys from any generator."""
    return jax.random.key_data(key)[..., -2:]


def hash_counters(words: Array, counters: Array) -> Array:
    """Hash uint32 counters with a key's two words. The high bits of the result are the best mixed."""
    bits = counters * jnp.uint32(COUNTER_MULTIPLIER) + words[0]
    bits = (bits ^ (bits >> 16)) * jnp.uint32(_MURMUR_MULTIPLIER_1) + words[1]
    return (bits ^ (bits >> 13)) * jnp.uint32(_MURMUR_MULTIPLIER_2)


def drop_threshold(rate: float) -> int:
    """Return the value that a hash falls below with probability `rate`."""
    return int(rate * 2**32)


def flat_indices(shape: Sequence[int]) -> Array:
    """Return each element's index in row-major order, as a uint32 array of this shape."""
    indices = jnp.zeros(tuple(shape), jnp.uint32)
    stride = 1
    for axis in reversed(range(len(shape))):
        indices += lax.broadcasted_iota(jnp.uint32, tuple(shape), axis) * jnp.uint32(stride % 2**32)
        stride *= shape[axis]
    return indices


def _full_hash(words: Array, counters: Array) -> Array:
    """Hash as `hash_counters` does, and then mix the low bits too."""
    bits = hash_counters(words, counters)
    bits = (bits ^ (bits >> 16)) * jnp.uint32(_LOW_BITS_MULTIPLIER)
    return bits ^ (bits >> 15)


def _derive_keys(words: Array, counters: Array, stream: int) -> Array:
    """Return the (..., 2) words of a new key for each counter."""
    salts = (lax.iota(jnp.uint32, 2) + jnp.uint32(stream)) * jnp.uint32(_STREAM_MULTIPLIER)
    return _full_hash(words, counters[..., None] ^ salts) + words


def _seed(seed: Array) -> Array:
    return _derive_keys(jnp.zeros(2, jnp.uint32), seed.astype(jnp.uint32), _SEED_STREAM)


def _split(words: Array, shape: Sequence[int]) -> Array:
    return _derive_keys(words, flat_indices(shape), _SPLIT_STREAM)


def _fold_in(words: Array, data: Array | int) -> Array:
    return _derive_keys(words, jnp.asarray(data, jnp.uint32), _FOLD_IN_STREAM)


def _random_bits(words: Array, bit_width: int, shape: Sequence[int]) -> Array:
    bits = _full_hash(words, flat_indices(shape))
    if bit_width == 64:
        high = bits.astype(jnp.uint64) << 32
        low = _full_hash(words[::-1], flat_indices(shape)).astype(jnp.uint64)
        return high | low
    return bits.astype(f"uint{bit_width}")


_GENERATOR = jax.extend.random.define_prng_impl(
    key_shape=(2,),
    seed=_seed,
    split=_split,
    random_bits=_random_bits,
    fold_in=_fold_in,
    name="jeeg",
    tag="jeeg",
)
