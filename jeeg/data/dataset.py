"""One choice of trials, which each learner may ask for in its own preparation."""

import contextlib
import dataclasses
import functools
import logging
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from jeeg import targets
from jeeg.data.loading import load_trials
from jeeg.data.preprocessing.rejection import keep_for_training
from jeeg.data.settings import DataSettings
from jeeg.errors import DataError
from jeeg.trials import Trials

# The `data.*` keys that change the values of a trial.
PREPROCESSING = (
    *("reference", "notch", "band", "filter", "resample", "window"),
    *("baseline", "trim", "smooth", "pool", "pooling", "whiten", "align"),
)


@dataclasses.dataclass(frozen=True)
class Preparation:
    """The `data.*` keys that belong to a learner. The others are shared by all that learn from a dataset."""

    band: tuple[float, float] | None = None
    resample: float | None = None
    whiten: Literal["none", "spectrum", "channels"] = "none"
    scale: Literal["zscore", "robust", "minmax", "none"] = "zscore"

    @classmethod
    def of(cls, settings: DataSettings) -> "Preparation":
        """Pick these keys out of all."""
        return cls(settings.band, settings.resample, settings.whiten, settings.scale)


class Shape(NamedTuple):
    """What a decoder knows of the trials that it takes."""

    classes: tuple[str, ...]
    ch_names: tuple[str, ...]
    sfreq: float
    n_samples: int
    tmin: float = 0.0

    @property
    def has_target(self) -> bool:
        """Whether a number is predicted. Its name is then the one class, and its value the one output."""
        return len(self.classes) == 1

    @property
    def target_type(self) -> targets.Target:
        """What the decoder predicts."""
        return targets.from_output_names(self.classes)

    @classmethod
    def of(cls, trials: Trials) -> "Shape":
        """Describe some trials."""
        return cls(trials.classes, trials.ch_names, trials.sfreq, trials.X.shape[2], trials.tmin)


class Dataset:
    """The trials that `settings` choose. They are read from `settings.source` when first needed.

    `trials` take the place of that source, and count as prepared by `settings` already.
    """

    def __init__(self, settings: DataSettings, trials: Trials | None = None) -> None:
        self.settings, self.is_given = settings, trials is not None
        self._views: dict[tuple[object, ...], Trials] = {}
        if trials is not None:
            self.trials = trials

    @functools.cached_property
    def trials(self) -> Trials:
        """The trials as `settings` prepare them."""
        trials = load_trials(self.settings)
        logging.getLogger("jeeg").info(f"Data: {repr(trials).removeprefix('<Trials ').removesuffix('>')}")
        return trials

    def prepared(self, preparation: Preparation, shape: Shape | None = None) -> Trials:
        """Return the same trials, in the same order, with a learner's band, rate and whitening.

        A continuous recording is read again, so that it is filtered before it is cut. Scaling is left to the
        learner, which has to learn it. A decoder gives the `shape` that it was fitted on.
        """
        own = {key: getattr(preparation, key) for key in ("band", "resample", "whiten")}
        if all(getattr(self.settings, key) == value for key, value in own.items()):
            return self.trials
        if (key := tuple(own.values())) not in self._views:
            with quiet():
                self._views[key] = self._view(dataclasses.replace(self.settings, reject=None, **own), shape)
        return self._views[key]

    def keep_for_training(self, index: np.ndarray) -> np.ndarray:
        """Return the trials in `index` that pass `data.reject` and `data.outliers`."""
        return keep_for_training(self.trials, index, self.settings)

    def _read(self, settings: DataSettings, shape: Shape | None) -> Trials:
        return load_trials(settings)

    def _view(self, wanted: DataSettings, shape: Shape | None) -> Trials:
        done, trials = self.settings, self.trials
        # These count samples, or choose trials by their values, so another rate or band must come after them.
        fixed = done.trim or done.smooth > 1 or done.pool > 1 or done.outliers == "paper"
        if self.is_given or fixed:
            changed = [key for key in ("band", "resample", "whiten") if vars(wanted)[key] != vars(done)[key]]
            steps = DataSettings(filter=done.filter, **{key: getattr(wanted, key) for key in changed})
            return prepare_cut(trials, steps)
        view = self._read(wanted, shape)
        if len(view) != len(trials) or (view.y != trials.y).any():
            raise DataError(f"{trials.name} gave other trials when it was read again. Has a file changed?")
        return view


def prepare_cut(trials: Trials, settings: DataSettings) -> Trials:
    """Apply the `PREPROCESSING` keys to trials in microvolts. Every trial and every channel stays."""
    steps = {key: getattr(settings, key) for key in PREPROCESSING}
    if not len(trials) or DataSettings(**steps) == DataSettings():
        return trials
    plain = trials.replace(y=np.zeros(len(trials), int), classes=["any"], target=np.nan)
    done = load_trials(DataSettings(channels=trials.ch_names, unit="uV", cache=False, **steps), plain)
    return trials.replace(X=done.X, sfreq=done.sfreq, tmin=done.tmin, aligned=done.aligned)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """The readers' notes were shown at the first reading."""
    log = logging.getLogger("jeeg")
    before, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = before


def check_trainable(trials: Trials) -> None:
    """Refuse trials that no learner could be fitted on."""
    if trials.has_target:
        if np.nanmin(trials.target) == np.nanmax(trials.target):
            raise DataError(
                f"{trials.classes[0]} is the same in all of {trials.name}, so there is nothing to learn."
            )
    elif len(present := set(trials.labels) - {""}) < 2:
        found = f"only the class '{min(present)}'" if present else "no labels"
        hint = ", and data.background for the windows between annotations" * trials.are_windows
        raise DataError(
            f"{trials.name} has {found}, and two classes or more are needed. See data.events{hint}."
        )
    if bad := [i for i, trial in enumerate(trials.X) if not np.isfinite(trial).all()]:
        raise DataError(f"{len(bad)} trials hold NaN or infinite values; the first is trial {bad[0]}.")
