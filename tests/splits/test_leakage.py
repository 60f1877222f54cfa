"""Groups stay together at every stage, and the check before each fit fires if they do not."""

import dataclasses
import logging

import numpy as np
import pytest
import toy
from numpy.testing import assert_array_equal

import jeeg
from jeeg import splits
from jeeg.data.dataset import Dataset
from jeeg.learners import fine_tuning
from jeeg.learners.factory import resolve
from jeeg.learners.selection import search
from jeeg.runs import fitting
from jeeg.splits import Run, SplitSettings, inner_folds, make_folds, make_runs, outer_cv
from jeeg.splits.leakage import LeakError


def noise(count, n_samples=20):
    return np.random.default_rng(0).normal(0, 10, (count, 3, n_samples))


def people(labels, trials_each=6, **attributes):
    subject = np.repeat(np.arange(len(labels)), trials_each)
    return jeeg.Trials(noise(len(subject)), np.array(labels)[subject], 20, subject=subject, **attributes)


def interleaved_recordings(n_recordings=20):
    recording = np.arange(8 * n_recordings) % n_recordings
    return jeeg.Trials(noise(len(recording)), recording % 2, 20, recording=recording)


def overlapping_trials():
    y = np.random.default_rng(0).integers(2, size=300)
    return jeeg.Trials(noise(300), y, 20, onset=0.25 * np.arange(300))


def one_recording_a_class():
    subject, y = np.indices((6, 2)).reshape(2, -1)
    recordings = jeeg.Trials(noise(12, 400), y, 20, subject=subject, recording=np.arange(12))
    return jeeg.load(recordings, windows=(1, 0.5))


def at_every_stage(trials, outer):
    inner, _ = inner_folds(trials, outer, 3)
    return [outer, *(splits.with_validation(trials, fold, 0.2) for fold in inner)]


def assert_kept_together(ids, fold):
    parts = [set(ids[part]) for part in (fold.train, fold.valid, fold.test)]
    assert all(parts)
    assert sum(map(len, parts)) == len(set.union(*parts))


def test_pretraining_holds_out_the_test_windows_of_every_subject():
    trials, settings = one_recording_a_class(), SplitSettings("per_subject")
    (pooled,) = splits.pretraining_runs(trials, settings, range(1))
    folds = make_folds(trials, settings, 0)
    for part in ("train", "valid", "test"):
        joined = np.sort(np.concatenate([getattr(fold, part) for fold in folds]))
        assert_array_equal(getattr(pooled.fold, part), joined)
    start = trials.onset + 1000 * trials.whole
    assert abs(start[pooled.fold.test, None] - start[pooled.fold.train_and_valid]).min() >= 1


@pytest.mark.parametrize(
    "keys", [{}, {"test_fraction": 0.3}, {"test_subjects": ("2",), "calibration": 8}, {"train_size": 0.5}]
)
def test_pretraining_on_cued_trials_is_the_pooled_protocol(keys):
    trials = toy.trials()
    for run in splits.pretraining_runs(trials, SplitSettings("per_subject", **keys), range(2)):
        (pooled,) = make_folds(trials, SplitSettings(**keys), run.seed)
        for part in ("train", "valid", "test"):
            assert_array_equal(getattr(run.fold, part), getattr(pooled, part))


@pytest.mark.parametrize("protocol", ["pooled", "kfold"])
def test_inner_folds_keep_interleaved_recordings_together(protocol):
    trials = interleaved_recordings()
    outer = make_folds(trials, SplitSettings(protocol, group="recording"), 0)[0]
    for fold in at_every_stage(trials, outer):
        assert_kept_together(trials.recording, fold)
    assert inner_folds(trials, outer, 3)[1] == "recordings"


def test_too_few_groups_for_inner_folds_are_divided_with_a_warning(caplog):
    outer_cv.warn_of_too_few_groups.cache_clear()
    trials = interleaved_recordings(4)
    (outer,) = make_folds(trials, SplitSettings(group="recording", validation=0), 0)
    with caplog.at_level(logging.WARNING):
        folds, held_out = inner_folds(trials, outer, 3)
    assert (len(folds), held_out) == (3, "blocks of trials")
    assert "cannot keep each recording together" in caplog.text


def test_no_fold_of_any_stage_trains_on_trials_that_overlap_its_test_trials():
    trials = overlapping_trials()
    (outer,) = make_folds(trials, SplitSettings(), 0)
    for fold in at_every_stage(trials, outer):
        assert abs(trials.onset[fold.test, None] - trials.onset[fold.train_and_valid]).min() >= 1
        distance = abs(trials.onset[fold.valid, None] - trials.onset[fold.train]).min(axis=1)
        assert (distance >= 1).mean() > 0.5  # all but those at the border of a piece


@pytest.mark.parametrize("trials_each", [1, 6])
@pytest.mark.parametrize(
    "keys", [{}, {"protocol": "kfold"}, {"protocol": "cross_subject", "folds": 3}, {"group": "session"}]
)
def test_people_with_one_label_are_drawn_whole_and_by_class(keys, trials_each):
    trials = people([0, 0, 1] * 10, trials_each, session=np.arange(30 * trials_each) % 2)
    for outer in make_folds(trials, SplitSettings(**keys), 0):
        for fold in at_every_stage(trials, outer):
            assert_kept_together(trials.subject, fold)
        assert trials.y[outer.test].mean() == pytest.approx(1 / 3, abs=0.07)


@pytest.mark.parametrize(("labels", "unit"), [([0, 1] * 4, "trial"), ([0, 1], "auto")])
def test_people_are_divided_if_the_unit_says_so_or_each_class_is_one_person(labels, unit):
    trials = people(labels)
    (fold,) = make_folds(trials, SplitSettings(unit=unit), 0)
    assert set(trials.subject[fold.test]) == set(trials.subject[fold.train])


def test_a_class_of_one_person_cannot_be_held_out():
    with pytest.raises(jeeg.JeegError, match="two people or more"):
        make_folds(people([0, 0, 0, 1]), SplitSettings("kfold"), 0)


def test_two_folds_of_alternating_patients_and_controls_have_both_classes():
    trials = people([0, 1] * 4)
    for seed in (0, 1):
        folds = make_folds(trials, SplitSettings("cross_subject", folds=2), seed)
        assert [sorted(set(trials.subject[fold.test])) for fold in folds] == [list("0145"), list("2367")]


def test_a_named_test_session_may_divide_a_person():
    trials = people([0, 1] * 4, session=np.arange(48) % 2)
    (fold,) = make_folds(trials, SplitSettings(test_sessions=("1",)), 0)
    splits.check_no_leak(trials, at_every_stage(trials, fold))
    assert not set(trials.subject[fold.train]) & set(trials.subject[fold.valid])


def test_the_description_gives_a_validation_share_only_to_a_learner_that_has_one(tmp_path):
    trials = toy.trials()
    assert "20% of the other trials are for validation" in splits.describe(trials, SplitSettings())
    jeeg.run(jeeg.load_config("tangent_lr", {"seeds": 1}), tmp_path, trials=trials, report=False)
    assert "for validation" not in (tmp_path / "config.json").read_text()


def fit(config, trials, change=lambda fold: fold):
    config = resolve(config)
    runs = [Run(0, run.number, change(run.fold)) for run in make_runs(trials, config.split, range(1))]
    return list(fitting.fit_in_memory(config, Dataset(config.data, trials), runs))


def train_on_a_test_trial(fold):
    return dataclasses.replace(fold, train=np.union1d(fold.train, fold.test[:1]))


def move_a_test_trial_to_validation(fold):
    return dataclasses.replace(fold, valid=np.union1d(fold.valid, fold.test[:1]), test=fold.test[1:])


@pytest.mark.parametrize(
    ("trials", "change", "message"),
    [
        (toy.trials(), train_on_a_test_trial, "are test trials"),
        (overlapping_trials(), move_a_test_trial_to_validation, "share samples"),
        (people([0, 1] * 5), move_a_test_trial_to_validation, "same person"),
    ],
)
def test_a_leaking_outer_fold_is_not_fitted(trials, change, message):
    with pytest.raises(LeakError, match=message):
        fit(jeeg.load_config("tangent_lr"), trials, change)


def test_pretraining_on_another_protocols_folds_is_refused(monkeypatch):
    monkeypatch.setattr(
        fine_tuning, "pretraining_runs", lambda trials, _, seeds: make_runs(trials, SplitSettings(), seeds)
    )
    with pytest.raises(LeakError, match="fold 'all' are test trials"):
        fit(toy.config(split__protocol="per_subject", train__subject_epochs=1), one_recording_a_class())


def test_a_leaking_inner_fold_stops_a_search(monkeypatch):
    monkeypatch.setattr(
        search, "with_validation", lambda _, fold, share: move_a_test_trial_to_validation(fold)
    )
    config = jeeg.load_config("tangent_lr", {"search.candidates": 2, "split.group": "recording"})
    with pytest.raises(LeakError, match="fold '1' are test trials"):
        fit(config, interleaved_recordings())


@pytest.mark.parametrize("attribute", ["dataset", "recording", "onset"])
def test_the_same_signals_with_other_origins_need_another_folder(attribute, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config, index = jeeg.load_config("tangent_lr", {"seeds": 1}), np.arange(120)
    first, second = (toy.trials().replace(**{attribute: values}) for values in (index // 2, index // 3))
    jeeg.run(config, trials=first, report=False)
    (folder,) = (tmp_path / "runs").iterdir()
    with pytest.raises(jeeg.JeegError, match="recordings or onsets differ"):
        jeeg.run(config, folder, trials=second, report=False)
    jeeg.run(config, trials=second, report=False)
    assert len(list((tmp_path / "runs").iterdir())) == 2
