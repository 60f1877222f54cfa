"""Data augmentations: random changes to a batch of signals.

Each takes a random `key` and (trial, channel, sample) signals `x`, and returns signals of the same shape
unless it says otherwise. Those that combine trials take them from the same batch.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jeeg.ops.backend import materialize
from jeeg.ops.dropout import keep_mask
from jeeg.ops.windows import count_windows, is_real_bin

_MASK_TAPER = 0.1  # the fraction of a time mask that fades in, and the fraction that fades out


def ft_surrogate(key: Array, x: Array, probability: float) -> Array:
    """Randomise the Fourier phases of each channel with some probability (Schwabedal et al., 2018).

    A trial's channels share one draw of phases. The amplitude spectra do not change.
    """
    phase_key, choice_key = jax.random.split(key)
    trials, channels, samples = x.shape
    max_phase = np.where(is_real_bin(samples), 0, 2 * np.pi).astype(np.float32)
    phase = max_phase * jax.random.uniform(phase_key, (trials, 1, len(max_phase)), x.dtype)
    surrogate = jnp.fft.irfft(jnp.fft.rfft(x) * lax.complex(jnp.cos(phase), jnp.sin(phase)), samples)
    return jnp.where(jax.random.bernoulli(choice_key, probability, (trials, channels, 1)), surrogate, x)


def recombine(key: Array, x: Array, y: Array, segments: int, probability: float) -> Array:
    """Segment and recombine (Lotte, 2015): rebuild trials from segments of trials of the same class.

    Args:
        key: A random key.
        x: (trial, channel, sample).
        y: (trial,) class indices.
        segments: How many segments a trial is cut into. Each keeps its position in time.
        probability: That of rebuilding a trial.
    """
    donor_key, choice_key = jax.random.split(key)
    trials, _, samples = x.shape
    segments = min(segments, samples)
    # A segment's donor is the trial of the same class with the highest random score.
    scores = jax.random.uniform(donor_key, (segments, trials, trials))
    donors = jnp.where(y[:, None] == y, scores, -1).argmax(-1)
    is_rebuilt = jax.random.bernoulli(choice_key, probability, (trials,))
    donors = jnp.where(is_rebuilt, donors, jnp.arange(trials))
    edges = np.arange(segments + 1) * samples // segments
    return jnp.concatenate([x[:, :, edges[k] : edges[k + 1]][donors[k]] for k in range(segments)], axis=2)


def add_noise(key: Array, x: Array, std: float) -> Array:
    """Add white Gaussian noise of standard deviation `std`."""
    return x + std * jax.random.normal(key, x.shape, x.dtype)


def time_shift(key: Array, x: Array, max_samples: int) -> Array:
    """Shift each trial by up to `max_samples` in either direction. The gap is filled by reflection."""
    padded = jnp.pad(x, ((0, 0), (0, 0), (max_samples, max_samples)), mode="reflect")
    starts = jax.random.randint(key, (len(x),), 0, 2 * max_samples + 1)

    def crop(trial: Array, start: Array) -> Array:
        return lax.dynamic_slice_in_dim(trial, start, x.shape[2], axis=1)

    return jax.vmap(crop)(padded, starts)


def frequency_shift(key: Array, x: Array, max_hz: float, sfreq: float) -> Array:
    """Shift each trial's spectrum by up to `max_hz` in either direction, and keep each channel's mean.

    The result is the real part of the analytic signal times exp(2 pi i shift t).
    """
    trials, _, samples = x.shape
    mean = x.mean(2, keepdims=True)
    hilbert_response = np.where(is_real_bin(samples), 0, -1j).astype(np.complex64)
    hilbert = jnp.fft.irfft(jnp.fft.rfft(x) * hilbert_response, samples)
    shift = jax.random.uniform(key, (trials, 1, 1), x.dtype, -max_hz, max_hz)
    phase = 2 * np.pi / sfreq * shift * jnp.arange(samples)
    # Otherwise XLA computes these again for each channel.
    cos = materialize(jnp.cos(phase))
    sin = materialize(jnp.sin(phase))
    return mean + (x - mean) * cos - hilbert * sin


def band_stop(key: Array, x: Array, max_hz: float, within: tuple[float, float], sfreq: float) -> Array:
    """Zero a random band of each trial's spectrum, up to `max_hz` wide and `within` (low, high) Hz."""
    trials, _, samples = x.shape
    relative_width, relative_position = jax.random.uniform(key, (2, trials, 1, 1), x.dtype)
    width = max_hz * relative_width
    low = within[0] + relative_position * (within[1] - within[0] - width)
    freqs = np.fft.rfftfreq(samples, 1 / sfreq).astype(np.float32)
    is_stopped = (freqs > low) & (freqs < low + width)
    return jnp.fft.irfft(jnp.where(is_stopped, 0, jnp.fft.rfft(x)), samples)


def time_mask(key: Array, x: Array, max_seconds: float, sfreq: float) -> Array:
    """Fade up to `max_seconds` of each trial to its channels' means, under a Tukey window."""
    length_key, start_key = jax.random.split(key)
    trials, _, samples = x.shape
    max_length = min(round(max_seconds * sfreq), samples - 1)
    length = jax.random.randint(length_key, (trials, 1, 1), 1, max_length + 1)
    start = jax.random.randint(start_key, length.shape, 0, samples - length)
    position = (jnp.arange(samples) - start) / length  # from 0 to 1 inside the mask
    taper = jnp.clip(jnp.minimum(position, 1 - position) / _MASK_TAPER, 0, 1)
    mask = materialize(jnp.sin(np.pi / 2 * taper) ** 2)
    return x + mask * (x.mean(2, keepdims=True) - x)


def sign_flip(key: Array, x: Array, probability: float) -> Array:
    """Negate all channels of each trial with some probability."""
    return jnp.where(jax.random.bernoulli(key, probability, (len(x), 1, 1)), -x, x)


def time_reversal(key: Array, x: Array, probability: float) -> Array:
    """Reverse each trial in time with some probability."""
    return jnp.where(jax.random.bernoulli(key, probability, (len(x), 1, 1)), x[:, :, ::-1], x)


def mix_channels(key: Array, x: Array, matrices: np.ndarray) -> Array:
    """Multiply each trial by a random one of the (matrix, channel, channel) `matrices`."""
    choices = jnp.asarray(matrices, x.dtype)
    return choices[jax.random.randint(key, (len(x),), 0, len(matrices))] @ x


def drop_channels(key: Array, x: Array, probability: float) -> Array:
    """Set each channel of each trial to zero with some probability."""
    return jnp.where(keep_mask(key, probability, (*x.shape[:2], 1)), x, 0)


def mixup(key: Array, x: Array, targets: Array, alpha: float) -> tuple[Array, Array]:
    """Mix each trial and its target with the previous one in the batch (Zhang et al., 2018).

    Batches are shuffled, so the previous trial is a random one.

    Args:
        key: A random key.
        x: (trial, channel, sample).
        targets: (trial, output).
        alpha: The mixing weights follow Beta(alpha, alpha).

    Returns:
        The mixed signals and the mixed targets.
    """
    weight = jax.random.beta(key, alpha, alpha, (len(x), 1), x.dtype)
    mixed_x = weight[..., None] * x + (1 - weight[..., None]) * jnp.roll(x, 1, axis=0)
    mixed_targets = weight * targets + (1 - weight) * jnp.roll(targets, 1, axis=0)
    return mixed_x, mixed_targets


def downsample(x: Array, factor: int) -> Array:
    """Keep the largest of every `factor` samples. This replaces `random_downsample` outside training."""
    return _split_into_windows(x, factor).max(3) if factor > 1 else x


def random_downsample(key: Array, x: Array, factor: int, noise_std: float) -> Array:
    """Reduce every `factor` samples to one, by a method that is drawn for each trial.

    Methods 0 to factor - 1 take that sample of each window, method `factor` takes the mean, and the last
    method takes the maximum. All but the maximum get Gaussian noise.

    Returns:
        (trial, channel, sample // factor).
    """
    method_key, noise_key = jax.random.split(key)
    windows = _split_into_windows(x, factor)
    method = jax.random.randint(method_key, (len(x), 1, 1), 0, factor + 2)
    decimated = jnp.where(method[..., None] == jnp.arange(factor), windows, 0).sum(3)
    noisy = add_noise(noise_key, jnp.where(method == factor, windows.mean(3), decimated), noise_std)
    return jnp.where(method > factor, windows.max(3), noisy)


def _split_into_windows(x: Array, size: int) -> Array:
    """Return (trial, channel, window, size), without the samples that are left over."""
    count = count_windows(x.shape[2], size, size)
    return x[:, :, : count * size].reshape(*x.shape[:2], count, size)
