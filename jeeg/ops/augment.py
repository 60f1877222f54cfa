"""Random changes to a batch of (trial, channel, sample) signals. Partners come from the batch itself."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jeeg.ops.dropout import keep_mask
from jeeg.ops.windows import count_windows


def ft_surrogate(key: Array, x: Array, probability: float) -> Array:
    """Randomise the Fourier phases of each channel with some probability (Schwabedal et al., 2018).

    A trial's channels share one draw of phases. Every amplitude spectrum stays as it is.
    """
    phase_key, choice_key = jax.random.split(key)
    trials, channels, samples = x.shape
    frequency = np.arange(samples // 2 + 1)
    # The constant and the Nyquist term of a real signal have no phase to turn.
    turn = np.where(2 * frequency % samples == 0, 0, 2 * np.pi).astype(np.float32)
    phase = turn * jax.random.uniform(phase_key, (trials, 1, len(frequency)), x.dtype)
    turned = jnp.fft.irfft(jnp.fft.rfft(x) * lax.complex(jnp.cos(phase), jnp.sin(phase)), samples)
    return jnp.where(jax.random.bernoulli(choice_key, probability, (trials, channels, 1)), turned, x)


def recombine(key: Array, x: Array, y: Array, segments: int, probability: float) -> Array:
    """Rebuild trials from segments of trials of their class, each in its place in time (Lotte, 2015)."""
    donor_key, choice_key = jax.random.split(key)
    trials, _, samples = x.shape
    segments = min(segments, samples)
    lots = jax.random.uniform(donor_key, (segments, trials, trials))
    donors = jnp.where(y[:, None] == y, lots, -1).argmax(-1)
    donors = jnp.where(jax.random.bernoulli(choice_key, probability, (trials,)), donors, jnp.arange(trials))
    edges = np.arange(segments + 1) * samples // segments
    return jnp.concatenate([x[:, :, edges[k] : edges[k + 1]][donors[k]] for k in range(segments)], axis=2)


def add_noise(key: Array, x: Array, deviation: float) -> Array:
    """Add white Gaussian noise."""
    return x + deviation * jax.random.normal(key, x.shape, x.dtype)


def time_shift(key: Array, x: Array, most: int) -> Array:
    """Move each trial by up to `most` samples either way. The gap is filled with its mirror image."""
    padded = jnp.pad(x, ((0, 0), (0, 0), (most, most)), mode="reflect")
    starts = jax.random.randint(key, (len(x),), 0, 2 * most + 1)
    return jax.vmap(lambda trial, start: lax.dynamic_slice_in_dim(trial, start, x.shape[2], 1))(
        padded, starts
    )


def drop_channels(key: Array, x: Array, probability: float) -> Array:
    """Set each channel of each trial to zero with some probability."""
    return jnp.where(keep_mask(key, probability, (*x.shape[:2], 1)), x, 0)


def mixup(key: Array, x: Array, targets: Array, alpha: float) -> tuple[Array, Array]:
    """Blend each trial, and its (trial, class) target, with the one before it (Zhang et al., 2018).

    The shares follow Beta(alpha, alpha). Batches are shuffled, so a neighbour is a random partner.
    """
    share = jax.random.beta(key, alpha, alpha, (len(x), 1), x.dtype)
    blended = share[..., None] * x + (1 - share[..., None]) * jnp.roll(x, 1, axis=0)
    return blended, share * targets + (1 - share) * jnp.roll(targets, 1, axis=0)


def _windows(x: Array, factor: int) -> Array:
    count = count_windows(x.shape[2], factor, factor)
    return x[:, :, : count * factor].reshape(*x.shape[:2], count, factor)


def downsample(x: Array, factor: int) -> Array:
    """Keep the largest of every `factor` samples: what `random_downsample` is when not training."""
    return _windows(x, factor).max(3) if factor > 1 else x


def random_downsample(key: Array, x: Array, factor: int, deviation: float) -> Array:
    """Shorten each trial by `factor`: by maxima, by means with noise, or by one of its phases with noise."""
    way_key, noise_key = jax.random.split(key)
    windows = _windows(x, factor)
    way = jax.random.randint(way_key, (len(x), 1, 1), 0, factor + 2)
    picked = jnp.where(way[..., None] == jnp.arange(factor), windows, 0).sum(3)
    noisy = add_noise(noise_key, jnp.where(way == factor, windows.mean(3), picked), deviation)
    return jnp.where(way > factor, windows.max(3), noisy)
