"""The lists of `data.*` keys that are derived from each key's roles."""

import dataclasses

import numpy as np
import pytest
from data import made

from jeeg import Trials
from jeeg.data import cache
from jeeg.data.dataset import Preparation, preprocess
from jeeg.data.settings import DataSettings, KeyRole, data_keys

# For each preprocessing key, a value and the other keys that it needs to have an effect.
EXAMPLES = {
    "window": ((0, 0.5), {}),
    "reference": (("Cz",), {}),
    "notch": ((10,), {}),
    "band": ((4, 20), {}),
    "filter": ("causal", {"band": (4, 20)}),
    "resample": (25, {}),
    "baseline": ((0, 0.2), {}),
    "trim": (20, {}),
    "smooth": (3, {}),
    "pool": (2, {}),
    "pooling": ("mean", {"pool": 2}),
    "whiten": ("channels", {}),
    "align": (True, {}),
    "align_by": ("quartiles", {"align": True}),
}


@pytest.mark.parametrize("key", data_keys(KeyRole.PREPROCESSING))
def test_every_preprocessing_key_has_a_step(key):
    value, needed = EXAMPLES[key]
    trials = Trials(made.noise(6, 3, 50), None, 50, ch_names=made.CH_NAMES)
    without_key = preprocess(trials, DataSettings(**needed))
    with_key = preprocess(trials, DataSettings(**needed, **{key: value}))
    assert not np.array_equal(with_key.X, without_key.X)


def test_preparation_has_the_per_learner_keys_with_their_defaults():
    assert dataclasses.asdict(Preparation()) == DataSettings().values(KeyRole.PER_LEARNER)


def test_keys_outside_the_identity_of_a_work_folder():
    assert data_keys(KeyRole.NOT_IN_IDENTITY, "data.") == ("data.source", "data.cache", "data.max_gb")


def test_the_cache_key_ignores_what_is_learnt_later_but_not_preprocessing():
    plain = cache.key([], DataSettings())
    assert cache.key([], DataSettings(source="a.edf", scale="none", reject=100, cache=False)) == plain
    assert cache.key([], DataSettings(band=(4, 20))) != plain


def test_a_prediction_drops_no_trials_and_keeps_the_preprocessing():
    training = DataSettings(
        band=(4, 20), artifacts="drop", balance=True, per_class=3, reject=100, outliers="paper"
    )
    assert training.for_prediction() == DataSettings(band=(4, 20))
