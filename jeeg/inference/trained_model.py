"""A trained ensemble, with what it needs to know of its input."""

import contextlib
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jeeg.config.settings import Config
from jeeg.data import new_data
from jeeg.data.dataset import Dataset, Shape, quiet
from jeeg.data.preprocessing import spans
from jeeg.errors import ConfigError, DataError
from jeeg.inference import fold_selection
from jeeg.inference.prediction_table import prediction_table
from jeeg.learners import registry
from jeeg.learners.fitted_run import Member, trial_hashes
from jeeg.trials import Trials, listed

if TYPE_CHECKING:
    from jeeg.inference.streaming import Stream
    from jeeg.learners.network import NetworkDecoder
    from jeeg.report.interpretation import Interpretation


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TrainedModel:
    """Fitted runs whose probabilities are averaged. `jeeg.load_model` returns one.

    A `source` is what `jeeg.load` takes, or a (trial, channel, sample) array, and gets the preprocessing of
    the training data. `Trials` count as prepared already, as they do for `jeeg.run`. `**keys` are `data.*`
    keys that describe the source, such as `events` or `sfreq`; `stride` slides the model's window over a
    continuous recording, by so many seconds.
    """

    config: Config
    classes: tuple[str, ...]
    ch_names: tuple[str, ...]
    sfreq: float
    n_samples: int
    tmin: float
    simulated: bool
    members: tuple[Member, ...]

    def __repr__(self) -> str:
        return (
            f"<TrainedModel {self.config.model}: {len(self.seeds)} seed(s), fold(s) {', '.join(self.folds)}; "
            f"{len(self.ch_names)} channels x {self.n_samples} samples at {self.sfreq:g} Hz, "
            f"{'target' if self.shape.has_target else 'classes'} {', '.join(self.classes)}>"
        )

    @property
    def seeds(self) -> list[int]:
        """The seeds that are averaged."""
        return sorted({member.seed for member in self.members})

    @property
    def folds(self) -> list[str]:
        """The folds that there are models of."""
        return list(dict.fromkeys(member.fold for member in self.members))

    @property
    def shape(self) -> Shape:
        """The trials that it takes."""
        return Shape(self.classes, self.ch_names, self.sfreq, self.n_samples, self.tmin)

    def prepare(self, source: Any, **keys: Any) -> Trials:
        """Read and preprocess a source, also `Trials`, as the training data were."""
        return new_data.NewData(source, self.shape, self.config.data, keys).trials

    def _data(self, source: Any, keys: dict[str, Any]) -> Dataset:
        if not isinstance(source, Trials):
            data: Dataset = new_data.NewData(source, self.shape, self.config.data, keys)
        elif keys:
            raise ConfigError("Trials count as prepared, so data keys do not apply. Pass them to prepare().")
        else:
            data = Dataset(self.config.data, new_data.conform(source, self.shape))
        scaling = self.members[0].decoder.scaling
        new_data.check_signals(data.trials.X, scaling, self.config.data.scale, self.ch_names)
        return data

    def _apply(self, source: Any, keys: dict[str, Any]) -> tuple[Trials, np.ndarray, np.ndarray, np.ndarray]:
        """Return the trials, the outputs, which members gave them, and which trials those have learnt."""
        data = self._data(source, keys)
        learnt = self._learnt(data.trials)
        if isinstance(data, new_data.NewData) and data.stride and (data.trials.y >= 0).any():
            learnt |= self._beside_learnt(data.trials, source, keys)
        used = fold_selection.choose(self.members, self.config.split.protocol, data.trials, learnt)
        return data.trials, self._mean(data, used), used, (learnt & used).any(0)

    def _learnt(self, trials: Trials) -> np.ndarray:
        hashes = trial_hashes(trials)
        return np.array([np.isin(hashes, member.seen) for member in self.members])

    def _beside_learnt(self, slid: Trials, source: Any, keys: dict[str, Any]) -> np.ndarray:
        """Mark the sliding windows that share samples with a trial that was learnt."""
        found, seconds = np.zeros((len(self.members), len(slid)), bool), self.n_samples / self.sfreq
        with quiet(), contextlib.suppress(DataError):
            cut = new_data.NewData(
                source, self.shape, self.config.data, keys | {"stride": None}, False
            ).trials
            for mask, learnt in zip(found, self._learnt(cut), strict=True):
                for name in np.unique(cut.recording[learnt]):
                    starts, own = (
                        cut.onset[learnt & (cut.recording == name)] + cut.tmin,
                        slid.recording == name,
                    )
                    inside = np.c_[starts, starts + seconds] + np.array([1, -1]) / self.sfreq
                    mask[own] = spans.overlap(slid.onset[own], slid.onset[own] + seconds, inside)
        return found

    def _mean(self, data: Dataset, used: np.ndarray) -> np.ndarray:
        total = np.zeros((used.shape[1], len(self.classes)))
        for member, mask in zip(self.members, used, strict=True):
            if mask.any():
                total[mask] += member.decoder.predict(data, np.flatnonzero(mask))
        return total / (used.sum(0) if self.shape.has_target else total.sum(1))[:, None]

    def predict_proba(self, source: Any, **keys: Any) -> np.ndarray:
        """Return (trial, class) probabilities, in the order of `classes`."""
        if self.shape.has_target:
            raise ConfigError(
                f"This model predicts a number, {self.classes[0]}, and has no classes. Use predict."
            )
        return self._apply(source, keys)[1]

    def predict(self, source: Any, **keys: Any) -> np.ndarray:
        """Return the name of each trial's most probable class, or its predicted number."""
        outputs = self._apply(source, keys)[1]
        return outputs[:, 0] if self.shape.has_target else np.array(self.classes)[outputs.argmax(1)]

    def predict_table(self, source: Any, *, whole: bool = False, **keys: Any) -> pd.DataFrame:
        """Return the table that `jeeg predict` writes. `whole` joins a trial's or recording's windows."""
        trials, outputs, used, learnt = self._apply(source, keys)
        owners = np.array([member.fold for member in self.members])
        kinds, kind = np.unique(used.T, axis=0, return_inverse=True)
        folds = np.array(["+".join(dict.fromkeys(owners[mask])) for mask in kinds], str)[kind.ravel()]
        return prediction_table(self.shape, trials, outputs, folds, learnt, whole)

    def stream(self, stride: float | None = None, **keys: Any) -> "Stream":
        """Return a `Stream`, whose `push` takes samples and gives a decision every `stride` seconds.

        Args:
            stride: By default that of `data.windows`, or else 0.1.
            **keys: `sfreq`, `ch_names` and `unit` of the chunks, where they are not the model's; `subjects`
                names whose they are.
        """
        from jeeg.data.streaming import LiveData
        from jeeg.inference.streaming import Stream

        data, scaling = LiveData(self.shape, self.config.data, stride, keys), self.members[0].decoder.scaling
        unseen = np.zeros((len(self.members), 1), bool)
        used = fold_selection.choose(self.members, self.config.split.protocol, data.trials, unseen)
        return Stream(
            data,
            self.shape,
            lambda: self._mean(data, used),
            lambda: new_data.check_signals(data.trials.X, scaling, self.config.data.scale, self.ch_names),
        )

    def export(self, path: str | Path) -> Path:
        """Write a network as StableHLO, and beside it a JSON file that describes its input and output."""
        from jeeg.inference.export import write_export

        networks = self._networks("only networks have a StableHLO form. Use it through 'jeeg predict'")
        if len(self.folds) > 1 and self.config.split.protocol == "per_subject":
            raise ConfigError(
                f"There is a model for each subject. Choose with --fold, from: {listed(self.folds)}."
            )
        about = {"seeds": self.seeds, "folds": self.folds, "trained_on_simulated_data": self.simulated}
        return write_export(networks, about, Path(path).expanduser())

    def interpret(self, source: Any, **keys: Any) -> "Interpretation":
        """Measure what the first of the runs has learnt, on the trials of `source`."""
        from jeeg.explain.probing import explain
        from jeeg.report.interpretation import Interpretation

        if self.shape.has_target:
            raise ConfigError("Only a network that tells classes apart can be interpreted.")
        decoder, first = self._networks("only networks can be interpreted")[0], self.members[0]
        return Interpretation(
            **vars(explain(decoder, self._data(source, keys).trials, first.seed, first.fold))
        )

    def _networks(self, otherwise: str) -> "list[NetworkDecoder]":
        from jeeg.learners.network import NetworkDecoder

        found = [member.decoder for member in self.members if isinstance(member.decoder, NetworkDecoder)]
        if not found:
            kind = "search" if self.config.search.candidates else registry.entry(self.config.model).kind
            raise ConfigError(f"'{self.config.model}' is a {kind}, and {otherwise}.")
        return found
