"""The scikit-learn face of every model."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from jeeg import schema
from jeeg.config import bundled, default_config, flatten, load_config, override
from jeeg.config.settings import Config
from jeeg.data.dataset import PREPROCESSING, Dataset, Shape, check_trainable, prepare_cut
from jeeg.data.new_data import check_finite, conform
from jeeg.errors import ConfigError, DataError, JeegError
from jeeg.inference.trained_model import TrainedModel
from jeeg.learners import registry
from jeeg.learners.base import Context
from jeeg.learners.factory import resolve
from jeeg.learners.fitted_run import Member
from jeeg.report.progress import notebook_bar
from jeeg.runs import stages
from jeeg.splits import Fold, Run, hold_out
from jeeg.trials import Trials

log = logging.getLogger("jeeg")

_KEYS = {
    "seeds": "seeds",
    "epochs": "train.epochs",
    "batch_size": "train.batch_size",
    "learning_rate": "train.learning_rate",
    "validation": "split.validation",
    "init_from": "train.init_from",
}
# The other keys of these two sections read and divide data, which is the caller's part here, or prepare it.
_LEARNT = ("data.scale", "data.reject", "data.outliers", "split.validation")
_PREPARING = tuple(f"data.{key}" for key in PREPROCESSING)
# EEG in volts spreads over far less than this, and EEG in microvolts or standardised over far more.
_VOLTS_BELOW, _MICROVOLTS = 1e-3, 10.0


class _Estimator(BaseEstimator):
    """All but what is predicted."""

    # For an estimator that was pickled before it had these.
    prepare, _tmin, _size = False, 0.0, 0.0

    def __init__(
        self,
        model: str = "collapsed_shallow",
        *,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        seeds: int = 1,
        epochs: int | None = None,
        batch_size: int | None = None,
        learning_rate: float | None = None,
        validation: float | None = None,
        init_from: str | Path | None = None,
        config: Mapping[str, Any] | None = None,
        random_state: int | None = 0,
        prepare: bool = False,
    ) -> None:
        self.model = model
        self.sfreq = sfreq
        self.ch_names = ch_names
        self.seeds = seeds
        self.epochs = epochs
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.validation = validation
        self.init_from = init_from
        self.config = config
        self.random_state = random_state
        self.prepare = prepare

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def _labelled(self, trials: Trials, y: np.ndarray) -> Trials:
        raise NotImplementedError

    def _fit(self, X: Any, y: Any) -> None:
        config, first = self._config(), self._first_seed()
        trials, own, rate = _read(X, self.sfreq, self.ch_names)
        timed = any(getattr(config.data, key) for key in ("notch", "band", "resample", "window", "baseline"))
        entry = registry.entry(config.model)
        if rate is None and (timed or entry.kind == "blend" or "sfreq" in schema.fields_of(entry.factory)):
            raise ConfigError(f"'{config.model}' needs the sampling rate: {type(self).__name__}(sfreq=...).")
        if y is None and own is None:
            raise DataError("fit requires y to be passed, but the target y is None.")
        trials = self._labelled(trials, column_or_1d(own if y is None else y, warn=True))
        check_trainable(trials)
        # Work folders, thresholds and the floors under logarithms all count in microvolts.
        factor = 1e6 if 0 < _size(trials) < _VOLTS_BELOW else 1.0
        trials = trials if factor == 1 else trials.replace(X=trials.X * factor)

        data = Dataset(config.data, prepare_cut(trials, config.data))
        members, history = _fit_seeds(config, data, range(first, first + config.seeds))
        self.model_ = TrainedModel(config, *Shape.of(data.trials), trials.simulated, members)
        self._tmin, self._size = trials.tmin, _size(trials)
        self.history_, self._factor, self._rate = history, factor, rate

    def _fitted(self) -> TrainedModel:
        check_is_fitted(self, "model_")
        return self.model_

    def _trials(self, X: Any) -> Trials:
        trials, _, rate = _read(X, None, None)
        sfreq = (rate or self._rate) if self._rate else self.model_.sfreq
        tmin = trials.tmin if rate else self._tmin
        factor = self._factor_for(trials)
        # Only Trials name their subjects. An array's must not be taken for subject 1.
        subject = trials.subject if isinstance(X, Trials) else ""
        X = trials.X if factor == 1 else trials.X * factor
        trials = trials.replace(X=X, sfreq=sfreq, tmin=tmin, subject=subject)
        if not self.prepare:
            return trials
        raw = self.model_.shape._replace(sfreq=sfreq, n_samples=X.shape[2])
        check_finite(X, trials.ch_names)
        return prepare_cut(conform(trials, raw), self.model_.config.data)

    def _factor_for(self, trials: Trials) -> float:
        """Take signals as volts or as microvolts, whichever brings them nearer to the training trials."""
        usual, size = self._size or (_MICROVOLTS if self._factor > 1 else 0), _size(trials)
        if not (usual > 0 and size > 0):
            return self._factor
        return 1e6 if size < usual / 1e3 else 1.0

    def _first_seed(self) -> int:
        if self.random_state is None:
            return int(np.random.default_rng().integers(2**31))
        first = schema.convert(self.random_state, int, "random_state")
        schema.check(first >= 0, "random_state", first, "at least 0")
        return first

    def _config(self) -> Config:
        changes = flatten(self.config or {})
        used = (*_LEARNT, *(_PREPARING if self.prepare else ()))
        for key in changes:
            if key.startswith(("data.", "split.")) and key not in used:
                why = "it takes trials that are cut already, and scikit-learn splits them"
                why = "set prepare=True, and it prepares the trials" if key in _PREPARING else why
                raise ConfigError(f"{type(self).__name__} has no use for {key}: {why}.")
        for name, key in _KEYS.items():
            if (value := getattr(self, name)) is not None and not (key == "seeds" and key in changes):
                changes[key] = str(value) if isinstance(value, Path) else value
        name = str(self.model)
        is_own = name in registry.names() and not registry.is_built_in(name)
        is_file = (name in bundled("configs") and not is_own) or ":" in name or name.endswith(".py")
        recipe = flatten(load_config(name) if is_file else default_config(name))
        kept = {k: v for k, v in recipe.items() if k in used or not k.startswith(("data.", "split."))}
        return resolve(override(kept, changes))


class EEGClassifier(ClassifierMixin, _Estimator):
    """Any of jeeg's models as a scikit-learn classifier of (trial, channel, sample) arrays or MNE Epochs.

    It takes trials as prepared, unless `prepare` is set. An argument left at None takes the config's value.

    Args:
        model: A name from `jeeg list`, a registered name, or a config file.
        sfreq: The rate of arrays, in Hz. Models that measure time in seconds need it. Epochs have their own.
        ch_names: The channels of arrays, for scalp maps and for models that use the electrodes' places.
        seeds: How many runs to fit. Their probabilities are averaged.
        epochs, batch_size, learning_rate: The `train.*` keys of those names.
        validation: The share of the trials that is held out to choose a network's best epoch.
        init_from: A work folder whose weights to start from.
        config: Other keys, such as `{"model.dropout": 0.3, "augment.noise": 0.1}`.
        random_state: The first seed.
        prepare: Filter, resample and whiten the trials as the config's `data.*` keys say.

    Attributes:
        classes_: The labels, sorted.
        model_: The `TrainedModel`, to export or to interpret.
        history_: For each seed, an (epoch, 5) array with the columns of history.csv from `train_loss` on.
    """

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit every seed. Without `y`, the labels are the event codes of Epochs or the labels of `Trials`."""
        self._fit(X, y)
        return self

    def _labelled(self, trials: Trials, y: np.ndarray) -> Trials:
        check_classification_targets(y)
        self.classes_, indices = np.unique(y, return_inverse=True)
        return trials.replace(y=indices, classes=self.classes_.tolist(), target=np.nan)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return (trial, class) probabilities. The channels of Epochs are matched by name."""
        return self._fitted().predict_proba(self._trials(X))

    def predict(self, X: Any) -> np.ndarray:
        """Return each trial's most probable label."""
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]

    def interpret(self, X: Any, y: Any = None) -> Any:
        """Measure what the first seed has learnt, on these trials. See `TrainedModel.interpret`."""
        model, trials = self._fitted(), self._trials(X)
        return model.interpret(trials if y is None else trials.replace(y=y, classes=None))


class EEGRegressor(RegressorMixin, _Estimator):
    """Any of jeeg's models as a scikit-learn regressor of one number for each trial.

    Its arguments, its input, `model_` and `history_` are those of `EEGClassifier`.
    """

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit every seed. Without `y`, the numbers are the `target` of `Trials`."""
        if y is None and not (isinstance(X, Trials) and X.has_target):  # event codes are no quantity
            raise DataError("fit requires y to be passed, but the target y is None.")
        self._fit(X, y)
        return self

    def _labelled(self, trials: Trials, y: np.ndarray) -> Trials:
        try:
            target = y.astype(float)
        except (TypeError, ValueError) as error:
            raise DataError(f"y must hold numbers ({error}). For classes, use EEGClassifier.") from None
        if len(target) != len(trials) or not np.isfinite(target).all():
            known = np.isfinite(target).sum()
            raise DataError(f"X has {len(trials)} trials, but y has {known} finite values of {len(target)}.")
        return trials.replace(y=None, classes=trials.classes if trials.has_target else None, target=target)

    def predict(self, X: Any) -> np.ndarray:
        """Return each trial's number, the mean over the seeds."""
        return self._fitted().predict(self._trials(X))


def _size(trials: Trials) -> float:
    with np.errstate(invalid="ignore"):
        return float(np.median(trials.X[:64].std(2, dtype=float))) if len(trials) else 0.0


def _fit_seeds(config: Config, data: Dataset, seeds: range) -> tuple[tuple[Member, ...], list[np.ndarray]]:
    everything = np.arange(len(data.trials))
    runs = [
        Run(
            seed,
            0,
            Fold("all", *hold_out(data.trials, everything, config.split.validation, seed), everything[:0]),
        )
        for seed in seeds
    ]
    with notebook_bar(config.model) as progress:
        ended = sorted(stages.fit(config, data, runs, Context(progress)), key=lambda pair: pair[0].run.seed)
    members = [Member(fit.run.seed, "all", fit.decoder, seen) for fit, seen in ended if fit.decoder]
    if failures := [fit.outcome.failure for fit, _ in ended if fit.outcome.failure]:
        if not members:
            raise JeegError(f"The fit of '{config.model}' failed: {failures[0]}.")
        log.warning(f"{len(failures)} of {len(ended)} seeds failed, and are left out: {failures[0]}.")
    return tuple(members), [fit.outcome.history for fit, _ in ended]


def _read(
    X: Any, sfreq: float | None, ch_names: Sequence[str] | None
) -> tuple[Trials, np.ndarray | None, float | None]:
    """Return unlabelled trials, the labels that the input carries, and its rate if that is known."""
    if isinstance(X, Trials):
        return X, X.target if X.has_target else X.labels if (X.y >= 0).all() else None, X.sfreq
    # scikit-learn's splitters hand Epochs on as a list of single ones.
    parts = list(X) if isinstance(X, list | tuple) else [X]
    if not (parts and all(hasattr(part, "get_data") and hasattr(part, "events") for part in parts)):
        return Trials(np.asarray(X), None, sfreq or 1.0, ch_names=ch_names, name="X"), None, sfreq
    info, kinds = parts[0].info, parts[0].get_channel_types()
    if sfreq and not np.isclose(sfreq, info["sfreq"]):
        raise DataError(f"sfreq is {sfreq:g}, but the Epochs are at {info['sfreq']:g} Hz. Leave sfreq out.")
    # A trigger channel holds the labels, and eye channels can give them away.
    brain = ("eeg", "csd", "ecog", "seeg", "dbs", "mag", "grad")
    named = zip(info["ch_names"], kinds, strict=True)
    names = list(ch_names or [name for name, kind in named if kind in brain and name not in info["bads"]])
    if not names:
        raise DataError("The Epochs have no EEG channel. Set the channels' types, or name them in ch_names.")
    signals = np.concatenate([part.get_data(picks=names, verbose="error") for part in parts])
    trials = Trials(signals, None, info["sfreq"], ch_names=names, name="X", tmin=parts[0].tmin)
    return trials, np.concatenate([part.events[:, 2] for part in parts]), info["sfreq"]
