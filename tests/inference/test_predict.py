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
    def call(*words):
        assert main(["predict", *map(str, words)]) == 0
        out, said = capsys.readouterr()
        return pd.read_csv(io.StringIO(out), dtype=str, keep_default_na=False), said

    return call


@pytest.fixture
def refused(capsys):
    def call(*words):
        assert main(["predict", *map(str, words)]) == 2
        return capsys.readouterr().err

    return call


def got(table):
    return tiny.probabilities(table).astype(float)


def stored(folder, seed=None):
    table = files.read_csv(folder / "probabilities.csv")
    table = table if seed is None else table[table.seed == seed]
    return table.filter(regex="^p_").groupby(table.trial).mean().to_numpy()


@pytest.fixture
def held_out(raw):
    return raw.take(raw.session == "2")


def test_a_runs_own_test_file_gives_the_probabilities_that_it_stored(pooled, held_out, tmp_path, predict):
    path = tiny.save(tmp_path / "test.npz", held_out)
    table, said = predict(pooled, path)
    assert list(table)[:6] == ["trial", "label", "p_feet", "p_left_hand", "p_right_hand", "p_tongue"]
    assert_allclose(got(table), stored(pooled), atol=1e-5)
    assert list(table.label) == [held_out.classes[k] for k in stored(pooled).argmax(1)]
    assert got(table).std(0).min() > 0.05
    assert "the mean of 2 seeds" in said
    assert f"{np.mean(table.label == held_out.labels):.3f}" in said
    assert not np.allclose(stored(pooled, 0), stored(pooled, 1), atol=1e-2)
    assert_allclose(got(predict(pooled, path, "--seed=1")[0]), stored(pooled, 1), atol=1e-5)


def test_training_trials_are_marked_and_not_scored(pooled, recording, raw, predict):
    table, said = predict(pooled, recording)
    assert list(table.in_training == "True") == list(raw.session == "1")
    assert "Accuracy on the 32 labelled trials" in said
    assert len(predict(pooled, recording, "--config.data.subjects=2")[0]) == 32


def test_unlabelled_shuffled_respelt_channels_in_volts(pooled, held_out, tmp_path, predict):
    names = [f"EEG {name.upper()}-REF" for name in held_out.ch_names[::-1]]
    path = tiny.save(tmp_path / "new.npz", held_out, X=held_out.X[:, ::-1] * 1e-6, ch_names=names, y=None)
    table, said = predict(pooled, path)
    assert_allclose(got(table), stored(pooled), atol=1e-4)
    assert set(table.true_label) == {""}
    assert "Accuracy" not in said


def test_another_rate_is_resampled(pooled, held_out, tmp_path, predict):
    path = tiny.save(tmp_path / "fast.npz", held_out, X=resample_poly(held_out.X, 2, 1, axis=2), sfreq=500)
    assert_allclose(got(predict(pooled, path)[0]), stored(pooled), atol=0.01)


def test_a_continuous_recording_is_cut_at_its_events(pooled, held_out):
    info = mne.create_info(list(held_out.ch_names), held_out.sfreq, "eeg")
    recording = mne.io.RawArray(np.hstack(held_out.X) * 1e-6, info, verbose="error")
    recording.set_annotations(mne.Annotations(4 * np.arange(len(held_out)), 0, "cue"))
    table = jeeg.load_model(pooled).predict_table(recording, events={"cue": "feet"})
    assert_allclose(got(table), stored(pooled), atol=0.01)


def test_python_takes_arrays_and_prepared_trials(pooled, held_out, prepared):
    model = pickle.loads(pickle.dumps(jeeg.load_model(pooled)))
    ready = prepared.take(prepared.session == "2")
    backwards = ready.replace(X=ready.X[:, ::-1], ch_names=ready.ch_names[::-1])
    for trials in (ready, backwards, model.prepare(held_out)):
        assert_allclose(model.predict_proba(trials), stored(pooled), atol=1e-5)
    assert_allclose(model.predict_proba(held_out.X[:, 1:4], sfreq=250), stored(pooled), atol=1e-5)
    one = model.predict(held_out.X[3], sfreq=250, ch_names=held_out.ch_names)
    assert list(one) == [model.classes[stored(pooled)[3].argmax()]]
    with pytest.raises(jeeg.JeegError, match="give the array's rate"):
        model.predict(held_out.X)
    with pytest.raises(jeeg.JeegError, match="takes trials of 50 samples"):
        model.predict(held_out)


def test_signals_in_another_unit_get_a_warning(pooled, prepared, caplog):
    jeeg.load_model(pooled).predict(prepared.replace(X=prepared.X * 1e-6))
    assert "Check their unit" in caplog.text


def test_each_subject_gets_their_own_model(per_subject, held_out, tmp_path, predict, refused):
    path = tiny.save(tmp_path / "test.npz", held_out)
    table, said = predict(per_subject, path)
    assert_allclose(got(table), stored(per_subject), atol=1e-5)
    assert list(table.fold) == list(held_out.subject)
    assert "their own model" in said

    first, second = (got(predict(per_subject, path, f"--fold={fold}")[0]) for fold in ("1", "S002"))
    assert_allclose(np.where((held_out.subject == "1")[:, None], first, second), got(table), atol=1e-5)
    assert "Choose from: 1, 2" in refused(per_subject, path, "--fold=7")
    for subject in ("9", None):
        table, said = predict(per_subject, tiny.save(tmp_path / "new.npz", held_out, subject=subject))
        assert_allclose(got(table), (first + second) / 2, atol=1e-5)
        assert "Choose one with --fold" in said


@pytest.mark.parametrize("source", ["{0}", "{0}/ann.npz,{0}/bo.npz"])
def test_a_file_that_named_a_subject_finds_that_model(raw, tmp_path, predict, source):
    (tmp_path / "data").mkdir()
    for name, subject in (("ann", "1"), ("bo", "2")):
        path = tiny.save(tmp_path / "data" / f"{name}.npz", raw.take(raw.subject == subject), subject=None)
    config = tiny.config(source.format(path.parent), "csp_lda", seeds=1, split__protocol="per_subject")
    jeeg.run(config, tmp_path / "run", report=False)
    assert_allclose(got(predict(tmp_path / "run", path)[0])[16:], stored(tmp_path / "run")[16:], atol=1e-5)


def test_a_pipeline_predicts_each_trial_with_the_fold_that_held_it_out(recording, raw, tmp_path, predict):
    config = tiny.config(recording, "csp_lda", split__protocol="kfold", split__folds=2)
    jeeg.run(config, tmp_path / "run", report=False)
    table, _ = predict(tmp_path / "run", recording)
    assert_allclose(got(table), stored(tmp_path / "run"), atol=1e-5)
    assert set(table.in_training) == {"False"}
    table, said = predict(tmp_path / "run", tiny.save(tmp_path / "new.npz", raw, X=raw.X[..., ::-1]))
    assert set(table.fold) == {"1+2"}
    assert "all 2 folds" in said


def test_out_is_written_but_never_over_another_file(pooled, recording, tmp_path, refused):
    words = ["predict", str(pooled), str(recording), f"--out={tmp_path / 'new' / 'p.csv'}"]
    assert main(words) == main(words) == 0
    assert len(files.read_csv(tmp_path / "new" / "p.csv")) == 64
    for path in (pooled / "results.csv", recording):
        before = path.read_bytes()
        assert "Choose another --out" in refused(pooled, recording, f"--out={path}")
        assert path.read_bytes() == before


def test_mistakes_are_named(pooled, recording, raw, tmp_path, refused):
    lacking = tiny.save(tmp_path / "few.npz", raw, X=raw.X[:, :3], ch_names=raw.ch_names[:3])
    assert "no channel C4" in refused(pooled, lacking)
    assert "seeds are 0 to 1" in refused(pooled, recording, "--seed=2")
    assert "Only data.* keys" in refused(pooled, recording, "--config.train.epochs=2")
    assert "data.resample was settled" in refused(pooled, recording, "--config.data.resample=100")
    assert "not a work folder" in refused(tmp_path, recording)


def test_a_run_that_did_not_finish_is_left_out_with_a_warning(pooled, held_out, tmp_path, predict, refused):
    folder, path = shutil.copytree(pooled, tmp_path / "run"), tiny.save(tmp_path / "test.npz", held_out)
    (folder / "checkpoints" / "s0-f0" / "outcome.npz").unlink()
    table, said = predict(folder, path)
    assert_allclose(got(table), stored(pooled, 1), atol=1e-5)
    assert "Only 1 of 2 runs" in said
    assert "no model to use" in refused(folder, path, "--seed=0")


def test_a_model_of_ones_own_is_registered_by_its_config(pooled, held_out, tmp_path, predict, refused):
    folder, path = shutil.copytree(pooled, tmp_path / "run"), tiny.save(tmp_path / "test.npz", held_out)
    manifest = json.loads((folder / "config.json").read_text())
    manifest["config"]["model"]["name"] = "my_own_shallow"
    files.write_json(folder / "config.json", manifest)
    assert "--config" in refused(folder, path)
    (tmp_path / "mine.py").write_text(
        "import jeeg\nfrom jeeg.models.shallow import Shallow\n"
        "jeeg.register('my_own_shallow', Shallow)\n"
        "def get_config():\n    return jeeg.default_config('my_own_shallow')\n"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jeeg.learners.registry._ENTRIES", {})
        table, _ = predict(folder, path, f"--config={tmp_path / 'mine.py'}")
    assert_allclose(got(table), stored(pooled), atol=1e-5)
