"""The signals that self-supervised pre-training draws from: the dataset's, and those of `data.unlabelled`."""

import contextlib
import functools
import logging

import numpy as np

from jeeg.config import Config
from jeeg.data.dataset import Dataset, Preparation, Shape
from jeeg.data.new_data import NewData, check_signals
from jeeg.data.preprocessing.scaling import Scaler
from jeeg.data.settings import DataSettings
from jeeg.errors import DataError
from jeeg.learners.fitted_run import trial_hashes
from jeeg.splits import Fold
from jeeg.splits.unlabelled import UnlabelledTrials
from jeeg.trials import Trials

log = logging.getLogger("jeeg")

_ORIGIN = ("subject", "session", "recording", "dataset")


class PretrainingData:
    """The dataset's trials followed by the further ones of `data.unlabelled`, all without their labels.

    Attributes:
        shape: That of the labelled trials, as the network's learner prepares them.
        trials: All signals, with 0 for every class index or number.
        hashes: Their (trial,) hashes.
    """

    def __init__(self, config: Config, data: Dataset) -> None:
        labelled = data.prepared(Preparation.of(config.data))
        self.shape = Shape.of(labelled)
        self.trials = _without_labels(labelled)
        self.hashes = trial_hashes(data.trials)
        self._config = config
        self._log_once = functools.cache(log.log)
        self._unlabelled: UnlabelledTrials | None = None
        self._positions = np.zeros(0, int)  # in `trials`, of each unlabelled trial
        if config.data.unlabelled:
            self._append(labelled, _read_unlabelled(config, labelled))

    def allowed(self, fold: Fold) -> np.ndarray:
        """Return the indices into `trials` that a run on this fold pre-trains on."""
        if self._config.train.pretrain_on_test:
            return np.unique(np.concatenate([fold.train, fold.test, self._positions]))
        if self._unlabelled is None:
            return fold.train
        chosen = self._unlabelled.allowed(fold, holds_out_subjects=self._config.split.holds_out_subjects)
        index = np.union1d(fold.train, self._positions[chosen])

        n_added, n_unlabelled = len(index) - len(fold.train), len(self._positions)
        message = f"data.unlabelled adds {n_added} of its {n_unlabelled} trials to a fold's pre-training."
        if n_added < n_unlabelled:
            message += " The others are in the fold already, or may be of its test people or test sessions."
        self._log_once(logging.INFO if n_added else logging.WARNING, message)
        for assumption in self._unlabelled.assumptions(fold, chosen):
            self._log_once(
                logging.WARNING, f"data.unlabelled: {assumption} If not, the scores may be too high."
            )
        return index

    def _append(self, labelled: Trials, unlabelled: Trials) -> None:
        """Add the unlabelled trials, apart from those that are copies of labelled ones."""
        labelled_hashes, hashes = trial_hashes(labelled), trial_hashes(unlabelled)
        self._unlabelled = UnlabelledTrials(labelled, labelled_hashes, unlabelled, hashes)
        is_new = ~np.isin(hashes, labelled_hashes)
        position_of_hash = {value: position for position, value in enumerate(labelled_hashes.tolist())}
        self._positions = len(labelled) + np.cumsum(is_new) - 1
        self._positions[~is_new] = [position_of_hash[value] for value in hashes[~is_new].tolist()]
        if not is_new.any():
            return
        new = unlabelled.take(is_new)
        self.hashes = np.concatenate([self.hashes, hashes[is_new]])
        self.trials = _without_labels(
            labelled,
            X=np.concatenate([np.asarray(labelled.X), np.asarray(new.X)]),
            subject=np.concatenate([labelled.subject, new.subject]),
            session=np.concatenate([labelled.session, new.session]),
        )


def _without_labels(trials: Trials, **changes: np.ndarray) -> Trials:
    zeros = np.zeros(len(changes.get("X", trials.X)), int)
    return trials.replace(y=zeros, target=zeros if trials.has_target else np.nan, **changes)


def _read_unlabelled(config: Config, labelled: Trials) -> Trials:
    """Read `data.unlabelled` as a trained model would read new data, and check it against the dataset."""
    try:
        trials = _epochs_or_windows(config.data, Shape.of(labelled))
        first_trial_scaling = Scaler(np.asarray(labelled.X[:1]), "zscore").fit(np.zeros(1, int))
        check_signals(trials.X, first_trial_scaling, "zscore", labelled.ch_names)
    except DataError as error:
        raise DataError(f"data.unlabelled: {error}") from error
    if trials.simulated and not labelled.simulated:
        log.warning("data.unlabelled is simulated, and the labelled trials are not.")
    return trials


def _epochs_or_windows(settings: DataSettings, shape: Shape) -> Trials:
    """Cut each recording at the dataset's events or, if it has none of those, into back-to-back windows."""

    def windows() -> Trials:
        return NewData(settings.unlabelled, shape, settings, {"stride": shape.n_samples / shape.sfreq}).trials

    try:
        epochs = NewData(settings.unlabelled, shape, settings, keys={}, slide=False).trials
    except DataError:
        return windows()
    if settings.events:  # otherwise every recording has given trials
        with contextlib.suppress(DataError):  # the source is cut into trials already
            others = windows()
            others = others.take(~np.isin(others.recording, epochs.recording))
            if len(others):
                per_trial = {
                    key: np.concatenate([getattr(epochs, key), getattr(others, key)]) for key in _ORIGIN
                }
                return epochs.replace(X=np.concatenate([epochs.X, others.X]), y=None, **per_trial)
    return epochs
