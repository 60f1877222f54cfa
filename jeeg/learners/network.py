"""Flax modules as learners."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from jeeg.config import Config
from jeeg.data.dataset import Dataset, Preparation, Shape
from jeeg.data.new_data import conform
from jeeg.data.preprocessing.scaling import Scaler, Scaling
from jeeg.errors import WorkdirError
from jeeg.learners import registry
from jeeg.learners.base import Context, Decoder, Fit
from jeeg.splits import Run
from jeeg.training.checkpoints import load_tree, save_tree
from jeeg.training.compile_cache import KeptFunction
from jeeg.training.flat_network import Network
from jeeg.training.kernel_build import load_kernels
from jeeg.training.loop import NetworkFit
from jeeg.training.task import Task

log = logging.getLogger("jeeg")

BATCH = 32


@dataclasses.dataclass(frozen=True, eq=False)
class NetworkDecoder:
    """A network's trained variables, as nested dicts of arrays. A number is its output in `unit`."""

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
        # Two batch sizes, and so two compilations at most: one trial alone is the case of an online decoder.
        size, parts = 1 if len(index) == 1 else BATCH, [np.zeros((0, len(self.shape.classes)))]
        for start in range(0, len(index), size):
            x = self.scaling.apply(np.asarray(X[index[start : start + size]]))
            parts.append(np.asarray(forward(self.variables, np.resize(x, (size, *x.shape[1:]))))[: len(x)])
        outputs = np.concatenate(parts)
        return outputs if self.unit is None else self.unit[0] + self.unit[1] * outputs

    def save(self, folder: Path) -> None:
        save_tree(folder / "model", self.variables)
        if self.unit:
            save_tree(folder / "target", {"unit": np.array(self.unit)})


class NetworkLearner:
    """The network that a config names, trained as its `train.*` and `augment.*` keys say."""

    has_epochs = True

    def __init__(self, config: Config) -> None:
        self.config, self.preparation = config, Preparation.of(config.data)
        self._networks: dict[Shape, Network] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return NetworkLearner, (self.config,)

    def network(self, shape: Shape) -> Network:
        """Return the module for trials of this shape. Decoders share it, and with it what it has traced."""
        if shape not in self._networks:
            self._networks[shape] = self._build(shape)
        return self._networks[shape]

    def _build(self, shape: Shape) -> Network:
        load_kernels()
        factor, classes = self.config.augment.downsample, len(shape.classes)
        about = {"n_classes": classes, "sfreq": shape.sfreq / factor, "ch_names": shape.ch_names, "seed": 0}
        module = registry.build(self.config.model, self.config.fields, **about)
        return Network(module, len(shape.ch_names), shape.n_samples, classes, factor)

    def training(self, data: Dataset, runs: Sequence[Run], context: Context) -> NetworkFit:
        """Reject training trials, learn each run's scaling, and set up the loop."""
        trials = data.prepared(self.preparation)
        scaler, shape, tasks = Scaler(trials.X, self.preparation.scale), Shape.of(trials), []
        tell = functools.cache(log.info)  # once, and not for each run
        for run in runs:
            fold = dataclasses.replace(run.fold, train=data.keep_for_training(run.fold.train))
            start = context.starts.get(run)
            scaling = start.decoder.scaling if start and start.keeps_scaling else scaler.fit(fold.train)
            initial = functools.partial(_inherit, start.decoder, shape, tell) if start else None
            unit = getattr(start.decoder, "unit", None) if start and start.keeps_scaling else None
            unit = unit or _unit(trials.target[fold.train])
            tasks.append(
                Task(run.seed, run.number, fold, scaling, initial, unit if shape.has_target else None)
            )
        return NetworkFit(self.network(shape), self.config, trials, tasks)

    def fit(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        training, shape = self.training(data, runs, context), Shape.of(data.prepared(self.preparation))
        run_of = dict(zip(training.runs, runs, strict=True))
        for task, outcome, variables in training.outcomes(context.snapshots, context.progress):
            decoder = (
                None if outcome.failure else NetworkDecoder(self, shape, task.scaling, variables, task.unit)
            )
            yield Fit(run_of[task], outcome, decoder)

    def compile(self, data: Dataset, runs: Sequence[Run]) -> None:
        """Compile what `fit` will need, and train nothing."""
        training = self.training(data, runs, Context())
        training.admit({0: training.runs[0]})

    def load(self, folder: Path, shape: Shape, scaling: Scaling) -> NetworkDecoder:
        unit = tuple(load_tree(folder / "target")["unit"].tolist()) if shape.has_target else None
        decoder = NetworkDecoder(self, shape, scaling, load_tree(folder / "model"), unit)
        # A model of the user's own can have changed since it was trained.
        if decoder.network.parameter_shapes != jax.tree.map(np.shape, decoder.variables["params"]):
            raise WorkdirError(
                f"The weights in {folder} do not fit '{self.config.model}': its code, or config.json, has "
                "changed since it was trained."
            )
        return decoder

    def estimate(self, data: Dataset, runs: Sequence[Run]) -> float:
        return self.training(data, runs, Context()).estimate()

    def describe(self) -> str:
        how = self.config.train
        weights = "running average of the weights" if how.average else "weights"
        if how.score_last_epochs > 1:
            return f"Scores are the mean over the last {how.score_last_epochs} of {how.epochs} epochs."
        validated = self.config.split.validation > 0
        stop = ""
        if how.patience and validated:
            stop = f", stopping after {how.patience} without a better validation {how.monitor}"
        if how.select == "best" and validated:
            return (
                f"The {weights} of the epoch with the best validation {how.monitor}, of {how.epochs}{stop}."
            )
        return f"The {weights} after the last of {how.epochs} epochs{stop}."


def _unit(target: np.ndarray) -> tuple[float, float]:
    return float(target.mean()), float(target.std()) or 1.0


def _inherit(source: Decoder, shape: Shape, tell: Callable[[str], None], fresh: Any) -> Any:
    """Return a decoder's variables. An array that has another shape here, as for new classes, is fresh."""
    assert isinstance(source, NetworkDecoder)
    stored, merged = flatten_dict(source.variables), flatten_dict(fresh)
    kept = {path: a for path, a in stored.items() if path in merged and merged[path].shape == a.shape}
    if new := sorted({"/".join(path[1:-1]) or path[-1] for path in merged if path not in kept}):
        tell(f"Fine-tuning: these layers start afresh: {', '.join(new)}.")
    elif source.shape.classes != shape.classes:
        tell(f"The outputs for {list(source.shape.classes)} are retrained for {list(shape.classes)}.")
    return unflatten_dict(merged | kept)


def network_probabilities(network: Network, variables: Any, x: Any) -> Any:
    """Map scaled signals to probabilities, or with one output to a standardised number."""
    logits = network.logits(variables, x)
    return logits if network.n_classes == 1 else jax.nn.softmax(logits)


_shared = functools.lru_cache(maxsize=32)(KeptFunction)


def compiled(function: Callable[..., Any], network: Network) -> Any:
    """Return `function` bound to a network and jitted, with whatever an equal network has compiled."""
    try:
        return _shared(function, network)
    except TypeError:  # a user's module with a list for a field cannot be looked up
        return KeptFunction(function, network)
