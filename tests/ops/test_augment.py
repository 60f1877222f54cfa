import jax
import numpy as np
import pytest
from gradients import normal

from jeeg.ops import augment
from jeeg.ops.random import make_key


def apply(function, *arrays, seed=1, **fixed):
    words = np.array([seed, 77], np.uint32)
    return jax.device_get(jax.jit(lambda words, *a: function(make_key(words), *a, **fixed))(words, *arrays))


@pytest.mark.parametrize("samples", [64, 65])
def test_identical_trials_get_different_surrogates_with_the_same_spectra(samples):
    x = np.repeat(normal(1, 3, samples) + 1, 2, axis=0)
    y = apply(augment.ft_surrogate, x, probability=1.0)
    assert abs(y[0] - y[1]).mean() > 0.5
    before, after = np.fft.rfft(x), np.fft.rfft(y)
    np.testing.assert_allclose(abs(after), abs(before), atol=1e-3)
    # One phase draw for all channels keeps their cross-spectra.
    np.testing.assert_allclose(
        after[:, 0] * after[:, 1].conj(), before[:, 0] * before[:, 1].conj(), atol=1e-2
    )


def test_each_channel_is_chosen_for_a_surrogate_by_itself():
    x = normal(200, 4, 16)
    changed = (apply(augment.ft_surrogate, x, probability=0.5) != x).any(2)
    assert 0.44 < changed.mean() < 0.56
    assert set(changed.sum(1)) == {0, 1, 2, 3, 4}


def test_recombination_keeps_class_and_place_and_leaves_no_zero_tail():
    labels, time = np.arange(12) % 3, np.arange(1, 30)
    x = (100 * np.arange(12)[:, None, None] + time + np.zeros((2, 1))).astype(np.float32)
    y = apply(augment.recombine, x, labels, segments=8, probability=1.0)
    donors = (y // 100).astype(int)
    assert (y % 100 == time).all()
    assert (labels[donors] == labels[:, None, None]).all()
    assert (donors[:, 0] == donors[:, 1]).all()
    assert np.mean([len(set(trial)) for trial in donors[:, 0]]) > 3


def test_noise_has_the_deviation_asked_for_and_is_fresh_for_each_key():
    first, second = (
        apply(augment.add_noise, np.ones((50, 4, 50), "f"), seed=s, deviation=0.3) for s in (1, 2)
    )
    assert (first.mean(), first.std()) == pytest.approx((1, 0.3), abs=0.01)
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.04


def test_a_shift_is_a_window_of_the_mirrored_trial():
    x = normal(60, 2, 12)
    y, padded = apply(augment.time_shift, x, most=2), np.pad(x, [(0, 0), (0, 0), (2, 2)], "reflect")
    matches = np.array([(y == padded[..., start : start + 12]).all((1, 2)) for start in range(5)])
    assert (matches.sum(0) == 1).all()
    assert matches.any(1).all()


def test_whole_channels_are_dropped():
    x = normal(100, 10, 5)
    y = apply(augment.drop_channels, x, probability=0.2)
    dropped = (y == 0).all(2)
    assert 0.16 < dropped.mean() < 0.24
    assert (y[~dropped] == x[~dropped]).all()


def test_mixup_blends_signals_and_targets_alike():
    x = normal(40, 2, 5)
    y, targets = apply(augment.mixup, x, np.eye(40, dtype=np.float32), alpha=2.0)
    np.testing.assert_allclose(y, np.einsum("ij,jct->ict", targets, x), atol=1e-5)
    np.testing.assert_allclose(targets.sum(1), 1, atol=1e-6)
    assert 0.15 < targets.diagonal().std() < 0.3  # Beta(2, 2) has 0.22


def test_downsampling_takes_maxima_means_or_a_phase():
    x = normal(40, 2, 9)
    pairs = x[..., :8].reshape(40, 2, 4, 2)
    ways = [pairs.max(3), pairs.mean(3), pairs[..., 0], pairs[..., 1]]
    y, noisy = (apply(augment.random_downsample, x, factor=2, deviation=d) for d in (0.0, 0.5))
    matches = np.array([np.isclose(y, way).all((1, 2)) for way in ways])
    assert matches.any(0).all() and matches.any(1).all()
    assert ((noisy == y).all((1, 2)) == matches[0]).all()
    np.testing.assert_array_equal(augment.downsample(x, 2), ways[0])
