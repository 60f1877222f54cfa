"""`Dataset`: one selection of trials, which each learner may ask for with its own preprocessing."""

import dataclasses
import functools
import logging
from typing import Any, Literal, NamedTuple

import numpy as np

from jeeg import targets
from jeeg.data.loading import load_trials, log_notes
from jeeg.data.preprocessing import epoched, rejection, trial_steps
from jeeg.data.recording import Reading
from jeeg.data.settings import DataSettings, KeyRole, data_keys
from jeeg.errors import DataError
from jeeg.trials import Trials
from jeeg.windows import held_bytes

log = logging.getLogger("jeeg")

# The `data.*` keys that change the values of a trial.
PREPROCESSING = data_keys(KeyRole.PREPROCESSING)
# Those among them of which a learner may have its own value.
_LEARNER_PREPROCESSING = tuple(key for key in data_keys(KeyRole.PER_LEARNER) if key in PREPROCESSING)
_MAX_VIEW_BYTES = 2**31  # of the copies that are kept beside the latest one


@dataclasses.dataclass(frozen=True)
class Preparation:
    """A learner's own values of the `data.*` keys with the role `PER_LEARNER`. It is stored with decoders."""

    band: tuple[float, float] | None = None
    resample: float | None = None
    whiten: Literal["none", "spectrum", "channels"] = "none"
    scale: Literal["zscore", "robust", "minmax", "none"] = "zscore"

    @classmethod
    def of(cls, settings: DataSettings) -> "Preparation":
        """Take the values from `settings`."""
        return cls(**settings.values(KeyRole.PER_LEARNER))


class Shape(NamedTuple):
    """The input and the output of a decoder.

    Attributes:
        classes: The class names, or for regression the name of the target alone.
        ch_names, sfreq, tmin: As in `Trials`.
        n_samples: The samples of one trial.
    """

    classes: tuple[str, ...]
    ch_names: tuple[str, ...]
    sfreq: float
    n_samples: int
    tmin: float = 0.0

    @property
    def has_target(self) -> bool:
        """Whether the decoder predicts a number."""
        return isinstance(self.target_type, targets.Regression)

    @property
    def target_type(self) -> targets.Target:
        """What the decoder predicts."""
        return targets.from_output_names(self.classes)

    @classmethod
    def of(cls, trials: Trials) -> "Shape":
        """Return the shape of a decoder that is fitted on `trials`."""
        return cls(trials.classes, trials.ch_names, trials.sfreq, trials.X.shape[2], trials.tmin)


class Dataset:
    """The trials that `settings` select, and a copy for each learner that preprocesses them differently.

    Args:
        settings: The `data.*` keys. `settings.source` is loaded when the trials are first needed.
        trials: Trials to use instead of that source. They count as preprocessed by `settings` already.

    Attributes:
        is_given: Whether the trials were passed in, so that there is no source to read again.
    """

    def __init__(self, settings: DataSettings, trials: Trials | None = None) -> None:
        self.settings = settings
        self.is_given = trials is not None
        self._views: dict[tuple[object, ...], Trials] = {}  # the results of `prepared`
        if trials is not None:
            self.trials = trials

    @functools.cached_property
    def trials(self) -> Trials:
        """The trials, preprocessed by `settings`."""
        trials = load_trials(self.settings)
        log.info(f"Data: {trials.describe()}")
        return trials

    def prepared(self, preparation: Preparation, shape: Shape | None = None) -> Trials:
        """Return the same trials, in the same order, with a learner's band, sampling rate and whitening.

        Where possible the source is read again, so that a continuous recording is filtered before it is
        epoched. Scaling is left to the learner, which has to fit it.

        Args:
            preparation: The learner's values.
            shape: For a prediction, the shape that the decoder was fitted on.
        """
        values = {key: getattr(preparation, key) for key in _LEARNER_PREPROCESSING}
        changes = {key: value for key, value in values.items() if value != getattr(self.settings, key)}
        if not changes:
            return self.trials
        view_key = _view_key(preparation)
        if view_key not in self._views:
            view = self._with_changes(changes, shape)
            self._evict_views()
            self._views[view_key] = view
        return self._views[view_key]

    def keep_for_training(self, index: np.ndarray) -> np.ndarray:
        """Return the entries of `index` whose trials pass `data.reject` and `data.outliers`."""
        return rejection.keep_for_training(self.trials, index, self.settings)

    def _read(self, settings: DataSettings, shape: Shape | None) -> Trials:
        """Read the source again with other settings. Its notes have been logged already."""
        # Whitening is the last step but for these two, so a copy that lacks only that spares the reading.
        if settings.whiten != "none" and not settings.align and not settings.cleans:
            copies = {_view_key(self.settings): self.trials} | self._views
            unwhitened = copies.get(_view_key(dataclasses.replace(settings, whiten="none")))
            if unwhitened is not None:
                return trial_steps.whiten(unwhitened, Reading(settings))
        return load_trials(settings, verbose=False)

    def _evict_views(self) -> None:
        """Drop the oldest copies beyond `_MAX_VIEW_BYTES`. One that is needed again is made again."""
        while sum(held_bytes(view.X) for view in self._views.values()) > _MAX_VIEW_BYTES:
            del self._views[next(iter(self._views))]

    def _with_changes(self, changes: dict[str, Any], shape: Shape | None) -> Trials:
        shared, trials = self.settings, self.trials
        # These keys count samples, or select trials by their values. Reading the source again at another
        # rate or band would give other trials, so the changes are applied to the finished trials instead.
        cannot_reread = shared.trim or shared.smooth > 1 or shared.pool > 1 or shared.outliers == "paper"
        if cannot_reread or self.is_given:
            remaining = DataSettings(filter=shared.filter, max_gb=shared.max_gb, **changes)
            # Spectral whitening is limited to the shared band, as it is when the source is read again.
            applied_band = None if cannot_reread or "band" in changes else shared.band
            return epoched.preprocess_trials(trials, Reading(remaining), applied_band=applied_band)
        view = self._read(dataclasses.replace(shared, reject=None, **changes), shape)
        if len(view) != len(trials) or (view.y != trials.y).any():
            raise DataError(f"{trials.name} gave other trials when it was read again. Has a file changed?")
        return view


def _view_key(values: Preparation | DataSettings) -> tuple[object, ...]:
    return tuple(getattr(values, key) for key in _LEARNER_PREPROCESSING)


def preprocess(trials: Trials, settings: DataSettings) -> Trials:
    """Apply the `PREPROCESSING` keys to finite trials in microvolts. Every trial and every channel stays."""
    keys = settings.values(KeyRole.PREPROCESSING)
    cleaning = {key: getattr(settings, key) for key in ("eog_regression", "interpolate_bads")}
    reading = Reading(DataSettings(max_gb=settings.max_gb, **keys, **cleaning))
    trials = epoched.preprocess_trials(trials, reading)
    log_notes(reading.notes)
    return trials


def check_trainable(trials: Trials) -> None:
    """Raise a `DataError` if no learner could be fitted: nothing varies, or a value is not finite."""
    _VARIATION_CHECKS[type(trials.target_type)](trials)
    not_finite = [i for i, trial in enumerate(trials.X) if not np.isfinite(trial).all()]
    if not_finite:
        raise DataError(
            f"{len(not_finite)} trials hold NaN or infinite values; the first is trial {not_finite[0]}."
        )


def _check_two_classes(trials: Trials) -> None:
    present = set(trials.labels) - {""}
    if len(present) >= 2:
        return
    found = f"only the class '{min(present)}'" if present else "no labels"
    hint = ", and data.background for the windows between annotations" if trials.are_windows else ""
    raise DataError(f"{trials.name} has {found}, and two classes or more are needed. See data.events{hint}.")


def _check_target_varies(trials: Trials) -> None:
    if np.nanmin(trials.target) == np.nanmax(trials.target):
        raise DataError(
            f"{trials.classes[0]} is the same in all of {trials.name}, so there is nothing to learn."
        )


_VARIATION_CHECKS = {targets.Classification: _check_two_classes, targets.Regression: _check_target_varies}
