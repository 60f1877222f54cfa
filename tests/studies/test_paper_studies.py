"""Every cell of every `:paper` study, on small files in the real layout: its data, its split and one step."""

import dataclasses
import functools
import importlib.util
import re
import socket
import warnings

import jax
import numpy as np
import pytest
from studies import paper_files

from jeeg.config import bundled
from jeeg.data.dataset import Dataset, Shape
from jeeg.data.preprocessing.scaling import Scaler
from jeeg.learners import registry
from jeeg.learners.base import Context
from jeeg.learners.factory import make_learner
from jeeg.splits import make_runs
from jeeg.studies.cells import make_cells
from jeeg.studies.design import read_design
from jeeg.training.step import Examples, Trainer
from jeeg.training.task import Task
from jeeg.training.tracker import Tracker

pytestmark = pytest.mark.skipif(
    not all(map(importlib.util.find_spec, ("moabb", "tsfresh"))),
    reason="needs the extras 'datasets' and 'features'",
)
STUDIES = [
    name for name, path in bundled("experiments").items() if ":paper" in path.read_text(encoding="utf-8")
]
SUBJECTS = (1, 2, 3, 4, 5)
MAX_FIELD_VALUES = {"kernels": 50, "trees": 5}  # to keep the fits quick


@pytest.fixture(scope="module", autouse=True)
def files(tmp_path_factory):
    """Write the files for MOABB's real loaders, and limit its datasets to the five subjects of five folds."""
    with warnings.catch_warnings(action="ignore"):
        from moabb import datasets

    folder = tmp_path_factory.mktemp("papers")
    paper_files.write_bnci(folder, SUBJECTS)
    paper_files.write_mindbigdata(folder)
    paper_files.write_course_split(folder / "course")

    original_init = datasets.base.BaseDataset.__init__

    def init_with_few_subjects(self, *args, **kwargs):
        original_init(self, *args, **kwargs)
        self.subject_list = list(SUBJECTS)

    def brain_invaders_path(self, subject, *_, **__):
        return [str(paper_files.write_brain_invaders(folder, type(self).__name__, subject))]

    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for owner, name in ((socket, "getaddrinfo"), (socket.socket, "connect")):
            patch.setattr(owner, name, lambda *_, **__: pytest.fail("a test reached for the network"))
        patch.delenv("MOABB_DOWNLOAD_PROVIDER", raising=False)
        for name in ("_MNE_FAKE_HOME_DIR", "MNE_DATA", "MNE_DATASETS_BNCI_PATH"):
            patch.setenv(name, str(folder))
        patch.setattr(datasets.base.BaseDataset, "__init__", init_with_few_subjects)
        for name in paper_files.BRAIN_INVADERS:
            patch.setattr(getattr(datasets, name), "data_path", brain_invaders_path)
        patch.setattr(datasets.base.BaseDataset, "get_data", cached(datasets.base.BaseDataset.get_data))
        yield


def cached(get_data):
    """Cache MOABB's `get_data`, which is far slower than jeeg's preprocessing and the same for all cells."""
    cache = {}

    def cached_get_data(self, subjects):
        key = (type(self), *subjects)
        if key not in cache:
            cache[key] = get_data(self, subjects)
        # Return new dictionaries, which the caller may change.
        return {
            subject: {session: dict(runs) for session, runs in sessions.items()}
            for subject, sessions in cache[key].items()
        }

    return cached_get_data


_DATASETS = {}
_SEEN = set()


def data_of(config):
    subjects = config.data.subjects and config.data.subjects[: len(SUBJECTS)]
    settings = dataclasses.replace(config.data, subjects=subjects, cache=False)
    return _DATASETS.setdefault(repr(settings), Dataset(settings))


@functools.cache
def configs_of(name, source=None):
    cells = make_cells(read_design(f"{name}:paper", {"data.source": source} if source else {}))
    return {cell.name: cell.load() for cell in cells}


def first_run(config):
    return make_runs(data_of(config).trials, config.split, range(1))[0]


def is_new(*key):
    """Whether this is the first call with this key. Cells skip the work that a similar cell has done."""
    new = repr(key) not in _SEEN
    _SEEN.add(repr(key))
    return new


def fit_pipeline(config, data, trials, run):
    registry.build(config.model, config.fields, sfreq=trials.sfreq)
    if not is_new(config.model, config.data.task):
        return
    fields = dict(config.fields)
    for key, limit in MAX_FIELD_VALUES.items():
        if key in fields:
            fields[key] = min(fields[key], limit)
    learner = make_learner(dataclasses.replace(config, fields=fields))
    small_fold = dataclasses.replace(run.fold, train=run.fold.train[:16], test=run.fold.test[:2])
    (fit,) = learner.fit(data, [dataclasses.replace(run, fold=small_fold)], Context())
    assert not fit.outcome.failure


def trace_network(config, network, trials, run):
    # A size that does not fit fails in the forward pass, so trace that for each value at each trial length.
    _, n_channels, n_samples = trials.X.shape
    values = [*config.fields.items(), n_channels, config.augment.downsample]
    new_values = [value for value in values if is_new(config.model, n_samples, value)]
    if new_values:
        network.check()
    if not is_new(config.model, config.augment):
        return
    train = config.train
    trainer = Trainer.from_config(network, config, trials)
    task = Task(0, 0, run.fold, Scaler(trials.X, config.data.scale).fit(run.fold.train))
    job = Tracker(task, trials.y, trials.target_type, train, train.batch_size).constants()
    state = jax.eval_shape(trainer.init, job)
    batch = run.fold.train[:2]
    new_state, _ = jax.eval_shape(
        trainer.step, state, job, Examples(trials.X[batch], trials.y[batch], *np.zeros((2, 2), int))
    )
    assert new_state == state


def take_a_step(config):
    """Load and split a cell's data, and then fit its pipeline or trace its network's training step."""
    data = data_of(config)
    run = first_run(config)
    learner = make_learner(config)
    trials = data.prepared(learner.preparation)
    if registry.entry(config.model).is_network:
        trace_network(config, learner.network(Shape.of(trials)), trials, run)
    else:
        fit_pipeline(config, data, trials, run)


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.slow
def test_every_cell_reads_its_data_splits_it_and_takes_a_step(name):
    for cell, config in configs_of(name).items():
        try:
            take_a_step(config)
        except Exception as error:
            error.add_note(f"In the cell {cell}")
            raise


@pytest.mark.parametrize(("source", "first"), [(None, "1"), ("course", "0")])
@pytest.mark.parametrize("name", ["hager_one_subject", "zhang_one_subject"])
def test_the_single_subject_is_the_first_whether_numbered_from_0_or_1(name, source, first):
    for cell, config in configs_of(name, source).items():
        trials = data_of(config).trials
        fold = first_run(config).fold
        subjects = {"one": {first}, "all": set(trials.subjects), "others": set(trials.subjects) - {first}}
        trained_on, tested_on = re.search(r"trained_on=(\w+), tested_on=(\w+)", cell).groups()
        assert set(trials.subject[fold.train]) == subjects[trained_on]
        assert set(trials.subject[fold.test]) == subjects[tested_on]


def test_muglikar_binary_task_has_ten_digit_trials_to_one_rest_trial():
    config = configs_of("muglikar_tables")["tst (device=EPOC, task=binary_by_code)"]
    assert config.data.per_class == 159
    labels = Dataset(dataclasses.replace(config.data, per_class=2)).trials.labels.tolist()
    assert (labels.count("digit"), labels.count("none")) == (20, 2)


def test_vinther_two_class_data_has_22_channels_and_half_the_trials_of_2a():
    full_2a, hands_2a, real_2b = (
        data_of(configs_of("vinther_table")[f"shallow (dataset={name})"]).trials
        for name in ("2a", "2a_hands", "2b")
    )
    assert (hands_2a.classes, hands_2a.X.shape) == (
        ("left_hand", "right_hand"),
        (len(full_2a) // 2, 22, 1000),
    )
    assert len(real_2b.ch_names) == 3


def test_aristimunha_datasets_have_seven_or_ten_channels():
    for cell, config in configs_of("aristimunha_groups").items():
        assert len(data_of(config).trials.ch_names) == (7 if "=BNCI" in cell or "=D1" in cell else 10)
