"""Every cell of every `:paper` study, on small files in the real layout: its data, its split and one step."""

import dataclasses
import functools
import importlib.util
import socket
import warnings

import jax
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
from jeeg.training.step import Trainer
from jeeg.training.task import Task
from jeeg.training.tracker import Tracker

pytestmark = pytest.mark.skipif(
    not all(map(importlib.util.find_spec, ("moabb", "tsfresh"))),
    reason="needs the extras 'datasets' and 'features'",
)
STUDIES = [name for name in bundled("experiments") if not name.startswith("real_")]
SUBJECTS = (1, 2, 3, 4, 5)
FEWER = {"kernels": 50, "trees": 5}


@pytest.fixture(scope="module", autouse=True)
def files(tmp_path_factory):
    """MOABB's own loaders read the files. Its sets are cut to the five subjects that five groups need."""
    with warnings.catch_warnings(action="ignore"):
        from moabb import datasets

    folder, initialise = tmp_path_factory.mktemp("papers"), datasets.base.BaseDataset.__init__
    paper_files.bnci(folder, SUBJECTS)
    paper_files.mindbigdata(folder)
    paper_files.course(folder / "course")

    def with_few_subjects(self, *arguments, **keys):
        initialise(self, *arguments, **keys)
        self.subject_list = list(SUBJECTS)

    def path_of(self, subject, *_, **__):
        return [str(paper_files.brain_invaders(folder, type(self).__name__, subject))]

    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for owner, name in ((socket, "getaddrinfo"), (socket.socket, "connect")):
            patch.setattr(owner, name, lambda *_, **__: pytest.fail("a test reached for the network"))
        patch.delenv("MOABB_DOWNLOAD_PROVIDER", raising=False)
        for name in ("_MNE_FAKE_HOME_DIR", "MNE_DATA", "MNE_DATASETS_BNCI_PATH"):
            patch.setenv(name, str(folder))
        patch.setattr(datasets.base.BaseDataset, "__init__", with_few_subjects)
        for name in ("BI2013a", "BI2014a", "BI2014b", "BI2015a", "BI2015b"):
            patch.setattr(getattr(datasets, name), "data_path", path_of)
        # MOABB takes far longer over a subject than jeeg does, and cells differ only after it.
        fetch, fetched = datasets.base.BaseDataset.get_data, {}

        def once(self, subjects):
            if (key := (type(self), *subjects)) not in fetched:
                fetched[key] = fetch(self, subjects)
            return {s: {k: dict(runs) for k, runs in own.items()} for s, own in fetched[key].items()}

        patch.setattr(datasets.base.BaseDataset, "get_data", once)
        yield


_DATASETS, _DONE = {}, set()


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
    new = repr(key) not in _DONE
    _DONE.add(repr(key))
    return new


def take_a_step(config):
    """Fit a pipeline, or trace a network. Work that an alike cell has done is left out, to save minutes."""
    data, run, learner, how = data_of(config), first_run(config), make_learner(config), config.train
    trials = data.prepared(learner.preparation)
    if not registry.entry(config.model).is_network:
        registry.build(config.model, config.fields, sfreq=trials.sfreq)
        if is_new(config.model, config.data.task):
            fields = {
                key: min(config.fields[key], most) for key, most in FEWER.items() if key in config.fields
            }
            quick = make_learner(dataclasses.replace(config, fields=config.fields | fields))
            few = dataclasses.replace(run.fold, train=run.fold.train[:16], test=run.fold.test[:2])
            (fit,) = quick.fit(data, [dataclasses.replace(run, fold=few)], Context())
            assert not fit.outcome.failure
        return
    network = learner.network(Shape.of(trials))
    # A size that does not fit shows in the forward pass. It is traced for each value at each trial length.
    values = [*config.fields.items(), trials.X.shape[1], config.augment.downsample]
    if sum(is_new(config.model, trials.X.shape[2], value) for value in values):
        network.check()
    if is_new(config.model, config.augment):
        trainer = Trainer(network, config.augment, how.optimizer, how.betas, how.schedule, None, False)
        task = Task(0, 0, run.fold, Scaler(trials.X, config.data.scale).fit(run.fold.train))
        job = Tracker(task, trials.y, len(trials.classes), how, how.batch_size).job()
        state, batch = jax.eval_shape(trainer.init, job), run.fold.train[:2]
        assert jax.eval_shape(trainer.step, state, job, trials.X[batch], trials.y[batch])[0] == state


@pytest.mark.parametrize("name", STUDIES)
def test_every_cell_reads_its_data_splits_it_and_takes_a_step(name):
    for cell, config in configs_of(name).items():
        try:
            take_a_step(config)
        except Exception as error:
            error.add_note(f"In the cell {cell}")
            raise


@pytest.mark.parametrize(("source", "first"), [(None, "1"), ("course", "0")])
@pytest.mark.parametrize("name", ["hager_one_subject", "zhang_one_subject"])
def test_the_one_subject_is_the_first_however_subjects_are_counted(name, source, first):
    for cell, config in configs_of(name, source).items():
        trials, fold = data_of(config).trials, first_run(config).fold
        people = {"one": {first}, "all": {*trials.subjects}, "others": {*trials.subjects} - {first}}
        trained, tested = (part.partition("=")[2] for part in cell.rstrip(")").split(", "))
        assert ({*trials.subject[fold.train]}, {*trials.subject[fold.test]}) == (
            people[trained],
            people[tested],
        )


def test_muglikar_s_binary_task_has_ten_digits_to_one_rest():
    config = configs_of("muglikar_tables")["tst (device=EPOC, task=binary_by_code)"]
    assert config.data.per_class == 159
    labels = Dataset(dataclasses.replace(config.data, per_class=2)).trials.labels.tolist()
    assert (labels.count("digit"), labels.count("none")) == (20, 2)


def test_vinther_s_two_classes_have_22_channels_and_half_of_2a():
    whole, hands, real = (
        data_of(configs_of("vinther_table")[f"shallow (dataset={name})"]).trials
        for name in ("2a", "2a_hands", "2b")
    )
    assert (hands.classes, hands.X.shape) == (("left_hand", "right_hand"), (len(whole) // 2, 22, 1000))
    assert len(real.ch_names) == 3


def test_aristimunha_s_sets_have_its_seven_or_ten_channels():
    for cell, config in configs_of("aristimunha_groups").items():
        assert len(data_of(config).trials.ch_names) == (7 if "=BNCI" in cell or "=D1" in cell else 10)
