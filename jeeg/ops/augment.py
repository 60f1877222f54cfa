"""Random changes to a batch of (trial, channel, sample) signals. Partners come from the batch itself."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jeeg.ops.backend import keep
from jeeg.ops.dropout import keep_mask
from jeeg.ops.windows import count_windows

_MASK_RAMP = 0.1  # of the masked stretch, at each end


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


def frequency_shift(key: Array, x: Array, most: float, sfreq: float) -> Array:
    """Move each trial's spectrum by up to `most` Hz either way. Its means stay.

    This is the real part of the analytic signal times exp(2 pi i shift t).
    """
    trials, _, samples = x.shape
    mean = x.mean(2, keepdims=True)
    quarter_turn = np.where(2 * np.arange(samples // 2 + 1) % samples == 0, 0, -1j).astype(np.complex64)
    hilbert = jnp.fft.irfft(jnp.fft.rfft(x) * quarter_turn, samples)
    shift = jax.random.uniform(key, (trials, 1, 1), x.dtype, -most, most)
    phase = 2 * np.pi / sfreq * shift * jnp.arange(samples)
    # Otherwise XLA computes the sines again for each channel.
    cos, sin = keep(jnp.cos(phase)), keep(jnp.sin(phase))
    return mean + (x - mean) * cos - hilbert * sin


def band_stop(key: Array, x: Array, most: float, within: tuple[float, float], sfreq: float) -> Array:
    """Remove the Fourier terms of a band from each trial: up to `most` Hz wide, and `within` two edges."""
    trials, _, samples = x.shape
    size, place = jax.random.uniform(key, (2, trials, 1, 1), x.dtype)
    width, hz = most * size, np.fft.rfftfreq(samples, 1 / sfreq).astype(np.float32)
    low = within[0] + place * (within[1] - within[0] - width)
    return jnp.fft.irfft(jnp.where((hz > low) & (hz < low + width), 0, jnp.fft.rfft(x)), samples)


def time_mask(key: Array, x: Array, most: float, sfreq: float) -> Array:
    """Fade up to `most` seconds of each trial to its channels' means, under a Tukey window."""
    span_key, start_key = jax.random.split(key)
    trials, _, samples = x.shape
    span = jax.random.randint(span_key, (trials, 1, 1), 1, min(round(most * sfreq), samples - 1) + 1)
    start = jax.random.randint(start_key, span.shape, 0, samples - span)
    through = (jnp.arange(samples) - start) / span
    ramp = jnp.clip(jnp.minimum(through, 1 - through) / _MASK_RAMP, 0, 1)
    return x + keep(jnp.sin(np.pi / 2 * ramp) ** 2) * (x.mean(2, keepdims=True) - x)


def sign_flip(key: Array, x: Array, probability: float) -> Array:
    """Negate all channels of each trial with some probability."""
    return jnp.where(jax.random.bernoulli(key, probability, (len(x), 1, 1)), -x, x)


def time_reversal(key: Array, x: Array, probability: float) -> Array:
    """Play each trial backwards with some probability."""
    return jnp.where(jax.random.bernoulli(key, probability, (len(x), 1, 1)), x[:, :, ::-1], x)


def mix_channels(key: Array, x: Array, matrices: np.ndarray) -> Array:
    """Multiply each trial by one of some (channel, channel) matrices, such as `splines.rotation_matrices`."""
    return jnp.asarray(matrices, x.dtype)[jax.random.randint(key, (len(x),), 0, len(matrices))] @ x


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
