"""EOG regression and the interpolation of bad channels, against MNE and with planted artifacts."""

import dataclasses
import logging

import mne
import numpy as np
import pytest
import toy
from numpy.testing import assert_allclose, assert_array_equal

import jeeg
from jeeg import splits
from jeeg.data import electrodes
from jeeg.data.cleaning import CleanedData, Cleaning
from jeeg.data.dataset import Dataset, Preparation, preprocess
from jeeg.data.settings import DataSettings
from jeeg.errors import JeegError
from jeeg.learners.base import Context, Fit
from jeeg.learners.factory import make_learner, resolve
from jeeg.learners.fitted_run import trial_hashes
from jeeg.learners.pipeline import PipelineLearner

EEG = ("Fp1", "Fp2", "F3", "F4", "C3", "Cz", "C4", "P3", "P4", "Oz")
SFREQ = 64
BOTH = {"eog_regression": True, "interpolate_bads": ("auto",)}


def planted(n_trials=60):
    """Return trials of three subjects, in which only class 1 blinks, and their EEG without the blinks."""
    rng = np.random.default_rng(0)
    positions = electrodes.positions(EEG)
    mixing = np.exp(-np.linalg.norm(positions[:, None] - positions, axis=2) / 0.1)
    brain = 5 * mixing @ rng.normal(size=(n_trials, len(EEG), SFREQ))
    y = np.arange(n_trials) % 2
    eye = 200 * y[:, None, None] * np.hanning(SFREQ) + rng.normal(size=(n_trials, 1, SFREQ))
    X = np.concatenate([brain + np.linspace(0.6, 0.05, len(EEG))[:, None] * eye, eye], axis=1)
    subject = 3 * np.arange(n_trials) // n_trials
    return jeeg.Trials(X, y, SFREQ, ch_names=[*EEG, "VEOG"], subject=subject), brain


def as_epochs(trials, bads=(), eye_name="VEOG"):
    info = mne.create_info([*EEG, eye_name], SFREQ, ["eeg"] * len(EEG) + ["eog"])
    info.set_montage(electrodes.mne_info(EEG).get_montage())
    info["bads"] = list(bads)
    events = np.c_[SFREQ * np.arange(len(trials)), np.zeros(len(trials), int), trials.y + 1]
    return mne.EpochsArray(1e-6 * trials.X.astype(float), info, events, verbose="error")


def interpolated(epochs):
    return epochs.copy().interpolate_bads(origin=(0, 0, 0.04), verbose="error")


def cleaned(trials, **keys):
    settings = DataSettings(**keys)
    trials = preprocess(trials, settings)
    return CleanedData(Dataset(settings, trials), Cleaning.fit(trials, settings))


def centred(x):
    return x - x.mean(axis=-1, keepdims=True)


def config_of(model="tangent_lr", **keys):
    changes = {key.replace("__", "."): value for key, value in keys.items()}
    return resolve(jeeg.config.override(jeeg.default_config(model), {"seeds": 1} | changes))


def test_it_equals_interpolation_average_reference_and_regression_in_mne():
    trials, _ = planted()
    trials.X[:, EEG.index("C3")] *= 50
    epochs = interpolated(as_epochs(trials, bads=["C3"])).set_eeg_reference(verbose="error")
    expected = mne.preprocessing.EOGRegression().fit(epochs).apply(epochs).get_data("eeg", units="uV")
    result = cleaned(trials, eog_regression=True, interpolate_bads=("c3",), reference=("average",)).trials
    assert result.ch_names == EEG
    assert_allclose(centred(result.X), centred(expected), atol=2e-3)


def test_regression_recovers_the_brain_signal_and_hides_named_channels():
    trials, brain = planted()
    assert np.std(cleaned(trials, eog_regression=True).trials.X - brain) < 0.01 * np.std(
        trials.X[:, :-1] - brain
    )
    assert cleaned(trials, eog_regression=("Fp1", "Fp2")).trials.ch_names == EEG[2:]


def test_a_new_person_s_bad_channels_are_found_in_single_trials_and_blinks_are_not():
    trials, _ = planted()
    cleaning = Cleaning.fit(trials.take(np.arange(40)), DataSettings(interpolate_bads=("auto",)))
    noise = np.random.default_rng(1).normal(size=SFREQ)
    expected = np.zeros((60, 11), bool)
    for trial, channel, signal in [(41, 4, 7.0), (42, 5, 100 * noise), (44, 8, 8 * noise)]:
        trials.X[trial, channel] = signal
        expected[trial, channel] = True
    data = CleanedData(Dataset(DataSettings(), trials), cleaning)
    assert_array_equal(data.bads, expected)
    by_mne = interpolated(as_epochs(trials.take([42]), bads=["Cz"])).get_data()[0]
    assert_allclose(data.trials.X[42], 1e6 * by_mne, atol=1e-3)
    assert_array_equal(data.trials.X[43], trials.X[43])


def test_a_member_s_band_rate_and_whitening_act_as_if_they_came_after_cleaning():
    trials, _ = planted()
    trials.X[:9, 3] = 0
    data = cleaned(trials, **BOTH)
    keys = {"band": (4.0, 12.0), "resample": 32.0, "whiten": "channels"}
    expected = preprocess(data.trials, DataSettings(**keys))
    assert_allclose(data.prepared(Preparation(**keys)).X, expected.X, atol=1e-3)
    whitened = preprocess(data.trials, DataSettings(whiten="channels"))
    assert_allclose(cleaned(trials, whiten="channels", **BOTH).trials.X, whitened.X, atol=1e-3)


def test_marked_channels_are_interpolated_in_their_own_recording_and_eye_channels_are_found_by_type():
    trials, _ = planted(6)
    marked, unmarked = as_epochs(trials, ["P3"], eye_name="IO"), as_epochs(trials, eye_name="IO")
    loaded = jeeg.load([marked, unmarked], **BOTH)
    assert loaded.ch_names == (*EEG, "EOG IO")
    assert_allclose(loaded.X[:6], 1e6 * interpolated(marked).get_data(), atol=1e-3)
    assert_allclose(loaded.X[6:], trials.X, atol=1e-3)
    assert jeeg.load(unmarked, channels="C3,C4", eog_regression="IO").ch_names == ("C3", "C4", "IO")


def test_a_stored_model_cleans_files_and_streams_as_it_did_its_test_trials(tmp_path, caplog):
    trials, _ = planted()
    trials.X[40:, EEG.index("C4")] = 0
    source = tmp_path / "blinks.npz"
    np.savez(source, X=trials.X, y=trials.y, sfreq=SFREQ, ch_names=trials.ch_names, subject=trials.subject)
    keys = {"data__source": source, "split__protocol": "cross_subject", "data__whiten": "channels"}
    config = config_of(data__eog_regression="true", data__interpolate_bads="auto", **keys)
    with caplog.at_level(logging.INFO, "jeeg"):
        results = jeeg.run(config, tmp_path / "run", report=False)
    assert (
        results.accuracy.mean()
        < 0.7
        < jeeg.run(config_of(**keys), tmp_path / "raw", report=False).accuracy.min()
    )
    assert "Also C4 in 20 of 20 test trials" in caplog.text
    assert "C4 in 20 of 40" in jeeg.load_model(tmp_path / "run", fold="0").members[0].decoder.describe()

    model = jeeg.load_model(tmp_path / "run", fold="2")
    tested = np.load(tmp_path / "run/checkpoints/s0-f2/outcome.npz")["probabilities"][0]
    assert_allclose(model.predict_proba(source)[40:], tested, atol=1e-4)
    decisions = model.stream(stride=1, unit="uV").push(np.hstack(trials.X[40:43]))
    assert_allclose([decision.probabilities for decision in decisions], tested[:3], atol=1e-4)
    with pytest.raises(JeegError, match="interpolate_bads cannot be exported"):
        model.export(tmp_path / "model")


def test_the_estimator_reads_the_eye_channels_and_the_marks_of_epochs():
    trials, _ = planted()
    keys = {"data.eog_regression": True, "data.interpolate_bads": "auto"}
    classifier = jeeg.EEGClassifier("tangent_lr", config=keys).fit(as_epochs(trials, ["F3"], "IO"))
    assert classifier.model_.members[0].decoder.cleaning.eog == ("EOG IO",)
    marked = as_epochs(trials, ["Oz"], "IO")
    assert_allclose(
        classifier.predict_proba(marked), classifier.predict_proba(interpolated(marked)), atol=1e-3
    )


def test_the_seeds_of_a_fold_are_fitted_together(monkeypatch):
    calls = []
    monkeypatch.setattr(PipelineLearner, "fit", lambda self, data, runs, context: calls.append(runs) or [])
    config = config_of(data__eog_regression=True, split__protocol="cross_subject")
    trials, _ = planted()
    runs = splits.make_runs(trials, config.split, range(2))
    list(make_learner(config).fit(Dataset(config.data, trials), runs, Context()))
    assert [[run.seed for run in group] for group in calls] == [[0, 1]] * 3


def test_pre_training_on_cleaned_trials_is_recorded_by_the_original_hashes(monkeypatch):
    def pretrain_on_first_five(self, data, runs, context):
        return [Fit(runs[0], None, None, seen_in_pretraining=trial_hashes(data.trials)[:5])]

    monkeypatch.setattr(PipelineLearner, "fit", pretrain_on_first_five)
    config = config_of(data__eog_regression=True)
    trials, _ = planted()
    runs = splits.make_runs(trials, config.split, range(1))
    (fit,) = make_learner(config).fit(Dataset(config.data, trials), runs, Context())
    assert np.flatnonzero(np.isin(trial_hashes(trials), fit.seen_in_pretraining)).tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"eog_regression": True, "align": True}, "align=false"),
        ({"interpolate_bads": ("auto",), "pool": 2}, "pooling=mean"),
        ({"eog_regression": True, "eog": True}, "eog=false"),
        ({"interpolate_bads": ("true",)}, "auto, none or channel names"),
        ({"interpolate_bads": ("Cz",), "reference": ("Cz",)}, "Choose a good one"),
        ({"interpolate_bads": ("T7",)}, "no channel T7"),
        ({"interpolate_bads": EEG[:7]}, "needs 4 good channels"),
        ({"eog_regression": ("Fp1",), "reference": ("Fp1",)}, "one is flat"),
        ({"eog_regression": EEG}, "leaves no channel"),
    ],
)
def test_wrong_combinations_are_refused(keys, message):
    with pytest.raises(JeegError, match=message):
        cleaned(planted(6)[0], **keys)


def test_missing_positions_and_eye_channels_and_an_unlabelled_source_are_refused():
    unnamed = planted(6)[0].replace(ch_names=None)
    with pytest.raises(JeegError, match="needs scalp positions"):
        cleaned(unnamed, interpolate_bads=("auto",))
    with pytest.raises(JeegError, match="no eye channel"):
        cleaned(unnamed, eog_regression=True)
    config = config_of("eegnet", train__pretrain="masked", data__eog_regression=True)
    with pytest.raises(JeegError, match="would not be cleaned"):
        make_learner(dataclasses.replace(config, data=dataclasses.replace(config.data, unlabelled="a.edf")))


def test_a_cleaned_network_starts_another_only_with_the_same_cleaning(tmp_path):
    trials, _ = planted()
    first = toy.config(data__eog_regression=True, seeds=1, train__epochs=1)
    jeeg.run(first, tmp_path / "first", trials=trials, report=False)
    keys = {"train__init_from": tmp_path / "first", "train__learning_rate": 1e-9, "seeds": 1}
    jeeg.run(toy.config(data__eog_regression=True, **keys), tmp_path / "next", trials=trials, report=False)
    before, after = (jeeg.load_model(tmp_path / name).members[0].decoder for name in ("first", "next"))
    kernels = [each.decoder.variables["params"]["Dense_0"]["kernel"] for each in (before, after)]
    assert_allclose(*kernels, atol=1e-6)
    with pytest.raises(JeegError, match=r"Set data\.eog_regression=true"):
        jeeg.run(toy.config(**keys), tmp_path / "uncleaned", trials=trials, report=False)
