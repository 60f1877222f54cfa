"""Flax modules as learners. The training loop itself is in `jeeg.training`."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from jeeg.config import Config
from jeeg.data.dataset import Dataset, Preparation, Shape
from jeeg.data.new_data import conform
from jeeg.data.preprocessing.scaling import Scaler, Scaling
from jeeg.errors import WorkdirError
from jeeg.learners import capabilities, registry
from jeeg.learners.base import Context, Fit, Learner
from jeeg.splits import Run
from jeeg.targets import Regression
from jeeg.training.checkpoints import load_tree, save_tree
from jeeg.training.compile_cache import CachedFunction
from jeeg.training.flat_network import Network
from jeeg.training.kernel_build import load_kernels
from jeeg.training.loop import NetworkFit
from jeeg.training.task import Task
from jeeg.trials import Trials

log = logging.getLogger("jeeg")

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
    """

    learner: "NetworkLearner"
    shape: Shape
    scaling: Scaling
    variables: Any
    unit: tuple[float, float] | None = None

    @property
    def network(self) -> Network:
        """The Flax module, bound to the shape of the trials."""
        return self.learner.network(self.shape)

    def predict(self, data: Dataset, index: np.ndarray) -> np.ndarray:
        X = conform(data.prepared(self.learner.preparation, self.shape), self.shape).X
        forward = compiled(network_probabilities, self.network)
        # Batches are padded to one of two sizes, so at most two programs are compiled. Streams use size 1.
        batch_size = 1 if len(index) == 1 else _PREDICTION_BATCH_SIZE
        batches = [np.zeros((0, len(self.shape.classes)))]
        for start in range(0, len(index), batch_size):
            x = self.scaling.apply(np.asarray(X[index[start : start + batch_size]]))
            padded = np.resize(x, (batch_size, *x.shape[1:]))
            batches.append(np.asarray(forward(self.variables, padded))[: len(x)])
        outputs = np.concatenate(batches)
        if self.unit is None:
            return outputs
        mean, std = self.unit
        return mean + std * outputs

    def save(self, folder: Path) -> None:
        save_tree(folder / "model", self.variables)
        if self.unit:
            save_tree(folder / "target", {"unit": np.array(self.unit)})


class NetworkLearner(Learner):
    """Trains the network that a config names, as its `train.*` and `augment.*` keys say."""

    capabilities = capabilities.NETWORK

    def __init__(self, config: Config) -> None:
        self.config = config
        self.preparation = Preparation.of(config.data)
        self._networks: dict[Shape, Network] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return NetworkLearner, (self.config,)  # pickles leave the cached modules out

    def network(self, shape: Shape) -> Network:
        """Return the module for trials of this shape. Decoders share it, so that it is traced once."""
        if shape not in self._networks:
            self._networks[shape] = self._build_network(shape)
        return self._networks[shape]

    def training(self, data: Dataset, runs: Sequence[Run], context: Context) -> NetworkFit:
        """Reject bad training trials, learn each run's scaling, and return the training loop, not started."""
        trials = data.prepared(self.preparation)
        shape = Shape.of(trials)
        scaler = Scaler(trials.X, self.preparation.scale)
        log_once = functools.cache(log.info)
        tasks = []
        for run in runs:
            fold = dataclasses.replace(run.fold, train=data.keep_for_training(run.fold.train))
            initial, scaling, unit = None, None, None
            if start := context.starts.get(run):
                source = cast(NetworkDecoder, start.decoder)
                initial = functools.partial(_copy_variables, source, shape, log_once)
                if start.keep_scaling:
                    scaling, unit = source.scaling, source.unit
            if scaling is None:
                scaling = scaler.fit(fold.train)
            if not _standardises_target(shape):
                unit = None
            elif unit is None:
                unit = _target_mean_and_std(trials, fold.train)
            tasks.append(Task(run.seed, run.number, fold, scaling, initial, unit))
        return NetworkFit(self.network(shape), self.config, trials, tasks)

    def fit(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        if not runs:
            return
        training = self.training(data, runs, context)
        shape = Shape.of(data.prepared(self.preparation))
        run_of_task = dict(zip(training.runs, runs, strict=True))
        for task, outcome, variables in training.outcomes(context.snapshots, context.progress):
            decoder = None
            if not outcome.failure:
                decoder = NetworkDecoder(self, shape, task.scaling, variables, task.target_scaling)
            yield Fit(run_of_task[task], outcome, decoder)

    def load(self, folder: Path, shape: Shape, scaling: Scaling) -> NetworkDecoder:
        unit = tuple(load_tree(folder / "target")["unit"].tolist()) if _standardises_target(shape) else None
        decoder = NetworkDecoder(self, shape, scaling, load_tree(folder / "model"), unit)
        # The code of a registered model can have changed since it was trained.
        if decoder.network.parameter_shapes != jax.tree.map(np.shape, decoder.variables["params"]):
            raise WorkdirError(
                f"The weights in {folder} do not fit '{self.config.model}': its code, or config.json, has "
                "changed since it was trained."
            )
        return decoder

    def estimate(self, data: Dataset, runs: Sequence[Run]) -> float:
        return self.training(data, runs, Context()).estimate()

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

    def _build_network(self, shape: Shape) -> Network:
        load_kernels()
        downsample = self.config.augment.downsample
        n_classes = len(shape.classes)
        module = registry.build(
            self.config.model,
            self.config.fields,
            n_classes=n_classes,
            sfreq=shape.sfreq / downsample,
            ch_names=shape.ch_names,
            seed=0,
        )
        return Network(module, len(shape.ch_names), shape.n_samples, n_classes, downsample)


def _standardises_target(shape: Shape) -> bool:
    return isinstance(shape.target_type, Regression)


def _target_mean_and_std(trials: Trials, train: np.ndarray) -> tuple[float, float]:
    target = trials.target[train]
    return float(target.mean()), float(target.std()) or 1.0


def _copy_variables(source: NetworkDecoder, shape: Shape, log_once: Callable[[str], None], fresh: Any) -> Any:
    """Return the variables of `source`, and `fresh` ones wherever the shapes differ."""
    stored, initial = flatten_dict(source.variables), flatten_dict(fresh)
    copied = {
        path: array
        for path, array in stored.items()
        if path in initial and initial[path].shape == array.shape
    }
    # A path is (collection, *layer, variable).
    new_layers = sorted({"/".join(path[1:-1]) or path[-1] for path in initial if path not in copied})
    if new_layers:
        log_once(f"Fine-tuning: these layers start afresh: {', '.join(new_layers)}.")
    elif source.shape.classes != shape.classes:
        log_once(f"The outputs for {list(source.shape.classes)} are retrained for {list(shape.classes)}.")
    return unflatten_dict(initial | copied)


def network_probabilities(network: Network, variables: Any, x: Any) -> Any:
    """Map scaled (trial, channel, sample) signals to (trial, class) probabilities.

    A network with one output predicts a standardised number, which is returned as it is.
    """
    logits = network.logits(variables, x)
    return network.target_type.activation(logits)


_cached_function = functools.lru_cache(maxsize=32)(CachedFunction)


def compiled(function: Callable[..., Any], network: Network) -> Any:
    """Return `function` jitted, with `network` as its first argument. Equal networks share the result."""
    try:
        return _cached_function(function, network)
    except TypeError:  # a module that has a list as a field cannot be hashed
        return CachedFunction(function, network)
