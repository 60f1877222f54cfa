"""`train.pretrain`: what it learns, and what it may see."""

import chex
import jax.numpy as jnp
import numpy as np
import own_code
import pandas as pd
import pytest
import toy
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jeeg
from jeeg.data.dataset import Dataset
from jeeg.learners.factory import resolve
from jeeg.learners.pretraining_data import PretrainingData
from jeeg.splits import make_folds
from jeeg.training.loop import NetworkFit
from jeeg.training.objectives import describe_patches, paired_cross_entropy

DATA = toy.trials(gain=4)
MASKED = {"train__pretrain": "masked", "train__pretrain_epochs": 20, "train__learning_rate": 0.02}


def test_the_contrastive_loss_matches_its_definition():
    views = np.random.default_rng(0).normal(size=(2, 5, 3)).astype(np.float32)
    unit = views.reshape(10, 3) / np.linalg.norm(views.reshape(10, 3), axis=1, keepdims=True)
    scores = unit @ unit.T / 0.2
    losses = [logsumexp(np.delete(scores[k], k)) - scores[k, (k + 5) % 10] for k in range(10)]
    assert paired_cross_entropy(*views) == pytest.approx(np.mean(losses), rel=1e-4)


def test_a_patch_is_described_by_its_octaves_and_its_means():
    x = np.random.default_rng(0).normal(0, 0.01, (1, 1, 256)).astype(np.float32)
    x[..., 32:64] += 3 + np.sin(2 * np.pi * 6 * np.arange(32) / 32)  # bin 6 of the second of 8 patches
    values = np.asarray(describe_patches(x))[0, 0]
    assert np.unravel_index(values[:, :-4].argmax(), (8, 5)) == (1, 2)
    assert_allclose(values[:, -4:], x.reshape(8, 4, 8).mean(-1), atol=1e-5)


@pytest.mark.parametrize(("model", "objective"), [("two_layers", "masked"), ("stock_nnx", "contrastive")])
def test_pretraining_lowers_its_loss_and_reads_no_label(model, objective):
    layer = "encoder" if model == "two_layers" else "conv"
    keys = MASKED | {"train__pretrain": objective, "train__freeze": layer}
    outcome = own_code.outcomes(DATA, model, **keys)[0, "all"]
    assert outcome.pretraining_loss[-5:].mean() < 0.9 * outcome.pretraining_loss[0]

    shuffled = DATA.replace(y=np.random.default_rng(0).permutation(DATA.y))
    config = own_code.config(model, **keys)
    other = toy.outcomes(shuffled, [0], folds_from=DATA, model__name=config.model.name, **keys)[0, "all"]
    chex.assert_trees_all_equal(other.model["params"][layer], outcome.model["params"][layer])
    assert not np.allclose(other.model["params"]["head"]["kernel"], outcome.model["params"]["head"]["kernel"])


def test_a_registered_loss_pretrains_and_may_not_read_labels():
    jeeg.register_loss(
        "towards_three", lambda outputs, batch: ((batch.params["encoder"]["bias"] - 3) ** 2).sum()
    )
    keys = {"train__pretrain": "towards_three", "train__pretrain_epochs": 60, "train__freeze": "encoder"}
    assert_allclose(own_code.outcomes(DATA, **keys)[0, "all"].model["params"]["encoder"]["bias"], 3, atol=0.1)
    jeeg.register_loss("supervised", lambda outputs, batch: jnp.mean(outputs * batch.targets))
    with pytest.raises(jeeg.JeegError, match="pre-training has no labels"):
        own_code.outcomes(DATA, train__pretrain="supervised")


def seen_in_pretraining(tmp_path, unlabelled, **keys):
    """Return the first fold, and a mask of the unlabelled trials that it pre-trains on."""
    path = tmp_path / "unlabelled.npz"
    np.savez(path, sfreq=100, **unlabelled)
    config = resolve(own_code.config(data__unlabelled=str(path), **MASKED, **keys))
    signals = PretrainingData(config, Dataset(config.data, DATA))
    fold = make_folds(DATA, config.split, 0)[0]
    return fold, np.isin(unlabelled["X"][:, 0, 0], signals.trials.X[signals.allowed(fold), 0, 0])


OTHER = toy.trials(seed=1).X
NAMES = {"subject": DATA.subject, "session": DATA.session}
RENAMED = np.char.add("person ", np.array(list("abc"))[DATA.subject.astype(int) - 1])
ONE_COPY_EACH = np.where((np.arange(120) % 40 == 0)[:, None, None], DATA.X, OTHER)


@pytest.mark.parametrize(
    ("protocol", "unlabelled", "expected"),
    [
        ("cross_subject", {"X": OTHER, **NAMES}, DATA.subject != "1"),
        ("cross_subject", {"X": OTHER, "subject": np.char.add("sub-0", DATA.subject)}, DATA.subject != "1"),
        ("cross_subject", {"X": ONE_COPY_EACH, "subject": RENAMED}, DATA.subject != "1"),
        ("pooled", {"X": OTHER, **NAMES}, DATA.session != "2"),
        ("pooled", {"X": OTHER, "subject": RENAMED}, np.ones(120, bool)),
    ],
)
def test_unlabelled_trials_of_test_people_and_sessions_are_left_out(protocol, unlabelled, expected, tmp_path):
    _, is_seen = seen_in_pretraining(tmp_path, unlabelled, split__protocol=protocol, split__validation=0)
    assert (is_seen == expected).all()


def test_the_dataset_itself_adds_the_trials_that_train_size_has_dropped(tmp_path):
    fold, is_seen = seen_in_pretraining(
        tmp_path, {"X": DATA.X, **NAMES}, split__protocol="kfold", split__train_size=0.2
    )
    assert len(fold.train) < 30
    assert set(np.flatnonzero(~is_seen)) == {*fold.test, *fold.valid}


def test_a_source_without_subjects_loses_copies_of_test_trials_and_is_warned_of(tmp_path, caplog):
    _, is_seen = seen_in_pretraining(tmp_path, {"X": ONE_COPY_EACH}, split__protocol="cross_subject")
    assert list(np.flatnonzero(~is_seen[:40])) == [0]
    assert "its subjects (unnamed) are taken to be other people" in caplog.text


def test_pretraining_on_test_signals_is_marked(tmp_path):
    _, is_seen = seen_in_pretraining(tmp_path, {"X": OTHER, **NAMES}, train__pretrain_on_test=True)
    assert is_seen.all()
    for on_test in (False, True):
        folder = tmp_path / str(on_test)
        results = jeeg.run(own_code.config(train__pretrain_on_test=on_test, **MASKED), folder, trials=DATA)
        texts = [
            str(results.note[0]),
            *((folder / name).read_text() for name in ("audit.csv", "report.html")),
        ]
        assert ["pre-trained on the test signals" in text for text in texts] == [on_test] * 3


def test_an_ensemble_is_marked_if_a_member_pretrains_on_test_signals(tmp_path):
    member = tmp_path / "member.py"
    member.write_text(
        "import toy\ndef get_config():\n"
        "    return toy.config(train__pretrain='masked', train__pretrain_on_test=True)"
    )
    config = jeeg.load_config("ensemble", {"model.members": [str(member)], "seeds": 1})
    results = jeeg.run(config, tmp_path / "work", trials=DATA, report=False)
    assert results.note.str.contains("pre-trained on the test signals").all()


def test_a_resting_recording_gives_windows_beside_the_epochs_of_another(real_data):
    folder = real_data / "eegmmidb"
    keys = {"data__source": folder / "S002/S002R04.edf", "data__events": "T1,T2", "data__window": (0, 4)}
    rest_and_task = f"{folder}/S001/S001R01.edf,{folder}/S001/S001R04.edf"
    config = resolve(own_code.config(data__unlabelled=rest_and_task, **MASKED, **keys))
    signals = PretrainingData(config, Dataset(config.data))
    assert len(signals.trials) == 15 + 15 + 61 // 4


@pytest.mark.parametrize("stop_at", [5, 22])  # in pre-training, and after it
def test_a_stopped_job_resumes_without_repeating_an_epoch(stop_at, tmp_path, monkeypatch):
    def run(name):
        keys = MASKED | {"train__pretrain_epochs": 20, "compute__checkpoint_seconds": 0}
        jeeg.run(own_code.config(seeds=1, **keys), tmp_path / name, trials=DATA, report=False)
        return [pd.read_csv(tmp_path / name / file) for file in ("pretraining.csv", "probabilities.csv")]

    epochs = []
    train_epoch = NetworkFit.train_epoch

    def counted(fit):
        epochs.append(True)
        if len(epochs) == stop_at:
            raise KeyboardInterrupt
        train_epoch(fit)

    monkeypatch.setattr(NetworkFit, "train_epoch", counted)
    with pytest.raises(KeyboardInterrupt):
        run("resumed")
    resumed = run("resumed")
    assert len(epochs) == 20 + 5 + 1
    assert not list(tmp_path.rglob("pretraining"))
    for table, expected in zip(resumed, run("unbroken"), strict=True):
        pd.testing.assert_frame_equal(table, expected)
