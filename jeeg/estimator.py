"""`EEGClassifier` and `EEGRegressor`: every jeeg model as a scikit-learn estimator.

They fit through the same code as `jeeg.run`, and predict through a `TrainedModel`. They have no work folder
and no test set: splitting and scoring are left to scikit-learn.
"""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from jeeg import schema
from jeeg.config import Config, bundled, default_config, flatten, load_config, override
from jeeg.data.dataset import Dataset, Shape, check_trainable, preprocess
from jeeg.data.new_data import check_finite, conform
from jeeg.data.settings import KeyRole, data_keys
from jeeg.errors import ConfigError, DataError, JeegError
from jeeg.inference.estimator_input import read_input
from jeeg.inference.trained_model import TrainedModel
from jeeg.learners import registry
from jeeg.learners.base import Context
from jeeg.learners.factory import resolve
from jeeg.learners.fitted_run import FittedRun
from jeeg.report.progress import notebook_bar
from jeeg.runs import fitting
from jeeg.splits import Run, training_fold
from jeeg.targets import Regression
from jeeg.trials import Trials

log = logging.getLogger("jeeg")

# An estimator ignores most `data.*` and `split.*` keys, since its caller reads and splits the data. It always
# uses those that are learnt from the training trials, and the preprocessing keys if `prepare` is set.
_FITTING_KEYS = (*data_keys(KeyRole.LEARNT, prefix="data."), "split.validation")
_PREPROCESSING_KEYS = data_keys(KeyRole.PREPROCESSING, prefix="data.")

# jeeg works in microvolts: stored models, rejection thresholds and the clipping before a logarithm assume it.
_MICROVOLTS_PER_VOLT = 1e6
# The standard deviation of EEG is far below this in volts, and far above it in microvolts or standardised.
_MAX_AMPLITUDE_IN_VOLTS = 1e-3
_TYPICAL_MICROVOLTS = 10.0  # stands in for the training amplitude, which old pickles lack
# New signals count as volts if the training signals were this many times larger.
_VOLTS_RATIO = 1e3
_TRIALS_FOR_AMPLITUDE = 64

_FOLD_NAME = "all"  # an estimator has one fold, with no test trials
# scikit-learn's checks expect these words.
_MISSING_Y = "fit requires y to be passed, but the target y is None."


class _Estimator(BaseEstimator):
    """What the classifier and the regressor share: their arguments, their input, and fitting.

    Pickles hold these fitted attributes by name:

    - `_rate`, `_tmin`: the training input's sampling rate (None if unknown) and its first sample's time.
    - `_factor`: what the training input was multiplied by to be in microvolts.
    - `_size`: its amplitude after that.
    """

    # Defaults for estimators that were pickled before they had these attributes.
    prepare = False
    _tmin = 0.0
    _size = 0.0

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
        tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = True
        return tags

    def _attach_y(self, trials: Trials, y: np.ndarray) -> Trials:
        """Check the (trial,) labels or numbers, and return the trials with them."""
        raise NotImplementedError

    def _fit(self, X: Any, y: Any) -> None:
        config = self._make_config()
        first_seed = self._first_seed()

        trials, y_of_input, sfreq = read_input(X, self.sfreq, self.ch_names, config.data)
        if sfreq is None and _needs_sfreq(config):
            raise ConfigError(f"'{config.model}' needs the sampling rate: {type(self).__name__}(sfreq=...).")
        if y is None:
            y = y_of_input
        if y is None:
            raise DataError(_MISSING_Y)
        trials = self._attach_y(trials, column_or_1d(y, warn=True))
        check_trainable(trials)

        factor = 1.0
        if 0 < _amplitude(trials) < _MAX_AMPLITUDE_IN_VOLTS:
            factor = _MICROVOLTS_PER_VOLT
            trials = trials.replace(X=trials.X * factor)

        data = Dataset(config.data, preprocess(trials, config.data))
        members, histories = _fit_seeds(config, data, range(first_seed, first_seed + config.seeds))
        self.model_ = TrainedModel(
            config, *Shape.of(data.trials), simulated=trials.simulated, members=members
        )
        self.history_ = histories
        self._rate = sfreq
        self._tmin = trials.tmin
        self._factor = factor
        self._size = _amplitude(trials)

    def _make_config(self) -> Config:
        """Start from the model's config, and apply `config` and then the other arguments."""
        used_keys = _FITTING_KEYS + _PREPROCESSING_KEYS if self.prepare else _FITTING_KEYS

        def is_ignored(key: str) -> bool:
            return key.startswith(("data.", "split.")) and key not in used_keys

        changes = flatten(self.config or {})
        for key in changes:
            if is_ignored(key):
                if key in _PREPROCESSING_KEYS:
                    reason = "set prepare=True, and it preprocesses the trials"
                else:
                    reason = "it takes trials that are epoched already, and scikit-learn splits them"
                raise ConfigError(f"{type(self).__name__} has no use for {key}: {reason}.")

        arguments = self._arguments_by_key()
        if "seeds" in changes:  # the argument has a value even if the user gave none, so `config` wins
            arguments.pop("seeds", None)
        base = flatten(_config_of_model(str(self.model)))
        base = {key: value for key, value in base.items() if not is_ignored(key)}
        return resolve(override(base, changes | arguments))

    def _arguments_by_key(self) -> dict[str, Any]:
        """Return the arguments that are short for a config key, without those left at None."""
        arguments = {
            "seeds": self.seeds,
            "train.epochs": self.epochs,
            "train.batch_size": self.batch_size,
            "train.learning_rate": self.learning_rate,
            "split.validation": self.validation,
            "train.init_from": str(self.init_from) if isinstance(self.init_from, Path) else self.init_from,
        }
        return {key: value for key, value in arguments.items() if value is not None}

    def _first_seed(self) -> int:
        if self.random_state is None:
            return int(np.random.default_rng().integers(2**31))
        seed = schema.convert(self.random_state, int, "random_state")
        schema.check(seed >= 0, "random_state", seed, "at least 0")
        return seed

    def _fitted_model(self) -> TrainedModel:
        check_is_fitted(self, "model_")
        return self.model_

    def _trials_to_predict(self, X: Any) -> Trials:
        """Bring new input to the unit, and with `prepare` to the preprocessing, of the training trials."""
        trials, _, input_sfreq = read_input(X, sfreq=None, ch_names=None, settings=self.model_.config.data)
        if not self._rate:  # fitted without a rate, so there is none to resample to
            sfreq = self.model_.sfreq
        elif input_sfreq:
            sfreq = input_sfreq
        else:
            sfreq = self._rate
        tmin = trials.tmin if input_sfreq else self._tmin  # an array has neither a rate nor a start time
        factor = self._factor_to_microvolts(trials)
        signals = trials.X if factor == 1 else trials.X * factor
        # Only Trials name their subjects. An array must not be taken for subject 1, which is the default.
        subject = trials.subject if isinstance(X, Trials) else ""
        trials = trials.replace(X=signals, sfreq=sfreq, tmin=tmin, subject=subject)
        if not self.prepare:
            return trials

        check_finite(signals, trials.ch_names)
        shape_before_preprocessing = self.model_.shape._replace(sfreq=sfreq, n_samples=signals.shape[2])
        return preprocess(conform(trials, shape_before_preprocessing), self.model_.config.data)

    def _factor_to_microvolts(self, trials: Trials) -> float:
        """Guess whether new signals are in volts, from their amplitude relative to the training trials."""
        training_amplitude = self._size
        if not training_amplitude and self._factor > 1:  # an old pickle, which was fitted on volts
            training_amplitude = _TYPICAL_MICROVOLTS
        amplitude = _amplitude(trials)
        if training_amplitude > 0 and amplitude > 0:
            return _MICROVOLTS_PER_VOLT if amplitude < training_amplitude / _VOLTS_RATIO else 1.0
        return self._factor


class EEGClassifier(ClassifierMixin, _Estimator):
    """Any of jeeg's models as a scikit-learn classifier.

    It works with `clone`, pickling, `Pipeline`, `cross_val_score`, `GridSearchCV` and MOABB's evaluations.

    `X` is a (trial, channel, sample) array, MNE `Epochs` or `jeeg.Trials`, in volts or in microvolts. Of
    `Epochs` it takes the good brain channels, never a trigger or an eye channel. The trials count as filtered
    and resampled already, unless `prepare` is set. Each channel is scaled as `data.scale` says. With
    `data.eog_regression` or `data.interpolate_bads` in `config`, it reads the eye or the bad channels too.

    An argument that is left at None takes its value from the model's config.

    Args:
        model: A name from `jeeg list`, a name given to `jeeg.register`, or the path of a config file.
        sfreq: The sampling rate of arrays, in Hz. Models that filter or measure time in seconds need it.
            `Epochs` and `Trials` bring their own.
        ch_names: The channel names of arrays, for topomaps and for models that use electrode positions. For
            `Epochs`, the channels to pick.
        seeds: How many models to fit, with consecutive seeds. Their probabilities are averaged.
        epochs: A network's training epochs (`train.epochs`).
        batch_size: Its batch size (`train.batch_size`).
        learning_rate: Its peak learning rate (`train.learning_rate`).
        validation: The share of the trials that is held out to choose a network's best epoch.
        init_from: A work folder whose weights to fine-tune (`train.init_from`).
        config: Other config keys, such as `{"model.dropout": 0.3, "augment.noise": 0.1}`.
        random_state: The first seed. None draws one at random.
        prepare: Filter, resample and whiten the trials as the config's `data.*` keys say, both in `fit` and
            when predicting.

    Attributes:
        classes_: (class,) labels, sorted.
        model_: The `TrainedModel`, to export or to interpret.
        history_: For each seed, an (epoch, 5) array with the columns `train_loss`, `train_accuracy`,
            `valid_loss`, `valid_accuracy` and `learning_rate`.

    Example:
        classifier = jeeg.EEGClassifier("eegnet", sfreq=250, epochs=50)
        scores = sklearn.model_selection.cross_val_score(classifier, X, y, cv=5)
    """

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit a model for each seed.

        Args:
            X: A (trial, channel, sample) array, `Epochs` or `Trials`.
            y: (trial,) labels of any type. By default the event codes of `Epochs` or the labels of `Trials`.

        Returns:
            The fitted classifier.

        Raises:
            JeegError: If the arguments or the data cannot be used, or if every seed's fit fails.
        """
        self._fit(X, y)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict each trial's label.

        Args:
            X: As for `predict_proba`.

        Returns:
            (trial,) most probable labels, from `classes_`.
        """
        probabilities = self.predict_proba(X)
        return self.classes_[probabilities.argmax(axis=1)]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Predict each trial's class probabilities.

        Args:
            X: A (trial, channel, sample) array with the channels and the rate of `fit`. Or `Epochs` or
                `Trials`, whose channels are matched by name.

        Returns:
            (trial, class) probabilities in the order of `classes_`, averaged over the seeds.
        """
        return self._fitted_model().predict_proba(self._trials_to_predict(X))

    def interpret(self, X: Any, y: Any = None) -> Any:
        """Measure what the first seed's network has learnt.

        Args:
            X: The trials to measure on, as for `predict_proba`.
            y: Their (trial,) labels, unless `X` is labelled `Trials`.

        Returns:
            An `Interpretation`: see `TrainedModel.interpret`.
        """
        model = self._fitted_model()
        trials = self._trials_to_predict(X)
        if y is not None:
            trials = trials.replace(y=y, classes=None)
        return model.interpret(trials)

    def _attach_y(self, trials: Trials, y: np.ndarray) -> Trials:
        check_classification_targets(y)
        self.classes_, class_indices = np.unique(y, return_inverse=True)
        return trials.replace(y=class_indices, classes=self.classes_.tolist(), target=np.nan)


class EEGRegressor(RegressorMixin, _Estimator):
    """Any of jeeg's models as a scikit-learn regressor, which predicts one number for each trial.

    It takes the same arguments as `EEGClassifier`, and the same `X`: a (trial, channel, sample) array, MNE
    `Epochs` or `jeeg.Trials`. `score` returns R². docs/regression.md says which models can predict a number.

    Attributes:
        model_: The `TrainedModel`, to export.
        history_: For each seed, an (epoch, 5) array, as for `EEGClassifier`.

    Example:
        regressor = jeeg.EEGRegressor("spectra_linear", sfreq=250).fit(X_train, age_train)
        predicted_age = regressor.predict(X_test)
    """

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit a model for each seed.

        Args:
            X: A (trial, channel, sample) array, `Epochs` or `Trials`.
            y: (trial,) finite numbers. By default the `target` of `Trials`. Event codes are never used.

        Returns:
            The fitted regressor.

        Raises:
            JeegError: If the arguments or the data cannot be used, or if every seed's fit fails.
        """
        has_numbers = isinstance(X, Trials) and isinstance(X.target_type, Regression)
        if y is None and not has_numbers:
            raise DataError(_MISSING_Y)
        self._fit(X, y)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict each trial's number.

        Args:
            X: A (trial, channel, sample) array with the channels and the rate of `fit`. Or `Epochs` or
                `Trials`, whose channels are matched by name.

        Returns:
            (trial,) numbers in the unit of `y`, averaged over the seeds.
        """
        return self._fitted_model().predict(self._trials_to_predict(X))

    def _attach_y(self, trials: Trials, y: np.ndarray) -> Trials:
        try:
            values = y.astype(float)
        except (TypeError, ValueError) as error:
            raise DataError(f"y must hold numbers ({error}). For classes, use EEGClassifier.") from None
        n_finite = np.isfinite(values).sum()
        if len(values) != len(trials) or n_finite != len(values):
            raise DataError(
                f"X has {len(trials)} trials, but y has {n_finite} finite values of {len(values)}."
            )
        # Trials that have a target already keep its name.
        names = trials.classes if isinstance(trials.target_type, Regression) else None
        return trials.replace(y=None, classes=names, target=values)


def _config_of_model(name: str) -> Any:
    """Return the config file that `name` stands for, or the defaults for a model that has none."""
    is_user_model = name in registry.names() and not registry.is_built_in(name)
    has_built_in_config = name in bundled("configs") and not is_user_model
    if has_built_in_config or ":" in name or name.endswith(".py"):
        return load_config(name)
    return default_config(name)


def _needs_sfreq(config: Config) -> bool:
    """Tell whether the preprocessing or the model works in seconds or in Hz."""
    return any(config.data.values(KeyRole.NEEDS_SFREQ).values()) or registry.entry(config.model).needs_sfreq


def _amplitude(trials: Trials) -> float:
    """Return the median standard deviation of a channel in the first trials, or 0 if there are none."""
    if not len(trials):
        return 0.0
    with np.errstate(invalid="ignore"):  # values that are not finite are reported elsewhere
        return float(np.median(trials.X[:_TRIALS_FOR_AMPLITUDE].std(axis=2, dtype=float)))


def _fit_seeds(config: Config, data: Dataset, seeds: range) -> tuple[tuple[FittedRun, ...], list[np.ndarray]]:
    """Fit one run for each seed on all trials. Return the runs that did not fail, and every run's history."""
    runs = [Run(seed, 0, training_fold(data.trials, config.split, seed, _FOLD_NAME)) for seed in seeds]

    with notebook_bar(config.model) as progress:
        fits = list(fitting.fit(config, data, runs, Context(progress)))

    members = []
    histories = []
    failures = []
    for fit, training_hashes in sorted(fits, key=lambda pair: pair[0].run.seed):
        histories.append(fit.outcome.history)
        if fit.decoder:
            members.append(FittedRun(fit.run.seed, _FOLD_NAME, fit.decoder, training_hashes))
        if fit.outcome.failure:
            failures.append(fit.outcome.failure)
    if failures:
        if not members:
            raise JeegError(f"The fit of '{config.model}' failed: {failures[0]}.")
        log.warning(f"{len(failures)} of {len(fits)} seeds failed, and are left out: {failures[0]}.")
    return tuple(members), histories
