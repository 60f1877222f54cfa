import numpy as np
import pytest

import jeeg
from jeeg.explain.separability import SLOW_WAVES, measure_separability

N_TRIALS = 120
CH_NAMES = ["Cz", "F7"]


def noise():
    return np.random.default_rng(0).normal(size=(N_TRIALS, len(CH_NAMES), 64))


@pytest.mark.parametrize(
    "labels", [{"y": np.arange(N_TRIALS) // 60}, {"y": None, "target": np.arange(N_TRIALS) / 7}]
)
def test_a_late_shift_near_the_eyes_is_found_for_classes_and_for_a_regression_target(labels):
    x = noise()
    x[60:, CH_NAMES.index("F7"), 32:] += 3
    trials = jeeg.Trials(X=x, sfreq=64, ch_names=CH_NAMES, **labels)
    separability = measure_separability(trials, np.arange(N_TRIALS))

    best = separability.best_feature
    assert separability.features[best] == SLOW_WAVES
    assert separability.best_times(best) == (0.5, 1.0)
    assert separability.best_channels(best) == ["F7"]
    assert separability.suggests_eye_movement


def test_noise_stays_below_the_threshold():
    trials = jeeg.Trials(X=noise(), y=np.arange(N_TRIALS) % 2, sfreq=64, ch_names=CH_NAMES)
    separability = measure_separability(trials, np.arange(N_TRIALS))
    assert separability.peaks.max() < separability.threshold
    assert not separability.suggests_eye_movement
