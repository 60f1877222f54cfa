"""Each kind of artifact is planted in noise, and must be named. Brain responses and noise must not be."""

import numpy as np
import pandas as pd
import pytest

import jeeg
from jeeg import splits
from jeeg.data.dataset import Dataset
from jeeg.learners.factory import resolve
from jeeg.runs import controls
from jeeg.stats.artifact_features import Control
from jeeg.stats.artifacts import ScoredControl, judge_controls, score_controls
from jeeg.stats.chance import ChanceTest

SFREQ = 128
CHANNELS = ("Fp1", "Fp2", "C3", "C4", "Pz", "Oz")
TIMES = np.arange(2 * SFREQ) / SFREQ
Y = np.random.default_rng(0).permutation(np.arange(200) % 2)
IS_SECOND = Y[:, None, None]


def noise(seed=0, count=200):
    return np.random.default_rng(seed).standard_normal((count, len(CHANNELS), len(TIMES)))


def sine(hz, count=200):
    return np.sin(2 * np.pi * (hz * TIMES + np.random.default_rng(1).random((count, 1, 1))))


def on(*weights):
    return np.array(weights)[:, None]


def make_trials(X, y=Y, **attributes):
    return jeeg.Trials(X, y, SFREQ, ch_names=CHANNELS, **attributes)


def warnings_for(trials=None, **keys):
    """Return the messages for a model that is at chance, which any good control rivals."""
    keys = {key.replace("__", "."): value for key, value in keys.items()}
    config = resolve(jeeg.load_config("spectra_linear", {"split.protocol": "kfold", **keys}))
    data = Dataset(config.data, trials)
    folds = [run.fold for run in splits.make_runs(data.trials, config.split, range(1))]
    inputs = controls._gather_inputs(config, data, folds)
    level = "person" if inputs.design.label_level == "person" else "subject"
    scored = score_controls(inputs, level, "folds" if len(folds) > 1 else "none")
    model = scored[0].test._replace(score=scored[0].test.level)
    return [finding.message for finding in judge_controls(scored, model)[1]]


def high_frequency_noise():
    return np.fft.irfft(np.fft.rfft(noise(1)) * (np.fft.rfftfreq(len(TIMES), 1 / SFREQ) > 33))


@pytest.mark.parametrize(
    ("added", "named", "remedy"),
    [
        (sine(50), "A line at 50 Hz", "data.notch=50"),
        (sine(54), "A line at 54 Hz", "data.notch=54"),
        (
            on(1, -1, 0.05, -0.05, 0, 0) * 0.5 * (TIMES > 0.5),
            "near the eyes (Fp1, Fp2)",
            "data.eog_regression",
        ),
        (on(0, 0, 1, 0, 0, 0) * high_frequency_noise(), "Broadband power at 30-64 Hz", "data.band"),
        (noise(1), "The overall amplitude", "data.reject"),
        (on(0, 0, 0, -1, 0, 0) * noise(), "flat or noisy channels (such as C4)", "data.interpolate_bads"),
    ],
    ids=["mains", "line", "eye", "muscle", "gain", "flat"],
)
def test_a_planted_artifact_is_named_with_its_remedy(added, named, remedy):
    messages = warnings_for(make_trials(noise() + IS_SECOND * added))
    (message,) = [message for message in messages if named in message]
    assert remedy in message
    assert " may " in message
    assert any("line at" in message for message in messages) == ("line at" in named)


def code_response():
    codes = np.random.default_rng(2).choice([-1, 1], (2, 1, len(TIMES)))
    return on(0, 0, 0, 0, 0.5, 1) * (codes * np.array([0.6, 1.2])[:, None, None])[Y]


@pytest.mark.parametrize(
    "added",
    [
        np.where(IS_SECOND, sine(12) + 0.5 * sine(60), sine(17) + 0.5 * sine(51)),
        code_response(),
        IS_SECOND * on(0.2, 0.2, 0.6, 0.6, 1, 0.5) * np.exp(-(((TIMES - 0.35) / 0.1) ** 2)),
        IS_SECOND * on(0, 0, 1, 0, 0, 0) * sine(10),
        sine(50),
    ],
    ids=["ssvep with harmonics", "c-vep", "p300", "mu rhythm", "mains in every class"],
)
def test_brain_responses_get_no_warning(added):
    assert warnings_for(make_trials(noise() + added)) == []


def test_noise_gets_no_warning():
    assert [warnings_for(make_trials(noise(seed, 60), Y[:60])) for seed in range(5)] == [[]] * 5


def test_mains_that_is_no_peak_gives_no_warning():
    # On these few trials, the noise at 60 Hz happens to predict the label.
    keys = {"data__size": (2, 2, 16), "data__trim": 100, "split__protocol": "pooled"}
    assert warnings_for(**keys) == []


def test_only_what_reaches_the_model_is_reported():
    trials = make_trials(noise() + IS_SECOND * sine(50))
    assert len(warnings_for(trials)) == 1
    assert warnings_for(trials, data__band=(1, 40)) == []


@pytest.mark.parametrize(
    ("score", "p_holm", "model_score", "verdict"),
    [
        (0.65, 0.01, 0.7, "warning"),
        (0.65, 0.01, 1.0, "weak"),
        (0.6, 0.01, 0.6, "weak"),
        (0.9, 0.03, 0.9, "not"),
    ],
)
def test_a_warning_needs_a_significant_control_that_rivals_the_model(score, p_holm, model_score, verdict):
    control = Control("line", "a line", np.empty(0), "mains", "")
    test = ChanceTest("balanced_accuracy", score, 0.5, 0.001)
    table, findings = judge_controls(
        [ScoredControl(control, test, p_holm, True)], test._replace(score=model_score)
    )
    assert table.verdict[0].startswith(verdict)
    assert len(findings) == (verdict == "warning")


def test_the_remedy_for_the_eyes_clears_their_warning():
    gaze = IS_SECOND * on(1, -1, 0.05, -0.05, 0, 0) * 0.5 * (TIMES > 0.5)
    assert warnings_for(make_trials(noise() + gaze), data__eog_regression="Fp1,Fp2") == []


def test_a_line_that_follows_a_number():
    target = np.random.default_rng(0).uniform(0, 1, 200)
    (message,) = warnings_for(make_trials(noise() + target[:, None, None] * sine(60), None, target=target))
    assert message.startswith("A line at 60 Hz alone predicts the label: R²")


@pytest.mark.parametrize(("n_people", "n_warnings"), [(4, 0), (40, 1)])
def test_people_and_not_their_trials_are_the_observations(n_people, n_warnings):
    subject = np.arange(200) % n_people
    trials = make_trials(noise() + (subject % 2)[:, None, None] * sine(22), subject % 2, subject=subject)
    assert len(warnings_for(trials, split__protocol="cross_subject")) == n_warnings


def test_the_time_before_the_event_and_the_eog_are_read_from_the_source(tmp_path):
    import mne

    X = np.concatenate([noise(), noise(1)[:, :1]], axis=1)
    X[:, 2, :SFREQ] += Y[:, None]  # the event is at 1 s
    X[:, -1, SFREQ:] += Y[:, None]
    info = mne.create_info([*CHANNELS, "HEOG"], SFREQ, ["eeg"] * len(CHANNELS) + ["eog"])
    raw = mne.io.RawArray(np.hstack(X) * 1e-5, info, verbose="error")
    raw.set_annotations(mne.Annotations(2 * np.arange(200) + 1, 0, Y.astype(str)))
    raw.save(tmp_path / "one_raw.fif", verbose="error")
    messages = warnings_for(data__source=str(tmp_path), data__window=(0, 0.9))
    assert sorted(message.split(" alone")[0] for message in messages) == [
        "The signal before the event (-0.5 to 0 s)",
        "The slow signal of the EOG channels",
    ]


def test_a_covariate_of_the_participants_table(tmp_path):
    group = np.arange(40) % 2
    np.savez(tmp_path / "eeg.npz", X=noise(count=40), y=group, sfreq=SFREQ, subject=np.arange(40) + 1)
    age = 30 + 20 * group + np.random.default_rng(0).normal(0, 5, 40)
    people = {"participant_id": [f"sub-{i + 1:02}" for i in range(40)], "age": age, "group": group}
    people["hand"] = np.where(np.arange(40) < 10, "left", "right")
    pd.DataFrame(people).to_csv(tmp_path / "participants.tsv", sep="\t", index=False)
    (message,) = warnings_for(data__source=str(tmp_path / "eeg.npz"), split__protocol="cross_subject")
    assert message.startswith("The column 'age'")


def test_a_work_folder_has_the_findings_until_they_are_turned_off(tmp_path, monkeypatch, caplog):
    trials = make_trials(noise() + IS_SECOND * sine(50))

    def run(folder, **keys):
        config = jeeg.load_config("spectra_linear", {"seeds": 1, **keys})
        jeeg.run(config, tmp_path / folder, trials=trials, report=False)
        return list(pd.read_csv(tmp_path / folder / "audit.csv").check)

    assert run("a") == ["artifact"]
    table = pd.read_csv(tmp_path / "a" / "controls.csv")
    assert list(table.control[table.verdict == "warning"]) == ["a line at 50 Hz"]
    assert table.model_score[0] == pd.read_csv(tmp_path / "a" / "results.csv").balanced_accuracy[0]

    monkeypatch.setattr(controls, "score_controls", lambda *arguments: 1 / 0)
    assert run("b") == []
    assert "controls could not be run" in caplog.text
    assert "artifact: A line at 50 Hz" in jeeg.compare(tmp_path / "a", tmp_path / "b").sentence[0]

    assert run("a", **{"audit.artifacts": False}) == []
    assert not (tmp_path / "a" / "controls.csv").exists()
