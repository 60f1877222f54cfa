"""Predicting with a work folder, through `jeeg predict` and `jeeg.load_model`."""

import io
import json
import pickle
import shutil

import mne
import numpy as np
import pandas as pd
import pytest
import tiny
from numpy.testing import assert_allclose
from scipy.signal import resample_poly

import jeeg
from jeeg import files
from jeeg.main import main


@pytest.fixture
def predict(capsys):
    """Return a function that runs `jeeg predict`, and returns its table as text and its messages."""

    def call(*arguments):
        assert main(["predict", *map(str, arguments)]) == 0
        out, messages = capsys.readouterr()
        return pd.read_csv(io.StringIO(out), dtype=str, keep_default_na=False), messages

    return call


@pytest.fixture
def predict_error(capsys):
    """Return a function that runs `jeeg predict`, expects it to fail, and returns its message."""

    def call(*arguments):
        assert main(["predict", *map(str, arguments)]) == 2
        return capsys.readouterr().err

    return call


def probabilities(table):
    return tiny.probabilities(table).astype(float)


def stored_probabilities(folder, seed=None):
    """Return the (trial, class) test probabilities that training stored: of one seed, or their mean."""
    table = files.read_csv(folder / "probabilities.csv")
    if seed is not None:
        table = table[table.seed == seed]
    return table.filter(regex="^p_").groupby(table.trial).mean().to_numpy()


@pytest.fixture
def held_out(raw):
    return raw.take(raw.session == "2")


def test_the_test_trials_get_the_probabilities_stored_in_training(pooled, held_out, tmp_path, predict):
    path = tiny.save(tmp_path / "test.npz", held_out)
    table, messages = predict(pooled, path)
    assert list(table)[:6] == ["trial", "label", "p_feet", "p_left_hand", "p_right_hand", "p_tongue"]
    assert_allclose(probabilities(table), stored_probabilities(pooled), atol=1e-5)
    assert list(table.label) == [held_out.classes[k] for k in stored_probabilities(pooled).argmax(1)]
    assert probabilities(table).std(0).min() > 0.05
    assert "the mean of 2 seeds" in messages
    assert f"{np.mean(table.label == held_out.labels):.3f}" in messages
    assert not np.allclose(stored_probabilities(pooled, 0), stored_probabilities(pooled, 1), atol=1e-2)
    assert_allclose(
        probabilities(predict(pooled, path, "--seed=1")[0]), stored_probabilities(pooled, 1), atol=1e-5
    )


def test_training_trials_are_marked_and_not_scored(pooled, recording, raw, predict):
    table, messages = predict(pooled, recording)
    assert list(table.in_training == "True") == list(raw.session == "1")
    assert "Accuracy on the 32 labelled trials" in messages
    assert len(predict(pooled, recording, "--config.data.subjects=2")[0]) == 32


def test_unlabelled_input_in_volts_with_reordered_and_renamed_channels(pooled, held_out, tmp_path, predict):
    names = [f"EEG {name.upper()}-REF" for name in held_out.ch_names[::-1]]
    path = tiny.save(tmp_path / "new.npz", held_out, X=held_out.X[:, ::-1] * 1e-6, ch_names=names, y=None)
    table, messages = predict(pooled, path)
    assert_allclose(probabilities(table), stored_probabilities(pooled), atol=1e-4)
    assert set(table.true_label) == {""}
    assert "Accuracy" not in messages


def test_another_rate_is_resampled(pooled, held_out, tmp_path, predict):
    path = tiny.save(tmp_path / "fast.npz", held_out, X=resample_poly(held_out.X, 2, 1, axis=2), sfreq=500)
    assert_allclose(probabilities(predict(pooled, path)[0]), stored_probabilities(pooled), atol=0.01)


def test_a_continuous_recording_is_epoched_at_its_events(pooled, held_out):
    info = mne.create_info(list(held_out.ch_names), held_out.sfreq, "eeg")
    recording = mne.io.RawArray(np.hstack(held_out.X) * 1e-6, info, verbose="error")
    recording.set_annotations(mne.Annotations(4 * np.arange(len(held_out)), 0, "cue"))
    table = jeeg.load_model(pooled).predict_table(recording, events={"cue": "feet"})
    assert_allclose(probabilities(table), stored_probabilities(pooled), atol=0.01)


def test_a_pickled_model_takes_arrays_and_preprocessed_trials(pooled, held_out, prepared):
    model = pickle.loads(pickle.dumps(jeeg.load_model(pooled)))
    test_trials = prepared.take(prepared.session == "2")
    reversed_channels = test_trials.replace(X=test_trials.X[:, ::-1], ch_names=test_trials.ch_names[::-1])
    for trials in (test_trials, reversed_channels, model.prepare(held_out)):
        assert_allclose(model.predict_proba(trials), stored_probabilities(pooled), atol=1e-5)
    assert_allclose(
        model.predict_proba(held_out.X[:, 1:4], sfreq=250), stored_probabilities(pooled), atol=1e-5
    )
    one = model.predict(held_out.X[3], sfreq=250, ch_names=held_out.ch_names)
    assert list(one) == [model.classes[stored_probabilities(pooled)[3].argmax()]]
    with pytest.raises(jeeg.JeegError, match="give the array's rate"):
        model.predict(held_out.X)
    with pytest.raises(jeeg.JeegError, match="takes trials of 50 samples"):
        model.predict(held_out)


def test_signals_in_another_unit_get_a_warning(pooled, prepared, caplog):
    jeeg.load_model(pooled).predict(prepared.replace(X=prepared.X * 1e-6))
    assert "Check their unit" in caplog.text


def test_each_subject_gets_their_own_model(per_subject, held_out, tmp_path, predict, predict_error):
    path = tiny.save(tmp_path / "test.npz", held_out)
    table, messages = predict(per_subject, path)
    assert_allclose(probabilities(table), stored_probabilities(per_subject), atol=1e-5)
    assert list(table.fold) == list(held_out.subject)
    assert "their own model" in messages

    first, second = (probabilities(predict(per_subject, path, f"--fold={fold}")[0]) for fold in ("1", "S002"))
    assert_allclose(
        np.where((held_out.subject == "1")[:, None], first, second), probabilities(table), atol=1e-5
    )
    assert "Choose from: 1, 2" in predict_error(per_subject, path, "--fold=7")
    for subject in ("9", None):
        table, messages = predict(per_subject, tiny.save(tmp_path / "new.npz", held_out, subject=subject))
        assert_allclose(probabilities(table), (first + second) / 2, atol=1e-5)
        assert "Choose one with --fold" in messages


@pytest.mark.parametrize("source", ["{0}", "{0}/ann.npz,{0}/bo.npz"])
def test_a_subject_named_after_its_file_gets_its_own_model(raw, tmp_path, predict, source):
    (tmp_path / "data").mkdir()
    for name, subject in (("ann", "1"), ("bo", "2")):
        path = tiny.save(tmp_path / "data" / f"{name}.npz", raw.take(raw.subject == subject), subject=None)
    config = tiny.config(source.format(path.parent), "csp_lda", seeds=1, split__protocol="per_subject")
    jeeg.run(config, tmp_path / "run", report=False)
    assert_allclose(
        probabilities(predict(tmp_path / "run", path)[0])[16:],
        stored_probabilities(tmp_path / "run")[16:],
        atol=1e-5,
    )


def test_a_pipeline_predicts_each_trial_with_the_fold_that_held_it_out(recording, raw, tmp_path, predict):
    config = tiny.config(recording, "csp_lda", split__protocol="kfold", split__folds=2)
    jeeg.run(config, tmp_path / "run", report=False)
    table, _ = predict(tmp_path / "run", recording)
    assert_allclose(probabilities(table), stored_probabilities(tmp_path / "run"), atol=1e-5)
    assert set(table.in_training) == {"False"}
    table, messages = predict(tmp_path / "run", tiny.save(tmp_path / "new.npz", raw, X=raw.X[..., ::-1]))
    assert set(table.fold) == {"1+2"}
    assert "all 2 folds" in messages


def test_out_overwrites_only_earlier_predictions(pooled, recording, tmp_path, predict_error):
    arguments = ["predict", str(pooled), str(recording), f"--out={tmp_path / 'new' / 'p.csv'}"]
    assert main(arguments) == 0
    assert main(arguments) == 0  # earlier predictions are replaced
    assert len(files.read_csv(tmp_path / "new" / "p.csv")) == 64
    for path in (pooled / "results.csv", recording):
        before = path.read_bytes()
        assert "Choose another --out" in predict_error(pooled, recording, f"--out={path}")
        assert path.read_bytes() == before


def test_error_messages_name_the_cause(pooled, recording, raw, tmp_path, predict_error):
    without_c4 = tiny.save(tmp_path / "few.npz", raw, X=raw.X[:, :3], ch_names=raw.ch_names[:3])
    assert "no channel C4" in predict_error(pooled, without_c4)
    assert "seeds are 0 to 1" in predict_error(pooled, recording, "--seed=2")
    assert "Only data.* keys" in predict_error(pooled, recording, "--config.train.epochs=2")
    assert "data.resample was settled" in predict_error(pooled, recording, "--config.data.resample=100")
    assert "not a work folder" in predict_error(tmp_path, recording)


def test_a_run_that_did_not_finish_is_left_out_with_a_warning(
    pooled, held_out, tmp_path, predict, predict_error
):
    folder = shutil.copytree(pooled, tmp_path / "run")
    path = tiny.save(tmp_path / "test.npz", held_out)
    (folder / "checkpoints" / "s0-f0" / "outcome.npz").unlink()
    table, messages = predict(folder, path)
    assert_allclose(probabilities(table), stored_probabilities(pooled, 1), atol=1e-5)
    assert "Only 1 of 2 runs" in messages
    assert "no model to use" in predict_error(folder, path, "--seed=0")


def test_a_custom_model_is_registered_by_the_config_option(
    pooled, held_out, tmp_path, predict, predict_error
):
    folder = shutil.copytree(pooled, tmp_path / "run")
    path = tiny.save(tmp_path / "test.npz", held_out)
    manifest = json.loads((folder / "config.json").read_text())
    manifest["config"]["model"]["name"] = "my_own_shallow"
    files.write_json(folder / "config.json", manifest)
    assert "--config" in predict_error(folder, path)
    (tmp_path / "mine.py").write_text(
        "import jeeg\nfrom jeeg.models.shallow import Shallow\n"
        "jeeg.register('my_own_shallow', Shallow)\n"
        "def get_config():\n    return jeeg.default_config('my_own_shallow')\n"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jeeg.learners.registry._ENTRIES", {})
        table, _ = predict(folder, path, f"--config={tmp_path / 'mine.py'}")
    assert_allclose(probabilities(table), stored_probabilities(pooled), atol=1e-5)
