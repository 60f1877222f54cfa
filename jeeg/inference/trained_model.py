"""`TrainedModel`: the fitted runs of a config as one model, with the preprocessing that its input needs."""

import dataclasses
import logging
import typing
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jeeg.config import Config
from jeeg.data import new_data
from jeeg.data.dataset import Dataset, Shape
from jeeg.data.preprocessing import spans
from jeeg.errors import ConfigError, DataError
from jeeg.inference.fold_selection import choose_members
from jeeg.inference.prediction_table import Predictions, prediction_table
from jeeg.inference.target_formats import target_format
from jeeg.learners import registry
from jeeg.learners.base import EmbeddingDecoder
from jeeg.learners.factory import make_learner
from jeeg.learners.fitted_run import FittedRun, trial_hashes
from jeeg.trials import UNLABELLED, Trials, listed

if TYPE_CHECKING:
    from jeeg.inference.streaming import Stream
    from jeeg.learners.network import NetworkDecoder
    from jeeg.report.interpretation import Interpretation

log = logging.getLogger("jeeg")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TrainedModel:
    """A trained model: one fitted decoder for each seed and fold, whose outputs are averaged.

    `jeeg.load_model` returns one, and a fitted `EEGClassifier` has one as `model_`. It can be pickled.

    Most methods take a `source` and `**keys`:

    - `source` is anything that `jeeg.load` takes (a path, an MNE `Raw` or `Epochs`, a list of these), or a
      (trial, channel, sample) array. It gets the preprocessing of the training data, and its channels are
      matched by name. `Trials` are the exception: they count as preprocessed, so only their channels and
      sampling rate are matched. Pass raw ones through `prepare` first.
    - `**keys` are `data.*` keys that describe the source, such as `events={"T1": "left"}` or `sfreq=250`.
      `stride=SECONDS` slides the model's window over a continuous recording or a (channel, sample) array.

    Attributes:
        config: The config that it was trained with.
        classes: The class names, in the order of the probabilities. For regression, the target's name alone.
        ch_names: The channels that the decoders take.
        sfreq: Their sampling rate after preprocessing, in Hz.
        n_samples: The length of a trial after preprocessing.
        tmin: The time of a trial's first sample, in seconds from its event.
        simulated: Whether it was trained on simulated data.
        members: The fitted runs: each has a `seed`, a `fold` and a `decoder`.
    """

    config: Config
    classes: tuple[str, ...]
    ch_names: tuple[str, ...]
    sfreq: float
    n_samples: int
    tmin: float
    simulated: bool
    members: tuple[FittedRun, ...]

    def __repr__(self) -> str:
        return (
            f"<TrainedModel {self.config.model}: {len(self.seeds)} seed(s), fold(s) {', '.join(self.folds)}; "
            f"{len(self.ch_names)} channels x {self.n_samples} samples at {self.sfreq:g} Hz, "
            f"{self.shape.target_type.describe()}>"
        )

    @property
    def seeds(self) -> list[int]:
        """The seeds of the members, in ascending order."""
        return sorted({member.seed for member in self.members})

    @property
    def folds(self) -> list[str]:
        """The names of the members' folds."""
        return list(dict.fromkeys(member.fold for member in self.members))

    @property
    def shape(self) -> Shape:
        """The classes, channels and timing of the trials that the decoders take."""
        return Shape(self.classes, self.ch_names, self.sfreq, self.n_samples, self.tmin)

    def predict(self, source: Any, **keys: Any) -> np.ndarray:
        """Predict each trial's class or number.

        Args:
            source: Recordings, a (trial, channel, sample) array, or preprocessed `Trials`.
            **keys: `data.*` keys that describe the source, and `stride`.

        Returns:
            (trial,) names of the most probable classes, or the predicted numbers for regression.
        """
        return self.shape.target_type.decide(self._predict(source, keys).outputs)

    def predict_proba(self, source: Any, **keys: Any) -> np.ndarray:
        """Predict each trial's class probabilities.

        Args:
            source: Recordings, a (trial, channel, sample) array, or preprocessed `Trials`.
            **keys: `data.*` keys that describe the source, and `stride`.

        Returns:
            (trial, class) probabilities in the order of `classes`: the mean over the members that
            `jeeg.load_model` describes. Each row adds up to 1.

        Raises:
            JeegError: For a regression model, which has no classes.
        """
        if not target_format(self.shape.target_type).has_probabilities:
            raise ConfigError(
                f"This model predicts a number, {self.classes[0]}, and has no classes. Use predict."
            )
        return self._predict(source, keys).outputs

    def predict_table(self, source: Any, *, whole: bool = False, **keys: Any) -> pd.DataFrame:
        """Predict, and return the table that `jeeg predict` writes.

        Args:
            source: Recordings, a (trial, channel, sample) array, or preprocessed `Trials`.
            whole: Average the windows of each trial or recording into one row.
            **keys: `data.*` keys that describe the source, and `stride`.

        Returns:
            A row for each trial or window, with these columns:

            - `trial`: its number.
            - `label`, `p_CLASS` for each class, and `true_label`, which is empty where it is unknown. For
              regression, `prediction` and `true_value`.
            - `subject`, `session`, and `fold`: the folds whose models were averaged.
            - `in_training`: whether one of those models was trained on it, so that it is no fair test.
            - `recording`: the file that it comes from.
            - For windows: `start` and `end` in seconds, and `whole`, the number of the trial or recording
              that the window was cut from.
            - `onset` in seconds, and `event` as the source spells it. They are empty where they are unknown.
        """
        member_folds = np.array([member.fold for member in self.members])
        return prediction_table(self._predict(source, keys), self.shape, member_folds, aggregate=whole)

    def embed(self, source: Any, **keys: Any) -> np.ndarray:
        """Return what a network's last layer gets for each trial, to plot or to fit another model on.

        Each seed and fold has a space of its own, so this takes the first member and no mean. To choose
        another, pass `seed` and `fold` to `jeeg.load_model`.

        Args:
            source: Recordings, a (trial, channel, sample) array, or preprocessed `Trials`.
            **keys: `data.*` keys that describe the source, and `stride`.

        Returns:
            (trial, feature): the module's output "embedding" if it has one, or else the flattened input of
            the last matrix product or convolution before the logits.

        Raises:
            JeegError: If the model is not a network, or there are no trials.
        """
        if not make_learner(self.config).capabilities.embedding:
            raise ConfigError(f"'{self.config.model}' is not a network, so it has no embedding.")
        data = self._dataset(source, keys)
        if not len(data.trials):
            raise DataError("There are no trials to embed.")
        member = self.members[0]
        if len(self.members) > 1:
            log.info(f"The embedding is that of seed {member.seed}, fold {member.fold}.")
        return typing.cast(EmbeddingDecoder, member.decoder).embed(data, np.arange(len(data.trials)))

    def prepare(self, source: Any, **keys: Any) -> Trials:
        """Read and preprocess a source as the training data were.

        Args:
            source: Recordings, a (trial, channel, sample) array, or `Trials`, which here count as raw.
            **keys: `data.*` keys that describe the source, and `stride`.

        Returns:
            `Trials` whose `X` is (trial, len(ch_names), n_samples), to pass to the other methods. They are
            not cleaned or scaled yet: each decoder applies what it has learnt.
        """
        return new_data.NewData(source, self.shape, self.config.data, keys).trials

    def stream(self, stride: float | None = None, **keys: Any) -> "Stream":
        """Make an online decoder, which predicts from samples as they arrive.

        A model that filters or resamples must have been trained with `data.filter=causal`.

        Args:
            stride: The seconds between two decisions. By default the stride of `data.windows`, or else 0.1.
            **keys: The `sfreq`, `ch_names` and `unit` of the chunks, where they differ from the model's.
                `subjects` names the person, which chooses among models that were fitted for each subject.

        Returns:
            A `Stream`, whose `push` takes (channel, sample) chunks and returns decisions.

        Raises:
            JeegError: If the preprocessing needs future samples, as zero-phase filters and `data.align` do.
        """
        from jeeg.data.streaming import LiveData
        from jeeg.inference.streaming import Stream

        data = LiveData(self.shape, self.config.data, stride, keys)
        trained_on = np.zeros((len(self.members), 1), bool)
        used = choose_members(self.members, self.config.split, data.trials, trained_on)
        live, resets = self._with_live_context(data.stride)
        return Stream(
            data,
            self.shape.target_type,
            predict_window=lambda: live._mean_outputs(data, used),
            check_window=lambda: self._check_signals(data.trials),
            resets=resets,
        )

    def _with_live_context(self, stride: float) -> "tuple[TrainedModel, list[Callable[[], None]]]":
        """Return this model with decoders that remember a stream's windows, and what makes each forget."""
        if not make_learner(self.config).capabilities.uses_context:
            return self, []
        if self.config.train.context == "both":
            raise ConfigError("train.context=both needs later windows. For a stream, train with 'past'.")
        from jeeg.learners.temporal_context import LiveContextDecoder, TemporalContextDecoder

        stored = [typing.cast(TemporalContextDecoder, member.decoder) for member in self.members]
        live = [LiveContextDecoder(decoder, stride) for decoder in stored]
        members = [dataclasses.replace(m, decoder=d) for m, d in zip(self.members, live, strict=True)]
        return dataclasses.replace(self, members=tuple(members)), [decoder.reset for decoder in live]

    def export(self, path: str | Path) -> Path:
        """Write a network as a StableHLO function, which runs without jeeg. It needs the `export` extra.

        The function maps preprocessed (trial, channel, sample) float32 signals to (trial, class)
        probabilities, or to (trial, 1) numbers for regression. It includes the scaling and the mean over the
        members. `jax.export.deserialize` loads it.

        Args:
            path: The file to write. `PATH.json` is written too, with the channels, the classes and the
                preprocessing that the input needs. Only an earlier export is overwritten.

        Returns:
            The path of the function's file.

        Raises:
            JeegError: If the model is not a network, or if it has a fold for each subject and none was
                chosen with `jeeg.load_model(..., fold=...)`.
        """
        from jeeg.inference.export import write_export

        can_export = make_learner(self.config).capabilities.export
        decoders = self._network_decoders(
            can_export, "only networks can be exported. Use it through 'jeeg predict'"
        )
        if len(self.folds) > 1 and self.config.split.one_model_per_subject:
            raise ConfigError(
                f"There is a model for each subject. Choose with --fold, from: {listed(self.folds)}."
            )
        metadata = {"seeds": self.seeds, "folds": self.folds, "trained_on_simulated_data": self.simulated}
        return write_export(decoders, metadata, Path(path).expanduser())

    def interpret(self, source: Any, **keys: Any) -> "Interpretation":
        """Measure what the first member, a classification network, has learnt.

        To choose another member, pass `seed` and `fold` to `jeeg.load_model`.

        Args:
            source: The trials to measure on: recordings, a (trial, channel, sample) array, or `Trials`.
            **keys: `data.*` keys that describe the source.

        Returns:
            An `Interpretation` with the parts that the network has, such as its first layer's `kernels` and
            its `saliency`. `figures()` draws them.

        Raises:
            JeegError: If the model is not a network, or predicts a number.
        """
        from jeeg.explain.probing import explain
        from jeeg.report.interpretation import Interpretation

        if not target_format(self.shape.target_type).has_probabilities:
            raise ConfigError("Only a classification network can be interpreted.")
        can_interpret = make_learner(self.config).capabilities.interpretation
        decoder = self._network_decoders(can_interpret, "only networks can be interpreted")[0]
        member = self.members[0]
        explanation = explain(decoder, self._dataset(source, keys).trials, member.seed, member.fold)
        return Interpretation(**vars(explanation))

    def _predict(self, source: Any, keys: dict[str, Any]) -> Predictions:
        """Preprocess a source, choose the members for each trial, and average their outputs."""
        data = self._dataset(source, keys)
        trials = data.trials
        trained_on = self._trained_on(trials)
        is_sliding = isinstance(data, new_data.NewData) and data.stride
        if is_sliding and (trials.y != UNLABELLED).any():
            trained_on |= self._overlaps_training(trials, source, keys)
        used = choose_members(self.members, self.config.split, trials, trained_on)
        outputs = self._mean_outputs(data, used)
        return Predictions(trials, outputs, used, in_training=(trained_on & used).any(axis=0))

    def _dataset(self, source: Any, keys: dict[str, Any]) -> Dataset:
        data: Dataset
        if isinstance(source, Trials):
            if keys:
                raise ConfigError(
                    "Trials count as preprocessed, so data keys do not apply. Pass them to prepare()."
                )
            data = Dataset(self.config.data, new_data.conform(source, self.shape))
        else:
            data = new_data.NewData(source, self.shape, self.config.data, keys)
        self._check_signals(data.trials)
        return data

    def _check_signals(self, trials: Trials) -> None:
        """Refuse values that are not finite, and warn of amplitudes that suggest another unit."""
        scaling = self.members[0].decoder.scaling
        new_data.check_signals(trials.X, scaling, self.config.data.scale, self.ch_names)

    def _trained_on(self, trials: Trials) -> np.ndarray:
        """Return a (member, trial) mask of the trials that each member was trained on, found by hash."""
        hashes = trial_hashes(trials)
        return np.array([np.isin(hashes, member.seen) for member in self.members])

    def _overlaps_training(self, windows: Trials, source: Any, keys: dict[str, Any]) -> np.ndarray:
        """Return a (member, window) mask of the sliding windows that share samples with a training trial.

        Hashes find only identical trials. So the source is epoched again as for training, and the times of
        the training trials among those epochs are compared with the windows' times.
        """
        overlaps = np.zeros((len(self.members), len(windows)), bool)
        try:
            epoching_keys = keys | {"stride": None}
            epochs = new_data.NewData(source, self.shape, self.config.data, epoching_keys, slide=False).trials
        except MemoryError:  # a `DataError` too, but one that says nothing about the source
            raise
        except DataError:  # a source that cannot be epoched was not trained on
            return overlaps

        duration = self.n_samples / self.sfreq
        one_sample = 1 / self.sfreq
        for member_index, is_training_trial in enumerate(self._trained_on(epochs)):
            for recording in np.unique(epochs.recording[is_training_trial]):
                starts = epochs.onset[is_training_trial & (epochs.recording == recording)] + epochs.tmin
                # Shortened by a sample at each end, so that a window that only touches a trial is not marked.
                training_spans = np.column_stack([starts + one_sample, starts + duration - one_sample])
                in_recording = windows.recording == recording
                onsets = windows.onset[in_recording]
                overlaps[member_index, in_recording] = spans.overlap(
                    onsets, onsets + duration, training_spans
                )
        return overlaps

    def _mean_outputs(self, data: Dataset, used: np.ndarray) -> np.ndarray:
        """Return (trial, output) means over the members that the (member, trial) mask `used` selects."""
        n_trials = used.shape[1]
        summed = np.zeros((n_trials, len(self.classes)))
        for member, trial_mask in zip(self.members, used, strict=True):
            if trial_mask.any():
                summed[trial_mask] += member.decoder.predict(data, np.flatnonzero(trial_mask))
        return self.shape.target_type.average(summed, used.sum(axis=0))

    def _network_decoders(self, is_supported: bool, requirement: str) -> "list[NetworkDecoder]":
        """Return the members' decoders for a use that only networks support, or raise a `ConfigError`."""
        if not is_supported:
            if self.config.train.threshold or self.config.train.context:
                key = "train.threshold" if self.config.train.threshold else "train.context"
                raise ConfigError(f"A model with {key} cannot be exported or interpreted.")
            if self.config.data.cleans:
                raise ConfigError(
                    "A model with data.eog_regression or data.interpolate_bads cannot be exported or "
                    "interpreted. Clean the recordings in MNE, and train on those."
                )
            entry = registry.entry(self.config.model)
            if self.config.search.candidates:
                what = "a search"
            elif entry.is_composite:
                what = "an ensemble"
            else:
                what = f"a {entry.learner_type}"
            raise ConfigError(f"'{self.config.model}' is {what}, and {requirement}.")
        return [typing.cast("NetworkDecoder", member.decoder) for member in self.members]
