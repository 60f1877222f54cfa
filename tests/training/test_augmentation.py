"""The augmentations in hertz, seconds and degrees, from their keys to the training step."""

import jax
import numpy as np
import pytest
import toy

import jeeg
from jeeg.data import electrodes
from jeeg.errors import ConfigError
from jeeg.learners.factory import resolve
from jeeg.ops.random import make_key
from jeeg.training.augmentation import Transforms

NAMES = electrodes.CHANNELS_2A
KEY, ONES = make_key(np.array([1, 2], np.uint32)), np.ones((len(NAMES), 1), np.float32)
ALL = {"rotation": 10, "frequency_shift": 1, "band_stop": 8, "time_mask": 0.2}
ALL |= {"time_reversal": 0.5, "sign_flip": 0.5}


def trials(names=NAMES):
    X, y = np.random.default_rng(0).standard_normal((60, len(names), 100)), np.arange(60) % 2
    X[y == 1, 0] *= 3
    return jeeg.Trials(X, y, 100, ch_names=names)


def bound(data=None, **keys):
    keys = {key if "__" in key else f"augment__{key}": value for key, value in keys.items()}
    return Transforms.of(resolve(toy.config(**keys)), trials() if data is None else data)


def test_they_are_off_by_default_whatever_the_trials():
    x = trials().X
    assert bound(noise=0.1) == bound(toy.trials()) == Transforms()
    assert Transforms()(KEY, x, ONES) is x


@pytest.mark.parametrize("key", ALL)
def test_each_key_changes_a_batch(key):
    x = trials().X
    assert abs(jax.jit(bound(**{key: ALL[key]}))(KEY, x, ONES) - x).max() > 0.3


@pytest.mark.parametrize(
    ("keys", "band"),
    [
        ({}, (0, 50)),
        ({"data__band": "8,0"}, (8, 50)),
        ({"data__band": "4,40", "band_stop_range": "20,70"}, (20, 50)),
    ],
)
def test_the_stopped_band_lies_where_there_is_signal(keys, band):
    assert bound(band_stop=2, **keys).band == band


def test_the_cap_turns_in_volts_and_by_no_more_than_the_degrees_given():
    places = electrodes.positions(NAMES) - (0, 0, 0.04)
    unit = places / np.linalg.norm(places, axis=1, keepdims=True)
    gain = np.linspace(0.1, 3, len(NAMES), dtype=np.float32)[:, None]
    # Three samples, each the field of a dipole along one axis: together, each electrode's place.
    x = np.tile(gain * unit, (300, 1, 1)).astype(np.float32)
    for axes, (a, b) in {"z": (0, 1), "x": (1, 2), "y": (2, 0)}.items():
        turned = bound(rotation=10, rotation_axes=axes)(KEY, x, gain) / gain
        plane = (turned[..., a] + 1j * turned[..., b]) @ (unit[:, a] - 1j * unit[:, b])
        degrees = np.angle(plane, deg=True)
        assert (degrees.min(), degrees.max()) == pytest.approx((-10, 10), abs=0.6)


def test_a_flip_keeps_the_range_of_minmax_scaling():
    x = np.random.default_rng(0).random((4, len(NAMES), 5), np.float32)
    np.testing.assert_allclose(bound(sign_flip=1, data__scale="minmax")(KEY, x, ONES), 1 - x, atol=1e-6)


@pytest.mark.parametrize(
    ("keys", "names", "message"),
    [
        ({"rotation": 5}, (*NAMES, "Fpz-Cz"), "augment.rotation needs .* none is known for Fpz-Cz.*ch_names"),
        ({"rotation": 5}, ("C3", "Cz", "C4"), "at least 4 electrodes, and these trials have 3"),
        ({"rotation": 100}, NAMES, "from 0 to 90 degrees"),
        ({"rotation_axes": "w"}, NAMES, "augment.rotation_axes"),
        ({"time_mask": 100}, NAMES, "augment.time_mask must be below a trial's 1 s"),
        ({"frequency_shift": 50}, NAMES, "below half the sampling rate, 50 Hz"),
        ({"band_stop": 6, "data__band": "8,13"}, NAMES, "narrower than .* from 8 Hz, and below 13 Hz"),
        ({"band_stop_range": "30,8"}, NAMES, "augment.band_stop_range"),
        ({"band_stop": -1}, NAMES, "at least 0"),
        ({"sign_flip": 2}, NAMES, "a probability"),
    ],
)
def test_a_key_that_cannot_apply_is_named(keys, names, message):
    with pytest.raises(ConfigError, match=message):
        bound(trials(names), **keys)


def test_a_network_learns_through_all_and_the_other_draws_stay():
    def history(**keys):
        keys = {f"augment__{k}": v for k, v in {"recombine": 0.5, "channel_dropout": 0.1, **keys}.items()}
        return toy.outcomes(trials(), seeds=[0], train__epochs=8, **keys).popitem()[1].history

    plain, changed = history(), history(**ALL)
    assert changed[-1, 3] > 0.85 and abs(changed[:, 0] - plain[:, 0]).max() > 1e-3
    # The toy network sees power alone, so flips could only matter by moving the other draws.
    np.testing.assert_allclose(history(sign_flip=0.5, time_reversal=0.5), plain, atol=1e-3)
