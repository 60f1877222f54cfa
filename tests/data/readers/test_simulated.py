"""The simulated data have the physics and the class effects that they claim."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special

from jeeg import load
from jeeg.data.readers import simulated


@pytest.fixture(scope="module")
def imagery():
    return load("simulated", size=(2, 1, 160))


def test_lead_field_matches_the_legendre_series_of_a_radial_dipole():
    angles = np.linspace(0, np.pi, 7)
    radius = 0.6
    n = np.arange(1, 80)[:, None]
    electrodes = np.c_[np.sin(angles), 0 * angles, np.cos(angles)]
    terms = (2 * n + 1) * radius ** (n - 1) * special.eval_legendre(n, np.cos(angles))
    series = terms.sum(axis=0) / (4 * np.pi)
    field = simulated.lead_field(electrodes, np.array([[0, 0, radius]]), np.array([[0, 0, 1.0]]))
    assert_allclose(field[:, 0], series, atol=1e-9)


@pytest.mark.parametrize("band", [simulated.MU, simulated.BETA])
@pytest.mark.parametrize("name", ["left_hand", "right_hand", "feet"])
def test_imagery_weakens_rhythms_most_near_the_source_of_its_class(imagery, name, band):
    freqs, power = signal.welch(imagery.X[..., 250:], 250, nperseg=250)
    power = np.log(power[..., (freqs >= band[0]) & (freqs <= band[1])].mean(axis=-1))
    change = power[imagery.labels == name].mean(axis=0) - power[imagery.labels != name].mean(axis=0)
    [source] = simulated.SOURCES[name]
    column = source[-1]  # 3, z or 4
    assert imagery.ch_names[change.argmin()].endswith(column)


def test_background_spectrum_is_one_over_f(imagery):
    freqs, power = signal.welch(imagery.X[:20], 250, nperseg=250)
    above_rhythms = (freqs >= 35) & (freqs <= 100)
    slope, _ = np.polyfit(np.log(freqs[above_rhythms]), np.log(power.mean(axis=(0, 1))[above_rhythms]), deg=1)
    assert slope == pytest.approx(-1, abs=0.1)


def test_targets_have_a_p300():
    trials = load("simulated:p300")
    difference = trials.X[trials.y == 1].mean(axis=0) - trials.X[trials.y == 0].mean(axis=0)
    at_source = np.convolve(
        difference[trials.ch_names.index(simulated.P300_SOURCE)], np.ones(15) / 15, "same"
    )
    assert at_source.argmax() / trials.sfreq == pytest.approx(simulated.P300_LATENCY, abs=0.08)
    assert trials.y.mean() == pytest.approx(1 / 6)


@pytest.mark.parametrize("name", simulated.PARADIGMS)
def test_simulated_data_is_marked_and_repeatable(name):
    first, second = (load(name, size=(2, 2, 11), cache=False) for _ in range(2))
    assert first.simulated
    assert first.name == name
    assert len(first) == 44
    assert first.fingerprint() == second.fingerprint()
    assert len(np.unique(first.X[:, 0, 0])) == 44
