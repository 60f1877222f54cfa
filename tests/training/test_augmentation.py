"""The augmentations that depend on the recording, from their config keys to the training step."""

import jax
import numpy as np
import pytest
import toy

import jeeg
from jeeg.data import electrodes
from jeeg.errors import ConfigError
from jeeg.learners.factory import resolve
from jeeg.ops.random import make_key
from jeeg.targets import from_output_count
from jeeg.training.augmentation import Augmenter

CHANNELS = electrodes.CHANNELS_2A
KEY = make_key(np.array([1, 2], np.uint32))
UNIT_GAIN = np.ones((len(CHANNELS), 1), np.float32)
ALL_KEYS = {"rotation": 10, "frequency_shift": 1, "band_stop": 8, "time_mask": 0.2}
ALL_KEYS |= {"time_reversal": 0.5, "sign_flip": 0.5}


def trials(names=CHANNELS):
    X = np.random.default_rng(0).standard_normal((60, len(names), 100))
    y = np.arange(60) % 2
    X[y == 1, 0] *= 3
    return jeeg.Trials(X, y, 100, ch_names=names)


def make_augmenter(data=None, **keys):
    """Build the augmenter. A key without a section belongs to `augment`."""
    keys = {key if "__" in key else f"augment__{key}": value for key, value in keys.items()}
    return Augmenter.from_config(resolve(toy.config(**keys)), trials() if data is None else data)


def make_transforms(data=None, **keys):
    """Return the augmentations as a function of a key, the signals and their gain."""
    augmenter = make_augmenter(data, **keys)
    return lambda key, x, gain: augmenter(key, x, np.zeros(len(x), int), from_output_count(2), gain)[0]


def test_transforms_are_off_by_default_for_any_trials():
    x = trials().X
    assert make_augmenter() == make_augmenter(toy.trials()) == Augmenter()
    assert make_augmenter(noise=0.1) == make_augmenter(toy.trials(), noise=0.1)
    assert make_transforms()(KEY, x, UNIT_GAIN) is x


def test_recombining_keeps_to_a_subject_if_subjects_are_given():
    subject, y = np.indices((3, 2, 4))[:2].reshape(2, -1)
    x = np.broadcast_to(
        np.arange(24, dtype="f")[:, None, None], (24, 1, 8)
    )  # each trial holds its own number
    augmenter = make_augmenter(recombine=1)
    for given in (None, subject):
        donors = np.asarray(augmenter(KEY, x, y, from_output_count(2), UNIT_GAIN, given)[0][:, 0], int)
        assert (y[donors] == y[:, None]).all() and (donors != np.arange(24)[:, None]).any()
        assert (subject[donors] == subject[:, None]).all() == (given is not None)


@pytest.mark.parametrize("key", ALL_KEYS)
def test_each_key_changes_a_batch(key):
    x = trials().X
    assert abs(jax.jit(make_transforms(**{key: ALL_KEYS[key]}))(KEY, x, UNIT_GAIN) - x).max() > 0.3


@pytest.mark.parametrize(
    ("keys", "band"),
    [
        ({}, (0, 50)),
        ({"data__band": "8,0"}, (8, 50)),
        ({"data__band": "4,40", "band_stop_range": "20,70"}, (20, 50)),
    ],
)
def test_band_stop_range_follows_the_data_band_and_the_nyquist_frequency(keys, band):
    assert make_augmenter(band_stop=2, **keys).recording.band == band


def test_rotation_undoes_the_scaling_and_stays_within_the_given_degrees():
    positions = electrodes.positions(CHANNELS) - (0, 0, 0.04)
    on_sphere = positions / np.linalg.norm(positions, axis=1, keepdims=True)
    gain = np.linspace(0.1, 3, len(CHANNELS), dtype=np.float32)[:, None]
    # Three samples, each the field of a dipole along one axis: together they are each electrode's position.
    x = np.tile(gain * on_sphere, (300, 1, 1)).astype(np.float32)
    for axes, (a, b) in {"z": (0, 1), "x": (1, 2), "y": (2, 0)}.items():
        rotated = make_transforms(rotation=10, rotation_axes=axes)(KEY, x, gain) / gain
        plane = (rotated[..., a] + 1j * rotated[..., b]) @ (on_sphere[:, a] - 1j * on_sphere[:, b])
        degrees = np.angle(plane, deg=True)
        assert (degrees.min(), degrees.max()) == pytest.approx((-10, 10), abs=0.6)


def test_sign_flip_keeps_the_range_of_minmax_scaling():
    x = np.random.default_rng(0).random((4, len(CHANNELS), 5), np.float32)
    np.testing.assert_allclose(
        make_transforms(sign_flip=1, data__scale="minmax")(KEY, x, UNIT_GAIN), 1 - x, atol=1e-6
    )


@pytest.mark.parametrize(
    ("keys", "names", "message"),
    [
        (
            {"rotation": 5},
            (*CHANNELS, "Fpz-Cz"),
            "augment.rotation needs .* none is known for Fpz-Cz.*ch_names",
        ),
        ({"rotation": 5}, ("C3", "Cz", "C4"), "at least 4 electrodes, and these trials have 3"),
        ({"rotation": 100}, CHANNELS, "from 0 to 90 degrees"),
        ({"rotation_axes": "w"}, CHANNELS, "augment.rotation_axes"),
        ({"time_mask": 100}, CHANNELS, "augment.time_mask must be below a trial's 1 s"),
        ({"frequency_shift": 50}, CHANNELS, "below half the sampling rate, 50 Hz"),
        ({"band_stop": 6, "data__band": "8,13"}, CHANNELS, "narrower than .* from 8 Hz, and below 13 Hz"),
        ({"band_stop_range": "30,8"}, CHANNELS, "augment.band_stop_range"),
        ({"band_stop": -1}, CHANNELS, "at least 0"),
        ({"sign_flip": 2}, CHANNELS, "a probability"),
    ],
)
def test_an_invalid_key_raises_an_error_that_names_it(keys, names, message):
    with pytest.raises(ConfigError, match=message):
        make_transforms(trials(names), **keys)


def test_a_network_learns_with_all_transforms_and_the_other_random_draws_do_not_change():
    def history(**keys):
        keys = {f"augment__{k}": v for k, v in {"recombine": 0.5, "channel_dropout": 0.1, **keys}.items()}
        return toy.outcomes(trials(), seeds=[0], train__epochs=8, **keys).popitem()[1].history

    without = history()
    with_all = history(**ALL_KEYS)
    assert with_all[-1, 3] > 0.85
    assert abs(with_all[:, 0] - without[:, 0]).max() > 1e-3
    # The toy network sees only power, so flips could only matter by changing the other random draws.
    np.testing.assert_allclose(history(sign_flip=0.5, time_reversal=0.5), without, atol=1e-3)
