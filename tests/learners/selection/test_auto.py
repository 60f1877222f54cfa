"""`auto`: what it chooses, that test trials have no part in that, and its reports and stored files."""

import json

import numpy as np
import own_code
import pandas as pd
import pytest
import tiny
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.dummy import DummyClassifier
from sklearn.metrics import log_loss

import jeeg
from jeeg.data.dataset import Dataset, Shape
from jeeg.learners import registry
from jeeg.learners.base import Context
from jeeg.learners.factory import make_learner, resolve
from jeeg.learners.selection import budget, candidates, costs, racing
from jeeg.main import main
from jeeg.splits import make_runs

QUICK = {"auto.effort": "quick"}
NORMAL = {"auto.effort": "normal"}
CHANNELS = ("F7", "C3", "C4", "F8")
RECIPES = candidates.CANDIDATES


def make_trials(signal, n_trials=96, n_subjects=1, n_samples=64, seed=0):
    """Return noise at 64 Hz on four channels, in two sessions, with one type of signal or "none"."""
    rng = np.random.default_rng(seed)
    index = np.arange(n_trials)
    X, y = rng.normal(size=(n_trials, 4, n_samples)), index % 2
    time = np.arange(n_samples) / 64
    subject = 1 + index * n_subjects // n_trials
    session = 1 + index * 2 * n_subjects // n_trials % 2
    rhythm = 1.2 * np.sin(2 * np.pi * (10 * time + rng.random((n_trials, 1))))
    if signal == "rhythm":
        X[index, 1 + y] += rhythm
    if signal == "subject-specific rhythm":  # the sides are swapped in every other subject
        X[index, 1 + (y + subject) % 2] += rhythm
    if signal == "gaze":
        X[:, 0] += np.outer(2 * y - 1, time > 0.5) * 0.5
    return jeeg.Trials(10 * X, y, 64, ch_names=CHANNELS, subject=subject, session=session)


def fit_auto(trials, overrides=None):
    config = resolve(jeeg.load_config("auto", QUICK | (overrides or {})))
    runs = make_runs(trials, config.split, range(config.seeds))
    return list(make_learner(config).fit(Dataset(config.data, trials), runs, Context()))


def accuracy(trials, fit):
    return np.mean(fit.outcome.probabilities[0].argmax(1) == trials.y[fit.run.fold.test])


def standings(fit):
    return fit.decoder.selection["members"]


def winner(fit):
    return standings(fit)[0]["name"]


def as_flags(keys):
    return [f"--config.{key}={value}" for key, value in keys.items()]


def keep_candidates(monkeypatch, *names):
    monkeypatch.setattr(candidates, "CANDIDATES", [recipe for recipe in RECIPES if recipe.name in names])


@pytest.fixture
def few_candidates(monkeypatch):
    """Keep four cheap candidates, for the tests in which it does not matter which there are."""
    keep_candidates(monkeypatch, "waveform_lda", "trca", "tangent_lr", "augmented_tangent")


def test_test_trials_change_neither_the_members_nor_their_weights():
    trials = make_trials("rhythm")
    (before,) = fit_auto(trials)
    assert accuracy(trials, before) > 0.9
    test = before.run.fold.test
    X, y = trials.X.copy(), trials.y.copy()
    X[test] = 1e3 * X[test][::-1] + 7
    y[test] = np.random.default_rng(0).permutation(y[test])
    (after,) = fit_auto(trials.replace(X=X, y=y))
    assert len(standings(before)) > 12
    assert before.decoder.selection == after.decoder.selection
    assert (before.decoder.weights, before.decoder.offset) == (after.decoder.weights, after.decoder.offset)
    data = Dataset(resolve("auto").data, trials)
    assert_array_equal(before.decoder.predict(data, test), after.decoder.predict(data, test))


def test_noise_gives_chance_accuracy_and_no_overconfidence(few_candidates):
    accuracies, losses = [], []
    for seed in range(12):
        trials = make_trials("none", seed=seed)
        (fit,) = fit_auto(trials)
        accuracies.append(accuracy(trials, fit))
        losses.append(log_loss(trials.y[fit.run.fold.test], fit.outcome.probabilities[0]))
    standard_error = 0.5 / np.sqrt(12 * 48)
    assert abs(np.mean(accuracies) - 0.5) < 3 * standard_error
    assert np.mean(losses) < np.log(2) + 0.06


def test_per_subject_models_win_if_subjects_differ_and_are_not_tried_for_new_subjects(few_candidates):
    trials = make_trials("subject-specific rhythm", 192, n_subjects=4)
    (known,) = fit_auto(trials)
    assert winner(known).endswith("each subject")
    assert accuracy(trials, known) > 0.9
    (new,) = fit_auto(trials, {"split.protocol": "cross_subject", "split.test_subjects": "1"})
    assert new.decoder.selection["held_out"] == "subjects"
    assert not any("each subject" in row["name"] for row in standings(new))


def test_trca_wins_on_twenty_codes_with_three_training_trials_each_and_line_noise():
    rng = np.random.default_rng(0)
    y = np.arange(160) % 20
    codes = np.repeat(rng.choice([-1.0, 1.0], (20, 120)), 2, axis=1)
    line_noise = 5 * np.sin(2 * np.pi * (50 * np.arange(240) / 120 + rng.random((160, 4, 1))))
    responses = 0.4 * np.array([1, 0.5, 0, -0.5])[:, None] * codes[y, None]
    X = rng.normal(size=(160, 4, 240)) + line_noise + responses
    trials = jeeg.Trials(X, y, 120, session=np.repeat([1, 2], [60, 100]))
    (fit,) = fit_auto(trials)
    assert winner(fit).startswith("trca")
    assert accuracy(trials, fit) > 0.8


@pytest.mark.parametrize(
    ("n_trials", "n_samples", "n_channels"), [(16, 64, 4), (48, 3, 4), (48, 1, 2), (48, 32, 1)]
)
def test_tiny_data_work_if_any_candidate_can_fit_them(n_trials, n_samples, n_channels):
    noise = make_trials("none", n_trials, n_samples=n_samples)
    X = noise.X[:, :n_channels] + 50 * noise.y[:, None, None]
    trials = jeeg.Trials(X, noise.y, 64, session=noise.session)
    (fit,) = fit_auto(trials)
    assert accuracy(trials, fit) == 1


@pytest.mark.parametrize(
    ("seconds", "sfreq", "n_channels"), [(0.5, 100, 28), (30, 100, 2), (1, 2048, 8), (2, 32, 1)]
)
def test_every_candidate_network_fits_the_shape_of_the_trials(seconds, sfreq, n_channels):
    outer = resolve(jeeg.load_config("auto", {"auto.effort": "thorough"}))
    shape = Shape(("a", "b"), tuple(map(str, range(n_channels))), sfreq, round(seconds * sfreq))
    chosen, _ = budget.affordable_candidates(outer, shape, costs.Workload(100, 100, 1, 1), per_subject=False)
    networks = [make_learner(each.config) for each in chosen if registry.entry(each.config.model).is_network]
    assert len(networks) >= 5
    for learner in networks:
        rate = learner.preparation.resample or sfreq
        assert rate <= sfreq
        learner.network(shape._replace(sfreq=rate, n_samples=round(seconds * rate))).check()


def test_candidate_names_are_unique_and_cheap_candidates_come_first():
    assert len({recipe.name for recipe in RECIPES}) == len(RECIPES)
    is_costly = [bool(recipe.reducible) or recipe.min_effort != "quick" for recipe in RECIPES]
    assert is_costly == sorted(is_costly)


def test_one_line_in_the_table_adds_a_candidate(monkeypatch):
    recipe = candidates.Recipe("csp", "csp_lda", (candidates.RHYTHMS,), overrides={"data.band": (8, 12)})
    monkeypatch.setattr(candidates, "CANDIDATES", [RECIPES[0], recipe])
    (fit,) = fit_auto(make_trials("rhythm"))
    assert winner(fit) == "csp"


def test_a_network_can_win_and_a_hopeless_one_is_not_trained(monkeypatch):
    monkeypatch.setattr(budget, "_MIN_STEPS", 40)
    keep_candidates(monkeypatch, "waveform_lda", "shallow")
    trials = make_trials("rhythm")
    (fit,) = fit_auto(trials, NORMAL)
    assert winner(fit) == "shallow"
    assert accuracy(trials, fit) > 0.9

    trials = make_trials("subject-specific rhythm", 192, n_subjects=2)
    (fit,) = fit_auto(trials, NORMAL)
    assert winner(fit) == "shallow, tuned to each subject"
    assert accuracy(trials, fit) > 0.75

    keep_candidates(monkeypatch, "waveform_lda", "tangent_lr", "shallow")
    (fit,) = fit_auto(make_trials("gaze"), NORMAL)
    assert standings(fit)[-1]["name"] == "shallow"
    assert standings(fit)[-1]["note"].startswith("Not tried")


def test_a_networks_inner_fits_are_its_members_and_a_seed_does_not_depend_on_the_others(monkeypatch):
    monkeypatch.setattr(budget, "_MIN_STEPS", 40)
    keep_candidates(monkeypatch, "shallow")
    trials = make_trials("rhythm")
    (alone,) = fit_auto(trials, NORMAL)
    first, second = fit_auto(trials, NORMAL | {"seeds": 2})
    assert len(alone.decoder.members) == 3
    assert_allclose(first.outcome.probabilities, alone.outcome.probabilities, atol=1e-5)
    assert abs(first.outcome.probabilities - second.outcome.probabilities).max() > 1e-4

    # A race that is resumed from a snapshot has the predictions, and not the networks.
    enter_all = racing.Race.enter_all
    monkeypatch.setattr(
        racing.Race, "enter_all", lambda race, each: (enter_all(race, each), race.networks.clear())
    )
    (resumed,) = fit_auto(trials, NORMAL)
    assert_allclose(resumed.outcome.probabilities, alone.outcome.probabilities, atol=1e-5)


def test_no_costly_candidate_is_dropped_on_the_evidence_of_three_people(monkeypatch):
    keep_candidates(monkeypatch, "waveform_lda", "spectra_linear", "spectra_forest")
    trials = make_trials("none", 480, n_subjects=4)
    X = trials.X.copy()
    # A slow wave that differs in size from person to person, and that has no effect on the spectrum.
    size = np.array([0, 0.2, 2, 6])[trials.subject.astype(int) - 1] * (2 * trials.y - 1)
    X[:, 0] += np.outer(size, np.linspace(-1, 1, 64))
    trials = trials.replace(X=X)

    def forest(keys):
        return next(row for row in standings(fit_auto(trials, keys)[0]) if row["name"] == "spectra_forest")

    assert forest({"split.protocol": "pooled"})["note"].startswith("Not tried")
    assert "note" not in forest({"split.protocol": "cross_subject", "split.test_subjects": "1"})


def test_with_many_subjects_only_the_best_models_of_single_subjects_run_on_all(monkeypatch):
    monkeypatch.setattr(racing, "_SCREENING_SUBJECTS", 2)
    monkeypatch.setattr(racing, "_KEPT_AFTER_SCREENING", 1)
    keep_candidates(monkeypatch, "waveform_lda", "tangent_lr")
    trials = make_trials("subject-specific rhythm", 192, n_subjects=4)
    (fit,) = fit_auto(trials)
    assert winner(fit) == "tangent_lr, each subject"
    assert standings(fit)[-1]["name"] == "waveform_lda, each subject"
    assert standings(fit)[-1]["note"].startswith("Dropped after 2 subjects")


def test_a_rare_class_is_predicted_if_the_metric_asks_for_it_and_else_that_is_said(monkeypatch, tmp_path):
    keep_candidates(monkeypatch, "waveform_lda")
    noise = make_trials("none", 1600, n_samples=16)
    y = np.arange(1600) % 20 == 0
    trials = jeeg.Trials(
        noise.X + 0.9 * y[:, None, None], np.where(y, "rare", "usual"), 64, session=noise.session
    )

    def run(metric):
        config = jeeg.load_config("auto", QUICK | {"auto.metric": metric, "audit.artifacts": False})
        results = jeeg.run(config, tmp_path / metric, trials=trials, report=False)
        return results.balanced_accuracy.item(), (tmp_path / metric / "config.json").read_text()

    score, manifest = run("accuracy")
    assert score == 0.5
    assert "Never predicted in cross-validation: rare" in manifest
    score, manifest = run("balanced_accuracy")
    assert score > 0.55
    assert "Never predicted" not in manifest
    with pytest.raises(jeeg.JeegError, match="weights the classes itself"):
        fit_auto(trials, {"auto.metric": "kappa", "train.class_weights": "balanced"})


def test_a_users_model_or_config_joins_the_candidates(monkeypatch, tmp_path):
    keep_candidates(monkeypatch, "waveform_lda")
    config_file = tmp_path / "mine.py"
    config_file.write_text(
        "import jeeg\ndef get_config():\n    return jeeg.load_config('tangent_lr', {'model.band': (8, 12)})\n"
    )
    own_code.config("two_layers")  # registers it
    trials = make_trials("rhythm")
    config = jeeg.load_config("auto", QUICK | {"auto.include": f"{config_file},two_layers"})
    assert jeeg.run(config, tmp_path / "run", trials=trials, report=False).accuracy.item() > 0.9
    (member,) = jeeg.load_model(tmp_path / "run").members
    rows = member.decoder.selection["members"]
    assert rows[0]["name"] == f"{config_file}, included"
    assert "log_loss" in next(row for row in rows if row["name"] == "two_layers, included")
    assert "the model 'two_layers'" in (tmp_path / "run/config.json").read_text()

    config_file.write_text(config_file.read_text().replace("12", "13"))
    with pytest.raises(jeeg.JeegError, match=r"mine\.py' changed"):
        jeeg.run(config, tmp_path / "run", trials=trials)

    for include, message in [
        ("ensemble", "made of other learners"),
        ("fbcca", "needs the stimulus frequencies"),
    ]:
        with pytest.raises(jeeg.JeegError, match=message):
            fit_auto(trials, {"auto.include": include})


def test_an_included_model_that_ignores_the_class_frequencies_is_at_chance_on_noise(monkeypatch):
    keep_candidates(monkeypatch, "tangent_lr")
    jeeg.register("guess", DummyClassifier(strategy="uniform"))
    subject = np.repeat(np.arange(6), 20)
    trials = jeeg.Trials(make_trials("none", 120).X, subject % 2, 64, subject=subject)
    (fit,) = fit_auto(
        trials, {"auto.include": "guess", "split.protocol": "cross_subject", "split.test_subjects": "0"}
    )
    assert next(row for row in standings(fit) if row["name"] == "guess, included")["balanced_accuracy"] == 0.5


def test_a_score_that_rests_on_a_line_is_given_again_without_it(monkeypatch, tmp_path):
    keep_candidates(monkeypatch, "spectra_linear")
    rng = np.random.default_rng(0)
    y = np.arange(160) % 2
    mains = np.sin(2 * np.pi * (50 * np.arange(512) / 128 + rng.random((160, 1, 1))))
    X = rng.normal(0, 10, (160, 2, 512)) + (3 + 3 * y[:, None, None]) * mains
    trials = jeeg.Trials(X, y, 128, session=np.repeat([1, 2], 80))
    jeeg.run(jeeg.load_config("auto", QUICK), tmp_path, trials=trials, report=False)
    (row,) = pd.read_csv(tmp_path / "without_line_noise.csv").itertuples()
    assert row.score > 0.95
    assert row.score_without_lines < 0.7
    assert "data.notch=48,49,50,51,52" in (tmp_path / "audit.csv").read_text()

    monkeypatch.setattr(racing, "fit_candidate", None)  # scoring the folder again trains nothing
    jeeg.run(jeeg.load_config("auto", QUICK | {"score.positive_class": "0"}), tmp_path, trials=trials)
    assert "data.notch=48,49,50,51,52" in (tmp_path / "report.html").read_text()


def test_seeds_share_the_members_that_do_not_use_the_seed(few_candidates):
    first, second = fit_auto(make_trials("rhythm"), {"seeds": 2})
    for a, b in zip(first.decoder.members, second.decoder.members, strict=True):
        assert a.decoders is b.decoders


def test_the_command_resumes_reports_and_predicts(few_candidates, tmp_path, capsys, monkeypatch):
    trials = make_trials("gaze", 192, n_subjects=2)
    source = tiny.save(tmp_path / "gaze.npz", trials)
    folder = tmp_path / "run"
    keys = QUICK | {"data.source": str(source), "compute.checkpoint_seconds": 0}

    def interrupt_at_tangent_lr(_, text):
        if "tangent_lr" in text:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jeeg.run(jeeg.load_config("auto", keys), folder, progress=interrupt_at_tangent_lr)

    fitted = []
    fit_candidate = racing.fit_candidate

    def record_and_fit(candidate, *arguments):
        fitted.append(candidate.name)
        return fit_candidate(candidate, *arguments)

    monkeypatch.setattr(racing, "fit_candidate", record_and_fit)
    assert main(["--config=auto", f"--workdir={folder}", *as_flags(keys)]) == 0
    assert fitted[0] == "tangent_lr"

    printed = capsys.readouterr().out
    page = (folder / "report.html").read_text()
    for words in (
        "Largest ensemble weights: waveform_lda",
        "slow waves, from 0.5 to 1 s, on F7",
        "eye movement",
    ):
        assert words in printed
        assert words in page
    assert "Validation log loss" in page
    stored = tiny.probabilities(pd.read_csv(folder / "probabilities.csv"))
    assert_allclose(jeeg.load_model(folder).predict_proba(source, sessions="2"), stored, atol=1e-5)
    assert_allclose(stored, fit_auto(trials)[0].outcome.probabilities[0], atol=1e-5)

    members_file = folder / "checkpoints/s0-f0/members.json"
    members_file.write_text(json.dumps(json.loads(members_file.read_text()) | {"members": [{}]}))
    with pytest.raises(jeeg.JeegError, match=r"members\.json is missing or damaged"):
        jeeg.load_model(folder)


def test_auto_works_as_an_estimator_and_in_a_study(few_candidates, tmp_path):
    trials = make_trials("rhythm")
    model = jeeg.EEGClassifier("auto", sfreq=64, config=QUICK).fit(trials.X[:48], trials.labels[:48])
    assert model.score(trials.X[48:], trials.labels[48:]) > 0.9
    keys = QUICK | {
        "configs": "auto,csp_lda",
        "seeds": 2,
        "data.source": tiny.save(tmp_path / "x.npz", trials),
    }
    assert main(["study", f"--workdir={tmp_path}/study", *as_flags(keys)]) == 0
    assert set(pd.read_csv(tmp_path / "study/comparison.csv").a) == {"auto"}
