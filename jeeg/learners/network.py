"""Flax modules as learners. The training loop itself is in `jeeg.training`."""

import contextlib
import dataclasses
import functools
import json
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np

from jeeg import files
from jeeg.code_fingerprint import fingerprint
from jeeg.config import Config
from jeeg.data.dataset import Dataset, Preparation, Shape
from jeeg.data.new_data import conform
from jeeg.data.preprocessing.scaling import Scaler, Scaling
from jeeg.errors import WorkdirError
from jeeg.learners import capabilities, registry, warm_start
from jeeg.learners.base import Context, Fit, Learner, sub_progress
from jeeg.splits import Run
from jeeg.targets import Regression
from jeeg.training.adapters import call_arguments
from jeeg.training.checkpoints import damaged_file_error, load_tree, save_tree
from jeeg.training.compile_cache import CachedFunction
from jeeg.training.flat_network import EMBEDDING_BATCH_SIZE, Network
from jeeg.training.kernel_build import load_kernels
from jeeg.training.loop import NetworkFit
from jeeg.training.step import Trainer
from jeeg.training.subjects import UNSEEN, distinct_names, indices_into
from jeeg.training.task import Task
from jeeg.trials import Trials

log = logging.getLogger("jeeg")

_note_once = functools.cache(log.info)

_SUBJECTS_FILE = "subjects.json"
_PREDICTION_BATCH_SIZE = 32


@dataclasses.dataclass(frozen=True, eq=False)
class NetworkDecoder:
    """A trained network.

    Attributes:
        learner: The learner that fitted it, which builds the Flax module.
        shape: The trials that it takes.
        scaling: Applied to the signals before the network.
        variables: The parameters and batch statistics, as nested dicts of arrays.
        unit: For regression, the mean and the standard deviation of the training targets. The network
            predicts the target standardised with these.
        subjects: The names that its subject indices refer to. They are stored only if the module uses them.
    """

    learner: "NetworkLearner"
    shape: Shape
    scaling: Scaling
    variables: Any
    unit: tuple[float, float] | None = None
    subjects: tuple[str, ...] = ()

    @property
    def network(self) -> Network:
        """The Flax module, bound to the shape of the trials."""
        return self.learner.network(self.shape, len(self.subjects))

    def predict(self, data: Dataset, index: np.ndarray) -> np.ndarray:
        # Batches are padded to one of two sizes, so at most two programs are compiled. Streams use size 1.
        batch_size = 1 if len(index) == 1 else _PREDICTION_BATCH_SIZE
        batches = self._in_batches(network_probabilities, data, index, batch_size)
        outputs = np.concatenate([np.zeros((0, len(self.shape.classes))), *batches])
        if self.unit is None:
            return outputs
        mean, std = self.unit
        return mean + std * outputs

    def embed(self, data: Dataset, index: np.ndarray) -> np.ndarray:
        """Return the (trial, feature) input of the last layer, for the trials in `index`."""
        return np.concatenate(list(self._in_batches(network_embeddings, data, index, EMBEDDING_BATCH_SIZE)))

    def save(self, folder: Path) -> None:
        save_tree(folder / "model", self.variables)
        if self.unit:
            save_tree(folder / "target", {"unit": np.array(self.unit)})
        if self.learner.uses_subjects:
            files.write_json(folder / _SUBJECTS_FILE, {"subjects": list(self.subjects)})

    def _in_batches(
        self, function: Callable[..., Any], data: Dataset, index: np.ndarray, batch_size: int
    ) -> Iterator[np.ndarray]:
        trials = conform(data.prepared(self.learner.preparation, self.shape), self.shape)
        subject = indices_into(self.subjects, trials.subject[index])
        if self.network.takes_subject and (subject == UNSEEN).any():
            _note_once("A trial of no known training subject gets the mean prediction over those subjects.")
        forward = compiled(function, self.network)
        for start in range(0, len(index), batch_size):
            rows = slice(start, start + batch_size)
            x = self.scaling.apply(np.asarray(trials.X[index[rows]]))
            padded = np.resize(x, (batch_size, *x.shape[1:]))
            yield np.asarray(forward(self.variables, padded, np.resize(subject[rows], batch_size)))[: len(x)]


class NetworkLearner(Learner):
    """Trains the network that a config names, as its `train.*` and `augment.*` keys say."""

    capabilities = capabilities.NETWORK

    def __init__(self, config: Config) -> None:
        self.config = config
        self.preparation = Preparation.of(config.data)
        self._networks: dict[tuple[Shape, int], Network] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return NetworkLearner, (self.config,)  # pickles leave the cached modules out

    @functools.cached_property
    def uses_subjects(self) -> bool:
        """Whether the module has the field `n_subjects` or the argument `subject`."""
        entry = registry.entry(self.config.model)
        return "n_subjects" in entry.fields or "subject" in call_arguments(cast(type, entry.factory))

    def network(self, shape: Shape, n_subjects: int = 1) -> Network:
        """Return the module for trials of this shape. Decoders share it, so that it is traced once."""
        key = shape, n_subjects if self.uses_subjects else 1
        if key not in self._networks:
            load_kernels()
            self._networks[key] = build_network(self.config, *key)
        return self._networks[key]

    def tasks(self, data: Dataset, runs: Sequence[Run], context: Context) -> list[Task]:
        """Reject bad training trials, learn each run's scaling, and number its subjects and sessions."""
        trials = data.prepared(self.preparation)
        shape = Shape.of(trials)
        scaler = Scaler(trials.X, self.preparation.scale)
        log_once = functools.cache(log.info)
        tasks = []
        for run in runs:
            fold = dataclasses.replace(run.fold, train=data.keep_for_training(run.fold.train))
            subjects = distinct_names(trials.subject[run.fold.train])
            sessions = distinct_names(trials.session[run.fold.train])
            initial, scaling, unit = None, None, None
            if start := context.starts.get(run):
                source = cast(NetworkDecoder, start.decoder)
                if start.keep_scaling:  # it was trained on the same data
                    scaling, unit = source.scaling, source.unit
                    if self.uses_subjects and set(subjects) <= set(source.subjects):
                        subjects = source.subjects
                initial = functools.partial(
                    warm_start.copy_variables, _as_source(source), shape.classes, subjects, log_once
                )
            if scaling is None:
                scaling = scaler.fit(fold.train)
            if not _standardises_target(shape):
                unit = None
            elif unit is None:
                unit = _target_mean_and_std(trials, fold.train)
            tasks.append(Task(run.seed, run.number, fold, scaling, initial, unit, subjects, sessions))
        return tasks

    def by_network(self, tasks: Sequence[Task]) -> list[list[Task]]:
        """Group the tasks that can share a compiled program: a module's size may depend on their subjects."""
        groups: dict[int, list[Task]] = {}
        for task in tasks:
            groups.setdefault(len(task.subjects) if self.uses_subjects else 1, []).append(task)
        return list(groups.values())

    def training(self, data: Dataset, runs: Sequence[Run], context: Context) -> NetworkFit:
        """Return the training loop, not started, of runs that `by_network` would put in one group."""
        return self._training(data, self.tasks(data, runs, context))

    def fit(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        if not runs:
            return
        shape = Shape.of(data.prepared(self.preparation))
        run_of_task = dict(zip(self.tasks(data, runs, context), runs, strict=True))
        groups = self.by_network(list(run_of_task))
        edges = np.cumsum([0, *map(len, groups)]) / len(runs)
        for group, start, stop in zip(groups, edges, edges[1:], strict=False):
            progress = context.progress if len(groups) == 1 else sub_progress(context.progress, start, stop)
            for task, outcome, variables in self._training(data, group).outcomes(context.snapshots, progress):
                decoder = None
                if not outcome.failure:
                    unit = task.target_scaling
                    decoder = NetworkDecoder(self, shape, task.scaling, variables, unit, task.subjects)
                yield Fit(run_of_task[task], outcome, decoder)

    def load(self, folder: Path, shape: Shape, scaling: Scaling) -> NetworkDecoder:
        unit = tuple(load_tree(folder / "target")["unit"].tolist()) if _standardises_target(shape) else None
        subjects = self._load_subjects(folder)
        decoder = NetworkDecoder(self, shape, scaling, load_tree(folder / "model"), unit, subjects)
        # The code of a registered model can have changed since it was trained.
        if decoder.network.parameter_shapes != jax.tree.map(np.shape, decoder.variables["params"]):
            raise WorkdirError(
                f"The weights in {folder} do not fit '{self.config.model}': its code, or config.json, has "
                "changed since it was trained."
            )
        return decoder

    def estimate(self, data: Dataset, runs: Sequence[Run]) -> float:
        groups = self.by_network(self.tasks(data, runs, Context()))
        return sum(self._training(data, group).estimate() for group in groups)

    def describe(self) -> str:
        train = self.config.train
        if train.score_last_epochs > 1:
            return f"Scores are the mean over the last {train.score_last_epochs} of {train.epochs} epochs."
        weights = "running average of the weights" if train.average else "weights"
        has_validation = self.config.split.validation > 0
        early_stopping = ""
        if train.patience and has_validation:
            early_stopping = f", stopping after {train.patience} without a better validation {train.monitor}"
        if train.select == "best" and has_validation:
            best_epoch = f"the epoch with the best validation {train.monitor}"
            return f"The {weights} of {best_epoch}, of {train.epochs}{early_stopping}."
        return f"The {weights} after the last of {train.epochs} epochs{early_stopping}."

    def _training(self, data: Dataset, tasks: Sequence[Task]) -> NetworkFit:
        trials = data.prepared(self.preparation)
        network = self.network(Shape.of(trials), len(tasks[0].subjects))
        return NetworkFit(Trainer.from_config(network, self.config, trials), self.config, trials, tasks)

    def _runs_without_subjects(self) -> bool:
        """Tell whether a release can have trained this module. Those gave it nothing about the subjects."""
        entry = registry.entry(self.config.model)
        subject = call_arguments(cast(type, entry.factory)).get("subject")
        needs_count = "n_subjects" in entry.filled_sizes and "n_subjects" not in self.config.fields
        return not needs_count and (subject is None or subject.default is not subject.empty)

    def _load_subjects(self, folder: Path) -> tuple[str, ...]:
        path = folder / _SUBJECTS_FILE
        if not self.uses_subjects or (not path.exists() and self._runs_without_subjects()):
            return ()
        try:
            return tuple(json.loads(path.read_bytes())["subjects"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise damaged_file_error(path, error) from error


def build_network(config: Config, shape: Shape, n_subjects: int = 1) -> Network:
    """Return the module that a config names, for trials of this shape."""
    name = config.model
    downsample = config.augment.downsample
    n_classes, n_channels = len(shape.classes), len(shape.ch_names)
    module = registry.build(
        name,
        config.fields,
        n_classes=n_classes,
        sfreq=shape.sfreq / downsample,
        ch_names=shape.ch_names,
        seed=0,
        n_channels=n_channels,
        n_samples=shape.n_samples // downsample,
        n_subjects=n_subjects,
    )
    code = "" if registry.is_built_in(name) else fingerprint(registry.entry(name).factory)
    return Network(module, n_channels, shape.n_samples, n_classes, downsample, n_subjects, code)


def _standardises_target(shape: Shape) -> bool:
    return isinstance(shape.target_type, Regression)


def _target_mean_and_std(trials: Trials, train: np.ndarray) -> tuple[float, float]:
    target = trials.target[train]
    return float(target.mean()), float(target.std()) or 1.0


def _as_source(decoder: NetworkDecoder) -> warm_start.Source:
    subjects = decoder.subjects if decoder.learner.uses_subjects else ()
    larger = functools.partial(decoder.learner.network, decoder.shape, len(subjects) + 1)
    return warm_start.Source(decoder.variables, decoder.shape.classes, subjects, larger)


def network_probabilities(network: Network, variables: Any, x: Any, subject: Any = None) -> Any:
    """Map scaled (trial, channel, sample) signals to (trial, class) probabilities.

    A network with one output predicts a standardised number, which is returned as it is.
    """
    return network.target_type.activation(network.logits(variables, x, subject))


def network_embeddings(network: Network, variables: Any, x: Any, subject: Any) -> Any:
    """Map scaled (trial, channel, sample) signals to the (trial, feature) input of the last layer."""
    return network.embeddings(variables, x, subject)


_cached_function = functools.lru_cache(maxsize=32)(CachedFunction)


def compiled(function: Callable[..., Any], network: Network) -> Any:
    """Return `function` jitted, with `network` as its first argument.

    Equal built-in networks share the result. A user's is traced again for each model that is fitted or
    loaded, as a value that its code reads may have changed.
    """
    if network.is_built_in:
        with contextlib.suppress(TypeError):  # a module that has a list as a field cannot be hashed
            return _cached_function(function, network)
    if function not in network.compiled_functions:
        network.compiled_functions[function] = CachedFunction(function, network)
    return network.compiled_functions[function]
