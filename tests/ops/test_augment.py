import jax
import mne
import numpy as np
import pytest
from gradients import normal
from scipy import signal

from jeeg.data import electrodes
from jeeg.ops import augment
from jeeg.ops.random import make_key
from jeeg.ops.splines import rotation_matrices


def apply(function, *arrays, seed=1, **options):
    """Run an augmentation under `jax.jit`, with the keyword arguments static."""
    words = np.array([seed, 77], np.uint32)
    return jax.device_get(jax.jit(lambda words, *a: function(make_key(words), *a, **options))(words, *arrays))


@pytest.mark.parametrize("samples", [64, 65])
def test_identical_trials_get_different_surrogates_with_the_same_spectra(samples):
    x = np.repeat(normal(1, 3, samples) + 1, 2, axis=0)
    y = apply(augment.ft_surrogate, x, probability=1.0)
    assert abs(y[0] - y[1]).mean() > 0.5
    before = np.fft.rfft(x)
    after = np.fft.rfft(y)
    np.testing.assert_allclose(abs(after), abs(before), atol=1e-3)
    # One phase draw for all channels keeps their cross-spectra.
    np.testing.assert_allclose(
        after[:, 0] * after[:, 1].conj(), before[:, 0] * before[:, 1].conj(), atol=1e-2
    )


def test_surrogates_are_drawn_for_each_channel_independently():
    x = normal(200, 4, 16)
    changed = (apply(augment.ft_surrogate, x, probability=0.5) != x).any(2)
    assert 0.44 < changed.mean() < 0.56
    assert set(changed.sum(1)) == {0, 1, 2, 3, 4}


def test_recombination_keeps_the_class_and_the_time_of_every_sample():
    labels = np.arange(12) % 3
    time = np.arange(1, 30)
    # Each value is 100 times its trial plus its time, so that its origin can be read off.
    x = (100 * np.arange(12)[:, None, None] + time + np.zeros((2, 1))).astype(np.float32)
    y = apply(augment.recombine, x, labels, segments=8, probability=1.0)
    donors = (y // 100).astype(int)
    assert (y % 100 == time).all()
    assert (labels[donors] == labels[:, None, None]).all()
    assert (donors[:, 0] == donors[:, 1]).all()
    assert np.mean([len(set(trial)) for trial in donors[:, 0]]) > 3


def test_noise_has_the_requested_std_and_differs_between_keys():
    first, second = (
        apply(augment.add_noise, np.ones((50, 4, 50), np.float32), seed=s, std=0.3) for s in (1, 2)
    )
    assert (first.mean(), first.std()) == pytest.approx((1, 0.3), abs=0.01)
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.04


def test_time_shift_crops_the_reflection_padded_trial():
    x = normal(60, 2, 12)
    y = apply(augment.time_shift, x, max_samples=2)
    padded = np.pad(x, [(0, 0), (0, 0), (2, 2)], "reflect")
    matches = np.array([(y == padded[..., start : start + 12]).all((1, 2)) for start in range(5)])
    assert (matches.sum(0) == 1).all()
    assert matches.any(1).all()


def test_channel_dropout_zeroes_entire_channels():
    x = normal(100, 10, 5)
    y = apply(augment.drop_channels, x, probability=0.2)
    dropped = (y == 0).all(2)
    assert 0.16 < dropped.mean() < 0.24
    assert (y[~dropped] == x[~dropped]).all()


def test_mixup_mixes_signals_and_targets_with_the_same_weights():
    x = normal(40, 2, 5)
    y, targets = apply(augment.mixup, x, np.eye(40, dtype=np.float32), alpha=2.0)
    np.testing.assert_allclose(y, np.einsum("ij,jct->ict", targets, x), atol=1e-5)
    np.testing.assert_allclose(targets.sum(1), 1, atol=1e-6)
    assert 0.15 < targets.diagonal().std() < 0.3  # Beta(2, 2) has 0.22


def test_random_downsampling_takes_maxima_means_or_every_nth_sample():
    x = normal(40, 2, 9)
    pairs = x[..., :8].reshape(40, 2, 4, 2)
    methods = [pairs.max(3), pairs.mean(3), pairs[..., 0], pairs[..., 1]]
    y, noisy = (apply(augment.random_downsample, x, factor=2, noise_std=std) for std in (0.0, 0.5))
    matches = np.array([np.isclose(y, method).all((1, 2)) for method in methods])
    assert matches.any(0).all()
    assert matches.any(1).all()
    assert ((noisy == y).all((1, 2)) == matches[0]).all()
    np.testing.assert_array_equal(augment.downsample(x, 2), methods[0])


@pytest.mark.parametrize("samples", [200, 201])
def test_frequency_shift_matches_scipy_hilbert(samples):
    x = normal(100, 3, samples) + 5
    time = np.arange(samples) / 100
    x[:, 0] = np.cos(2 * np.pi * 40 * np.arange(samples) / samples)  # its new frequency reveals the shift
    y = apply(augment.frequency_shift, x, max_hz=2.0, sfreq=100.0)
    tone = y[:, 0].astype(float)
    # A sinusoid of angular frequency w has x[t + 1] + x[t - 1] = 2 cos(w) x[t].
    cosine = ((tone[:, 2:] + tone[:, :-2]) * tone[:, 1:-1]).sum(1) / (2 * tone[:, 1:-1] ** 2).sum(1)
    shift = 100 * (np.arccos(cosine) / (2 * np.pi) - 40 / samples)
    assert -2 <= shift.min() < -1.8
    assert 1.8 < shift.max() <= 2
    mean = x.mean(2, keepdims=True)
    analytic = signal.hilbert(x - mean) * np.exp(2j * np.pi * shift[:, None, None] * time)
    np.testing.assert_allclose(y, mean + analytic.real, atol=2e-3)


def test_band_stop_removes_the_same_band_from_all_channels():
    x = normal(300, 2, 400)
    hz = np.fft.rfftfreq(400, 1 / 100)
    before = np.fft.rfft(x)
    after = np.fft.rfft(apply(augment.band_stop, x, max_hz=4.0, within=(8.0, 30.0), sfreq=100.0))
    stopped = (abs(after) < 1e-3).all(1)
    np.testing.assert_allclose(after, before * ~stopped[:, None], atol=1e-3)
    assert (np.diff(stopped.astype(int)) == 1).sum(1).max() == 1
    widths = stopped.sum(1) * hz[1]
    stopped_hz = hz[stopped.any(0)]
    assert widths.max() == 4
    assert widths.mean() == pytest.approx(2, abs=0.2)
    assert 8 < stopped_hz.min() < 9
    assert 29 < stopped_hz.max() < 30


def test_time_mask_matches_scipy_tukey_window():
    x = normal(200, 2, 60) + 3
    y = apply(augment.time_mask, x, max_seconds=0.8, sfreq=50.0)
    mean = x.mean(2, keepdims=True)
    intervals = [(start, span) for span in range(1, 41) for start in range(60 - span)]
    masks = np.array(
        [np.pad(signal.windows.tukey(n + 1, 0.2), (start, 59 - start - n)) for start, n in intervals]
    )
    errors = np.array([abs(x + mask * (mean - x) - y).max((1, 2)) for mask in masks])
    assert errors.min(0).max() < 1e-4
    starts, spans = np.array(intervals)[errors.argmin(0)].T
    assert spans.max() == 40
    assert spans.mean() == pytest.approx(20.5, abs=2.5)
    assert (starts[spans > 1].min(), (starts + spans).max()) == (0, 59)


@pytest.mark.parametrize(
    ("function", "change"),
    [(augment.sign_flip, np.negative), (augment.time_reversal, lambda x: x[..., ::-1])],
)
def test_sign_flip_and_time_reversal_change_entire_trials(function, change):
    x = normal(500, 3, 7)
    y = apply(function, x, probability=0.3)
    flipped = (y == change(x)).all((1, 2))
    assert 0.24 < flipped.mean() < 0.36
    assert (y[~flipped] == x[~flipped]).all()


def test_each_trial_is_mixed_by_one_of_the_matrices():
    x = normal(60, 4, 5)
    matrices = normal(3, 4, 4)
    y = apply(augment.mix_channels, x, matrices=matrices)
    matches = np.isclose(y, matrices[:, None] @ x, atol=1e-5).all((2, 3))
    assert (matches.sum(0) == 1).all()
    assert matches.any(1).all()


def mne_splines(known, wanted):
    """Return MNE's (wanted, known) interpolation matrix between two sets of (electrode, 3) positions."""
    names = list(map(str, range(len(known) + len(wanted))))
    positions = dict(zip(names, np.vstack([known, wanted]), strict=True))
    info = mne.create_info(names, 1.0, "eeg")
    info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"), verbose="error")
    info["bads"] = names[len(known) :]
    identity = mne.EvokedArray(np.eye(len(names), len(known)), info, verbose="error")
    return identity.interpolate_bads(origin=(0, 0, 0), verbose="error").data[len(known) :]


def test_rotation_matches_mne_spherical_splines():
    positions = electrodes.positions(electrodes.CHANNELS_2A) - (0, 0, 0.04)
    cos = np.cos(np.radians(12))
    sin = np.sin(np.radians(12))
    moved = positions @ np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]).T
    rotated, unrotated = rotation_matrices(positions, np.array([[0, 0, 12.0], [0, 0, 0]]))
    change = mne_splines(positions, moved) - mne_splines(positions, positions)
    np.testing.assert_allclose(rotated - np.eye(22), change, atol=1e-7)
    np.testing.assert_allclose(unrotated, np.eye(22), atol=1e-9)
    # A dipole at the centre gives a potential that is known everywhere.
    before, after = (p[:, 1] / np.linalg.norm(p, axis=1) for p in (positions, moved))
    assert abs(rotated @ before - after).max() < 0.1 * abs(before - after).max()
