import json

import numpy as np
import pandas as pd
import pytest
import tiny
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import log_loss

import jeeg
from jeeg.data.dataset import Dataset, Shape
from jeeg.learners.base import Context
from jeeg.learners.blend import Blend
from jeeg.learners.factory import make_learner, resolve
from jeeg.learners.selection import candidates, racing
from jeeg.learners.selection.stacking import stack
from jeeg.main import main
from jeeg.splits import make_runs

QUICK = {"auto.effort": "quick"}
NAMES = ("F7", "C3", "C4", "F8")


def made(kind, count=96, subjects=1, samples=64, seed=0):
    """One second of noise on four channels, in two sessions, with a signal of one kind."""
    rng, at = np.random.default_rng(seed), np.arange(count)
    X, y, time = rng.normal(size=(count, 4, samples)), at % 2, np.arange(samples) / 64
    subject = 1 + at * subjects // count
    rhythm = 1.2 * np.sin(2 * np.pi * (10 * time + rng.random((count, 1))))
    if kind == "rhythm":
        X[at, 1 + y] += rhythm
    if kind == "own rhythm":  # the sides are swapped in every other subject
        X[at, 1 + (y + subject) % 2] += rhythm
    if kind == "gaze":
        X[:, 0] += np.outer(2 * y - 1, time > 0.5) * 0.5
    return jeeg.Trials(
        10 * X, y, 64, ch_names=NAMES, subject=subject, session=1 + at * 2 * subjects // count % 2
    )


def fit(trials, model="auto", **keys):
    config = resolve(jeeg.load_config(model, QUICK | keys))
    runs = make_runs(trials, config.split, range(config.seeds))
    return list(make_learner(config).fit(Dataset(config.data, trials), runs, Context()))


def accuracy(trials, one):
    return np.mean(one.outcome.probabilities[0].argmax(1) == trials.y[one.run.fold.test])


def leader(one):
    return one.decoder.account["members"][0]


@pytest.fixture
def few(monkeypatch):
    """Keep four cheap learners, for tests of what does not depend on which they are."""
    every, kept = candidates._pipelines, ("waveform_lda", "trca", "tangent_lr", "augmented_tangent")
    monkeypatch.setattr(candidates, "_pipelines", lambda shape: (r for r in every(shape) if r.name in kept))


def test_test_trials_change_no_choice_and_no_weight():
    trials = made("rhythm")
    (before,) = fit(trials)
    assert accuracy(trials, before) > 0.9
    test, X, y = before.run.fold.test, trials.X.copy(), trials.y.copy()
    X[test], y[test] = 1e3 * X[test][::-1] + 7, np.random.default_rng(0).permutation(y[test])
    (after,) = fit(trials.replace(X=X, y=y))
    assert len(before.decoder.account["members"]) > 12
    assert before.decoder.account == after.decoder.account
    assert (before.decoder.weights, before.decoder.offset) == (after.decoder.weights, after.decoder.offset)
    data = Dataset(resolve("auto").data, trials)
    assert_array_equal(before.decoder.predict(data, test), after.decoder.predict(data, test))


def test_noise_stays_at_chance_and_unsure(few):
    tried = [(trials, *fit(trials)) for trials in (made("nothing", seed=seed) for seed in range(12))]
    assert abs(np.mean([accuracy(*each) for each in tried]) - 0.5) < 3 * 0.5 / np.sqrt(12 * 48)
    losses = [log_loss(t.y[one.run.fold.test], one.outcome.probabilities[0]) for t, one in tried]
    assert np.mean(losses) < np.log(2) + 0.06


def test_a_fit_for_each_subject_wins_where_people_differ_and_is_not_tried_on_strangers(few):
    trials = made("own rhythm", 192, subjects=4)
    (known,) = fit(trials)
    assert leader(known)["name"].endswith("each subject")
    assert accuracy(trials, known) > 0.9
    stranger = fit(trials, **{"split.protocol": "cross_subject", "split.test_subjects": "1"})[
        0
    ].decoder.account
    assert stranger["held_out"] == "subjects"
    assert not any("each subject" in row["name"] for row in stranger["members"])


def test_twenty_codes_with_three_training_trials_each_under_mains_noise():
    rng, y = np.random.default_rng(0), np.arange(100) % 20
    codes = np.repeat(rng.choice([-1.0, 1.0], (20, 120)), 2, axis=1)
    mains = 5 * np.sin(2 * np.pi * (50 * np.arange(240) / 120 + rng.random((100, 4, 1))))
    X = rng.normal(size=(100, 4, 240)) + mains + 0.4 * np.array([1, 0.5, 0, -0.5])[:, None] * codes[y, None]
    trials = jeeg.Trials(X, y, 120, session=1 + (np.arange(100) >= 60))
    (one,) = fit(trials)
    assert leader(one)["name"].startswith("trca")
    assert accuracy(trials, one) > 0.9


@pytest.mark.parametrize(("count", "samples", "channels"), [(16, 64, 4), (48, 3, 4), (48, 1, 2), (48, 32, 1)])
def test_it_takes_whatever_some_member_can_learn_from(count, samples, channels):
    trials = made("nothing", count, samples=samples)
    trials = jeeg.Trials(
        trials.X[:, :channels] + 50 * trials.y[:, None, None], trials.y, 64, session=trials.session
    )
    assert accuracy(trials, *fit(trials)) == 1


@pytest.mark.parametrize(
    ("seconds", "sfreq", "channels"), [(0.5, 100, 28), (30, 100, 2), (1, 2048, 8), (2, 32, 1)]
)
def test_every_network_of_the_roster_fits_the_shape(seconds, sfreq, channels):
    outer = resolve(jeeg.load_config("auto", {"auto.effort": "thorough"}))
    shape = Shape(("a", "b"), tuple(map(str, range(channels))), sfreq, round(seconds * sfreq))
    entrants, _ = candidates.roster(outer, shape, candidates.Load(100, 100, 1), each_subject=False)
    networks = [make_learner(each.config) for each in entrants if make_learner(each.config).has_epochs]
    assert len(networks) >= 6
    for learner in networks:
        rate = learner.preparation.resample or sfreq
        assert rate <= sfreq
        learner.network(shape._replace(sfreq=rate, n_samples=round(seconds * rate))).check()


def test_a_network_can_win_and_a_hopeless_one_is_never_trained(monkeypatch):
    pipelines, networks = candidates._pipelines, candidates._networks
    monkeypatch.setattr(candidates, "_FEWEST_STEPS", 40)
    monkeypatch.setattr(
        candidates, "_pipelines", lambda shape: (r for r in pipelines(shape) if r.name in scouts)
    )
    monkeypatch.setattr(
        candidates, "_networks", lambda shape: (r for r in networks(shape) if r.name == "shallow")
    )
    scouts, trials = ("waveform_lda",), made("rhythm")
    (one,) = fit(trials, **{"auto.effort": "normal"})
    assert (leader(one)["name"], accuracy(trials, one) > 0.9) == ("shallow", True)
    trials = made("own rhythm", 192, subjects=2)
    (one,) = fit(trials, **{"auto.effort": "normal"})
    assert (leader(one)["name"], accuracy(trials, one) > 0.75) == ("shallow, tuned to each subject", True)
    scouts = ("waveform_lda", "tangent_lr")
    last = fit(made("gaze"), **{"auto.effort": "normal"})[0].decoder.account["members"][-1]
    assert (last["name"], last["note"][:9]) == ("shallow", "Not tried")


def test_seeds_share_the_race_and_the_members_that_they_do_not_change(few):
    first, second = fit(made("rhythm"), seeds=2)
    assert all(
        a.decoders is b.decoders for a, b in zip(first.decoder.parts, second.decoder.parts, strict=True)
    )


def test_the_weights_join_independent_evidence_and_are_calibrated():
    rng = np.random.default_rng(0)
    y = rng.integers(2, size=3000)
    a, b, noise = rng.normal(size=(3, 3000)) + np.outer([0.6, 0.6, 0], 2 * y - 1)
    # Overconfident, underconfident with a bias, and useless. The true log odds are 1.2 (a + b).
    odds = np.array([3 * a, 0.2 * b + 1, noise])
    probabilities = 1 / (1 + np.exp(np.stack([odds, -odds], -1)))
    found = stack(probabilities, y)
    joined = Blend(None, (), found.weights, "product", found.offset).combine(probabilities)
    assert found.shares[2] == 0
    assert abs(joined[:, 1] - 1 / (1 + np.exp(-1.2 * (a + b)))).mean() < 0.02


def test_the_command_reports_predicts_and_resumes(few, tmp_path, capsys, monkeypatch):
    trials = made("gaze", 192, subjects=2)
    source, folder = tiny.save(tmp_path / "gaze.npz", trials), tmp_path / "run"
    keys = QUICK | {"data.source": str(source), "compute.checkpoint_seconds": 0}

    def stop(_, text):
        if "tangent_lr" in text:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jeeg.run(jeeg.load_config("auto", keys), folder, progress=stop)
    tried, fit_candidate = [], racing.fit_candidate
    monkeypatch.setattr(
        racing, "fit_candidate", lambda each, *rest: tried.append(each.name) or fit_candidate(each, *rest)
    )
    assert (
        main(["--config=auto", f"--workdir={folder}", *(f"--config.{k}={v}" for k, v in keys.items())]) == 0
    )
    assert tried[0] == "tangent_lr"

    said, page = capsys.readouterr().out, (folder / "report.html").read_text()
    for words in (
        "The most weight went to: waveform_lda",
        "slow waves, from 0.5 to 1 s, on F7",
        "eye movement",
    ):
        assert words in said
        assert words in page
    assert "Validation log loss" in page
    stored = tiny.probabilities(pd.read_csv(folder / "probabilities.csv"))
    assert_allclose(jeeg.load_model(folder).predict_proba(source, sessions="2"), stored, atol=1e-5)
    assert_allclose(stored, fit(trials)[0].outcome.probabilities[0], atol=1e-5)

    index = folder / "checkpoints/s0-f0/members.json"
    index.write_text(json.dumps(json.loads(index.read_text()) | {"members": [{}]}))
    with pytest.raises(jeeg.JeegError, match=r"members\.json is missing or damaged"):
        jeeg.load_model(folder)


def test_it_is_a_classifier_and_a_cell_of_a_study(few, tmp_path):
    trials = made("rhythm")
    model = jeeg.EEGClassifier("auto", sfreq=64, config=QUICK).fit(trials.X[:48], trials.labels[:48])
    assert model.score(trials.X[48:], trials.labels[48:]) > 0.9
    flags = {
        "configs": "auto,csp_lda",
        "seeds": 2,
        "data.source": tiny.save(tmp_path / "x.npz", trials),
    } | QUICK
    assert (
        main(["study", f"--workdir={tmp_path}/study", *(f"--config.{k}={v}" for k, v in flags.items())]) == 0
    )
    assert set(pd.read_csv(tmp_path / "study/comparison.csv").a) == {"auto"}


def test_an_ensemble_is_the_weighted_mean_of_members_with_their_own_preparation(recording, tmp_path):
    network = {
        **tiny.NETWORK,
        "train.epochs": 3,
        "data.band": (4, 20),
        "data.resample": 50,
        "split.validation": 0,
    }
    (tmp_path / "net.py").write_text(
        f"import jeeg\n\ndef get_config():\n    return jeeg.load_config('collapsed_shallow', {network})\n"
    )
    members, shared = (
        [str(tmp_path / "net.py"), "augmented_tangent"],
        {"seeds": 1, "data.source": str(recording)},
    )
    keys = shared | {"model.members": members, "model.weights": (3, 1)}
    configs = [jeeg.load_config("ensemble", keys), *(jeeg.load_config(member, shared) for member in members)]
    found = []
    for number, config in enumerate(configs):
        jeeg.run(config, tmp_path / str(number), report=False)
        found.append(tiny.probabilities(pd.read_csv(tmp_path / str(number) / "probabilities.csv")))
    assert_allclose(found[0], 0.75 * found[1] + 0.25 * found[2], atol=1e-5)
    (tmp_path / "net.py").unlink()
    assert_allclose(
        jeeg.load_model(tmp_path / "0").predict_proba(recording, sessions="2"), found[0], atol=1e-4
    )
