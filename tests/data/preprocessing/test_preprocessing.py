import mne
import numpy as np
import pandas as pd
import pytest
from data import made
from numpy.testing import assert_allclose
from scipy.linalg import fractional_matrix_power

from jeeg import Trials, load
from jeeg.data.preprocessing.rejection import keep_for_training
from jeeg.data.settings import DataSettings
from jeeg.errors import ConfigError, DataError

SIGNALS = made.noise(3, 1200)
ONSETS = [200, 500, 800]
X = made.noise(12, 3, 50)
TRIALS = Trials(X, [0, 0, 1] * 4, 50, ch_names=made.CH_NAMES, subject=np.repeat([1, 2], 6))


def cut_by_mne(raw):
    return made.cut_trials(raw.get_data() * 1e6, ONSETS, 100)


@pytest.mark.parametrize("method", ["iir", "fir"])
@pytest.mark.parametrize("band", [(4, 30), (4, 0), (0, 30)])
def test_band_pass_matches_mne_on_the_continuous_signal(method, band):
    expected = made.make_raw().filter(band[0] or None, band[1] or None, method=method, verbose="error")
    assert_allclose(
        load(made.make_raw(), window=(0, 1), band=band, filter=method).X, cut_by_mne(expected), atol=1e-3
    )


def test_the_notch_removes_the_mains_and_nothing_else():
    time = np.arange(3000) / 250
    alpha, mains = (10 * np.sin(2 * np.pi * hz * time) * np.ones((3, 1)) for hz in (10, 50))
    trials = load(made.make_raw(alpha + mains, sfreq=250), window=(0, 1), notch=50)
    assert_allclose(trials.X, made.cut_trials(alpha, [500, 1250, 2000], 250), atol=0.05)


@pytest.mark.parametrize("continuous", [True, False])
def test_resampling_keeps_every_trial_its_timing_and_its_offset(continuous):
    def wave(seconds):
        return 5000 + 10 * np.sin(2 * np.pi * 3 * seconds) * np.ones((3, 1))

    starts = [0, 2.5, 8]
    source = made.make_raw(wave(np.arange(3000) / 250), [(start, "a") for start in starts], sfreq=250)
    trials = load(source if continuous else load(source, window=(0, 4)), window=(0, 4), resample=128)
    assert (trials.X.shape, trials.sfreq) == ((3, 3, 512), 128)
    expected = [wave(start + np.arange(512) / 128) for start in starts]
    assert_allclose(trials.X[..., 10:-10], np.array(expected)[..., 10:-10], atol=0.05)


@pytest.mark.parametrize("reference", ["average", ["Cz"], ["C3", "C4"]])
def test_re_referencing_matches_mne(reference):
    expected = made.make_raw().set_eeg_reference(reference, verbose="error")
    assert_allclose(
        load(made.make_raw(), window=(0, 1), reference=reference).X, cut_by_mne(expected), atol=1e-4
    )


def test_a_reference_and_a_baseline_may_lie_outside_what_is_kept():
    trials = load(made.make_raw(), window=(0, 1), channels="c4,C3", reference="Cz", baseline=(-0.2, 0))
    signals = SIGNALS[[2, 0]] - SIGNALS[1]
    before = made.cut_trials(signals, np.subtract(ONSETS, 20), 20).mean(axis=-1, keepdims=True)
    assert_allclose(trials.X, made.cut_trials(signals, ONSETS, 100) - before, atol=1e-4)
    assert trials.ch_names == ("C4", "C3")


def test_baseline_trim_rolling_mean_and_pooling():
    assert_allclose(
        load(TRIALS, baseline=(0, 0.2)).X, X - X[..., :10].mean(axis=-1, keepdims=True), atol=1e-4
    )
    rolled = pd.DataFrame(X.reshape(-1, 50).T).rolling(5, min_periods=1).mean().to_numpy().T.reshape(X.shape)
    assert_allclose(load(TRIALS, smooth=5).X, rolled, atol=1e-4)
    pooled = load(TRIALS, trim=21, pool=2)
    assert_allclose(pooled.X, np.maximum(X[..., 0:20:2], X[..., 1:20:2]), rtol=1e-6)
    assert pooled.sfreq == 25
    assert_allclose(load(TRIALS, pool=2, pooling="mean").X, (X[..., ::2] + X[..., 1::2]) / 2, atol=1e-4)


def test_alignment_whitens_each_subject_and_is_marked():
    aligned = load(TRIALS, align=True)
    assert (aligned.aligned, load(TRIALS).aligned) == (True, False)
    for rows in (slice(0, 6), slice(6, 12)):
        covariance = np.mean([trial @ trial.T / 50 for trial in X[rows]], axis=0)
        assert_allclose(aligned.X[rows], fractional_matrix_power(covariance, -0.5) @ X[rows], atol=1e-4)
    assert np.abs(load(TRIALS, align=True, reference="average").X).max() < 10


@pytest.mark.parametrize("filler", [np.nan, -3276.8])
def test_a_gap_between_runs_is_reported_and_kept_out_of_the_filter(filler):
    damaged = SIGNALS.copy()
    damaged[:, 380:480] = filler
    keys = {"window": (0, 1), "band": (4, 30)}
    trials = load(made.make_raw(damaged, [(2, "a"), (4, "a"), (5, "b"), (8, "a")]), **keys)
    assert_allclose(trials.X, load(made.make_raw(), **keys).X, atol=2)
    assert made.has_note(trials, "Gaps", ": 1.")
    assert made.has_note(trials, "dropped because of a gap: 1.")


def test_clipping_is_reported_and_interpolated():
    damaged = SIGNALS.copy()
    damaged[1, 520:523] = 3276.7
    trials = load(made.make_raw(damaged), window=(0, 1))
    assert np.abs(trials.X).max() < 50
    assert made.has_note(trials, "clipped: 1.")
    assert load(made.make_raw(damaged), window=(0, 1), artifacts="drop").labels.tolist() == ["T1", "T1"]


def test_nan_in_epochs_is_interpolated_or_dropped():
    damaged = X.copy()
    damaged[0, 0, 5], damaged[1, 2], damaged[:, 1] = np.inf, np.nan, np.nan
    trials = load(TRIALS.replace(X=damaged))
    assert (len(trials), trials.ch_names) == (11, ("C3", "C4"))
    assert trials.X[0, 0, 5] == pytest.approx(X[0, 0, [4, 6]].mean())
    assert_allclose(trials.X[1:], X[2:, ::2], rtol=1e-6)


def test_balancing_draws_as_many_of_each_class():
    assert np.bincount(load(TRIALS, balance=True).y).tolist() == [4, 4]
    assert np.bincount(load(TRIALS, per_class=5).y).tolist() == [5, 4]


@pytest.mark.parametrize("keys", [{"reject": 200}, {"outliers": "training"}])
def test_rejection_drops_the_spike_and_reads_only_the_trials_it_is_given(keys):
    spiked = np.clip(X, -5, 5)
    spiked[2, :, 7], spiked[8:] = 500, np.nan
    kept = keep_for_training(TRIALS.replace(X=spiked), np.arange(8), DataSettings(**keys))
    assert kept.tolist() == [0, 1, 3, 4, 5, 6, 7]


def test_rejecting_a_whole_class_raises():
    with pytest.raises(DataError, match=r"class 0, 1\. Raise data\.reject"):
        keep_for_training(TRIALS, np.arange(8), DataSettings(reject=1))


def test_the_papers_outlier_rule_spares_the_rest_class_and_is_marked():
    spiked = np.clip(X, -5, 5)
    spiked[[0, 1], :, 7] = 500
    trials = load(Trials(spiked, [-1, 4] * 6, 50), outliers="paper")
    assert_allclose(trials.X, np.delete(spiked, 1, axis=0), rtol=1e-6)
    assert made.has_note(trials, "give the label away")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"band": (4, 25)}, "below 25 Hz"),
        ({"notch": 50}, "below 25 Hz"),
        ({"window": (0, 2)}, "cover 0 to 1 s"),
        ({"window": (0, 0.001)}, "shorter than one sample"),
        ({"trim": 51}, "gives 50 samples"),
        ({"pool": 51}, "more than the 50"),
        ({"channels": "C3,Czz"}, "Did you mean 'Cz'"),
        ({"subjects": "1,3"}, "names 3, but the subjects .* are 1, 2"),
        ({"resample": 1e12}, "data.max_gb"),
    ],
)
def test_settings_that_do_not_fit_the_data_raise(keys, message):
    with pytest.raises(DataError, match=message):
        load(TRIALS, **keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"band": (40, 4)},
        {"window": (1, 1)},
        {"pool": 0},
        {"channels": "C3,C3"},
        {"pattern": "S*"},
        {"variables": "Z=a"},
        {"bnad": 1},
    ],
)
def test_invalid_settings_raise(keys):
    with pytest.raises(ConfigError, match=f"data.{next(iter(keys))}"):
        load(TRIALS, **keys)


def test_channel_interpolation_matches_mne():
    full = made.make_raw(names=made.MOTOR)
    montage = "colin27_1005" if "colin27_1005" in mne.channels.get_builtin_montages() else "standard_1005"
    expected = full.copy().set_montage(montage)
    expected.info["bads"] = ["Cz"]
    expected.interpolate_bads(origin=(0, 0, 0.04), verbose="error")
    partial = full.copy().drop_channels(["Cz"])
    merged = load([full, partial], window=(0, 1), merge="interpolate")
    assert_allclose(merged.X[3:], cut_by_mne(expected), atol=1e-3)
    chosen = load(partial, window=(0, 1), merge="interpolate", channels="Cz,C3")
    assert_allclose(chosen.X, merged.X[3:, [4, 3]], atol=1e-4)
