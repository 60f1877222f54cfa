"""What data are read for: to train a model, or to get a trained model's predictions.

Readers and preprocessing steps check the attribute of `reading.purpose` that concerns them, such as
`requires_labels`, and never its type.
"""

import dataclasses
from typing import ClassVar, TypeAlias

from jeeg import targets
from jeeg.data import electrodes
from jeeg.data.settings import DataSettings


@dataclasses.dataclass(frozen=True)
class Training:
    """Read data to fit and score a model. The data and the settings decide the channels and the classes.

    Attributes:
        requires_labels: Whether a missing label is an error. `jeeg inspect` turns this off.
        strict_settings: Whether the `data.*` keys were written for these very files, so that a marker, a
            variable or a pattern that a file lacks is an error.
        discovers_classes: Whether any event or folder name in the data can become a class.
        keeps_every_trial: Whether a trial is kept even if it has a long gap. Nothing is subsampled then.
        needs_events: Whether a continuous recording gives trials only at its events. If not, one without
            events is cut into back-to-back windows.
        will_be_split: Whether the trials are split into folds, for which overlapping ones must be known.
        default_window: The seconds to cut at each event if neither `data.window` nor the file gives any.
        default_subject: The subject of a recording that names none.
        model_channels: The channels that a trained model takes.
        model_classes: The classes that a trained model knows.
        stride: The seconds by which a trained model's window slides over a continuous recording.
    """

    requires_labels: bool = True

    strict_settings: ClassVar[bool] = True
    discovers_classes: ClassVar[bool] = True
    keeps_every_trial: ClassVar[bool] = False
    needs_events: ClassVar[bool] = True
    will_be_split: ClassVar[bool] = True
    default_window: ClassVar[tuple[float, float] | None] = None
    default_subject: ClassVar[str] = "1"
    model_channels: ClassVar[tuple[str, ...]] = ()
    model_classes: ClassVar[tuple[str, ...]] = ()
    stride: ClassVar[float | None] = None

    def wanted_channels(self, settings: DataSettings) -> tuple[str, ...]:
        """Return the channels to keep, in order. An empty tuple stands for every EEG channel."""
        if not settings.channels:
            return ()
        eyes = [name for name in settings.named_eog if not electrodes.is_among(name, settings.channels)]
        return (*settings.channels, *eyes)

    def target_name(self, named_by_data: str | None) -> str | None:
        """Return the name of the number to predict, or None if classes are predicted."""
        return named_by_data


@dataclasses.dataclass(frozen=True)
class Prediction:
    """Read new data for a trained model, which decides the channels, the rate, the length and the classes.

    It has the attributes and methods of `Training`.

    Attributes:
        sfreq: The sampling rate of the model's input, in Hz.
        n_samples: The samples of one trial of the model's input.
    """

    model_channels: tuple[str, ...]
    model_classes: tuple[str, ...]
    sfreq: float
    n_samples: int
    stride: float | None = None

    requires_labels: ClassVar[bool] = False
    strict_settings: ClassVar[bool] = False  # they were written for the training files
    discovers_classes: ClassVar[bool] = False
    keeps_every_trial: ClassVar[bool] = True
    needs_events: ClassVar[bool] = False
    will_be_split: ClassVar[bool] = False
    default_subject: ClassVar[str] = ""  # so that a new person is not taken for training subject 1

    @property
    def default_window(self) -> tuple[float, float]:
        """As many seconds from the event as the model takes."""
        return 0.0, self.n_samples / self.sfreq

    def wanted_channels(self, settings: DataSettings) -> tuple[str, ...]:
        """Return the model's channels."""
        return self.model_channels

    def target_name(self, named_by_data: str | None) -> str | None:
        """Return the name of the number that the model predicts, or None for a classifier."""
        target = targets.from_output_names(self.model_classes)
        return target.names[0] if isinstance(target, targets.Regression) else None


Purpose: TypeAlias = Training | Prediction
