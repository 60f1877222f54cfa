"""`train.init_from`: fine-tuning the networks of another work folder."""

import logging

import numpy as np
import pytest
import tiny
from numpy.testing import assert_allclose

import jeeg

NO_LEARNING = 1e-9  # a learning rate that leaves the weights where they start


@pytest.fixture(scope="module")
def new_subject(tmp_path_factory):
    trials = jeeg.load("simulated", size=(3, 2, 24), subjects="3", channels=tiny.CHANNELS)
    return tiny.save(tmp_path_factory.mktemp("data") / "new.npz", trials)


def parameters(model):
    return [member.decoder.variables["params"] for member in model.members]


def test_each_seed_starts_from_the_weights_of_the_same_seed_and_trains_on(pooled, new_subject, tmp_path):
    before = parameters(jeeg.load_model(pooled))
    assert not np.allclose(before[0]["stem"]["kernel"], before[1]["stem"]["kernel"], atol=0.01)
    config = tiny.config(new_subject, train__init_from=str(pooled), train__learning_rate=NO_LEARNING)
    jeeg.run(config, tmp_path / "unchanged", report=False)
    for old, new in zip(before, parameters(jeeg.load_model(tmp_path / "unchanged")), strict=True):
        assert_allclose(new["stem"]["kernel"], old["stem"]["kernel"], atol=1e-6)
        assert_allclose(new["Dense_0"]["kernel"], old["Dense_0"]["kernel"], atol=1e-6)

    trials = jeeg.load(new_subject, **tiny.PREPARATION)
    tuned = tiny.classifier(init_from=pooled, learning_rate=2e-4).fit(trials)
    change = parameters(tuned.model_)[0]["stem"]["kernel"] - before[0]["stem"]["kernel"]
    assert 1e-4 < abs(change).max() < 0.03


def test_new_classes_get_a_new_last_layer(pooled, new_subject, caplog):
    trials = jeeg.load(new_subject, **tiny.PREPARATION)
    y = np.where(np.char.endswith(trials.labels, "hand"), "hand", "other")
    with caplog.at_level(logging.INFO, "jeeg"):
        tuned = tiny.classifier(init_from=pooled, learning_rate=NO_LEARNING).fit(trials, y)
    old, new = parameters(jeeg.load_model(pooled))[0], parameters(tuned.model_)[0]
    assert_allclose(new["stem"]["kernel"], old["stem"]["kernel"], atol=1e-6)
    assert tuned.predict_proba(trials).shape == (48, 2)
    assert "start afresh: Dense_0." in caplog.text


def test_each_subject_starts_from_their_own_model(per_subject, recording, tmp_path):
    keys = {"seeds": 1, "split__protocol": "per_subject", "train__learning_rate": NO_LEARNING}
    jeeg.run(tiny.config(recording, train__init_from=str(per_subject), **keys), tmp_path, report=False)
    before, after = parameters(jeeg.load_model(per_subject)), parameters(jeeg.load_model(tmp_path))
    for old, new in zip(before, after, strict=True):
        assert_allclose(new["stem"]["kernel"], old["stem"]["kernel"], atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"split__test_sessions": "1"}, "32 test trials of fold 'all' were used to train"),
        ({"data__channels": "C4,Cz,C3"}, "Set data.channels=C3,Cz,C4"),
        ({"data__resample": 100}, "Set data.resample=50"),
        ({"model__filters": 4}, "model.filters is 3 there and 4 here"),
        ({"model": "shallow"}, "cannot start 'shallow'"),
        ({"model": "csp_lda"}, "needs a network"),
        ({"train__init_fold": "2"}, "no model for fold '2'"),
    ],
)
def test_an_incompatible_source_folder_is_refused(pooled, recording, tmp_path, changes, message):
    with pytest.raises(jeeg.JeegError, match=message):
        jeeg.run(tiny.config(recording, train__init_from=str(pooled), **changes), tmp_path, report=False)


def test_other_preprocessing_gives_a_warning(pooled, recording, tmp_path, caplog):
    keys = {"seeds": 1, "data__band": (5, 20), "train__epochs": 1}
    jeeg.run(tiny.config(recording, train__init_from=str(pooled), **keys), tmp_path, report=False)
    assert "other preprocessing (data.band)" in caplog.text
