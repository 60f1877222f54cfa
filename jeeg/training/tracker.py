"""Follow one run from epoch to epoch: its history, its best weights, and when it stops."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import log_softmax, softmax

from jeeg.config.settings import TrainSettings
from jeeg.errors import ConfigError
from jeeg.training.flat_network import Weights
from jeeg.training.slots import into_batches
from jeeg.training.step import Job
from jeeg.training.task import HISTORY, Task


class Tracker:
    """The host's side of a run. It is given no test label."""

    def __init__(self, run: Task, y: np.ndarray, n_classes: int, settings: TrainSettings, batch: int) -> None:
        self.run, self._settings, self._batch = run, settings, batch
        self._valid_y = y[run.fold.valid]
        self._class_weights = self._weigh(y[run.fold.train], n_classes)
        self.history = np.zeros((0, len(HISTORY)))
        self.probabilities = np.zeros((0, len(run.fold.test), n_classes), np.float32)
        self.best: Weights | None = None

    def _weigh(self, y: np.ndarray, n_classes: int) -> np.ndarray:
        return class_weights(y, n_classes, self._settings)

    def _validate(self, logits: np.ndarray) -> tuple[float, float]:
        losses = -log_softmax(logits.astype(float), axis=1)[np.arange(len(logits)), self._valid_y]
        importance, hits = self._class_weights[self._valid_y], logits.argmax(1) == self._valid_y
        return np.average(losses, weights=importance), np.average(hits, weights=importance)

    def _outputs(self, logits: np.ndarray) -> np.ndarray:
        return softmax(logits, axis=1)

    @property
    def epochs(self) -> int:
        """How many epochs are done."""
        return len(self.history)

    def job(self) -> Job:
        """Return the run's constants for the compiled step."""
        how = self._settings
        steps = how.epochs * -(-len(self.run.fold.train) // self._batch)
        decay = 1 - 1 / max(how.average * steps, 1)
        numbers = np.array(
            [steps, how.learning_rate, how.weight_decay, how.warmup, how.label_smoothing, decay]
        )
        key = self.run.rng().integers(2**32, size=(2, 2), dtype=np.uint32)
        return Job(key, *self.run.scaling, self._class_weights, *numbers.astype(np.float32))

    def batches(self) -> np.ndarray:
        """Return the next epoch's (batch, trial) indices."""
        return into_batches(self.run.rng(self.epochs).permutation(self.run.fold.train), self._batch)

    def record(self, log: np.ndarray, valid_logits: np.ndarray, weights: Callable[[], Weights]) -> None:
        """Add an epoch, from its steps' (loss, accuracy, learning rate). Keep its weights if best."""
        loss = accuracy = np.nan
        if len(self._valid_y) and np.isfinite(valid_logits).all():
            loss, accuracy = self._validate(valid_logits)
        self.history = np.vstack(
            [self.history, [*log[:, :2].mean(0, dtype=float), loss, accuracy, log[-1, 2]]]
        )
        if self._settings.select == "best" and self._epochs_since_best() == 0:
            self.best = weights()

    def record_test(self, logits: np.ndarray) -> None:
        """Keep an epoch's probabilities of the test trials."""
        with np.errstate(invalid="ignore"):
            self.probabilities = np.concatenate([self.probabilities, self._outputs(logits)[None]])

    def _epochs_since_best(self) -> int | None:
        if not len(self._valid_y):
            return None
        loss, accuracy = self.history[:, 2:4].T
        # The loss settles ties in accuracy, and the earlier epoch settles the rest.
        order = np.lexsort((loss, -accuracy) if self._settings.monitor == "accuracy" else (loss,))
        return self.epochs - 1 - int(order[0])

    @property
    def diverged(self) -> bool:
        """Whether the last epoch's loss is not a number."""
        return not np.isfinite(self.history[-1, [0, 2] if len(self._valid_y) else [0]]).all()

    @property
    def done(self) -> bool:
        """Whether the run has had all its epochs, has stopped early, or has diverged."""
        patience = self._settings.patience
        stalled = patience is not None and (self._epochs_since_best() or 0) >= patience
        return self.epochs >= self._settings.epochs or stalled or self.diverged

    @property
    def is_scored(self) -> bool:
        """Whether the last epoch's model is to be tested."""
        return self.done or self._settings.epochs - self.epochs < self._settings.score_last_epochs

    def snapshot(self) -> dict[str, Any]:
        """Return what `restore` needs, as arrays."""
        best = {} if self.best is None else {f"best_{k}": v for k, v in self.best._asdict().items()}
        return {"history": self.history, "probabilities": self.probabilities, **best}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Go on from a `snapshot`."""
        self.history, self.probabilities = snapshot["history"], snapshot["probabilities"]
        if "best_params" in snapshot:
            self.best = Weights(snapshot["best_params"], snapshot["best_stats"])


class NumberTracker(Tracker):
    """A run that predicts a number. Its loss is the squared error over the target's variance."""

    def job(self) -> Job:
        return super().job()._replace(unit=np.array(self.run.unit, np.float32))

    def record(self, log: np.ndarray, valid_logits: np.ndarray, weights: Callable[[], Weights]) -> None:
        super().record(log * [1, np.nan, 1], valid_logits, weights)

    def _weigh(self, y: np.ndarray, n_classes: int) -> np.ndarray:
        return np.ones(1, np.float32)

    def _validate(self, logits: np.ndarray) -> tuple[float, float]:
        errors = (self._outputs(logits)[:, 0] - self._valid_y) / np.array(self.run.unit)[1]
        return float(np.mean(errors**2)), np.nan

    def _outputs(self, logits: np.ndarray) -> np.ndarray:
        mean, deviation = np.array(self.run.unit)
        return mean + deviation * logits.astype(float)


def class_weights(y: np.ndarray, n_classes: int, settings: TrainSettings) -> np.ndarray:
    """Return each class's weight in the loss, from the training labels."""
    if settings.class_weights == "balanced":
        counts = np.bincount(y, minlength=n_classes)
        return (len(y) / n_classes / np.where(counts, counts, len(y) / n_classes)).astype(np.float32)
    weights = np.array(settings.class_weights or [1] * n_classes, np.float32)
    if len(weights) != n_classes:
        raise ConfigError(
            f"train.class_weights has {len(weights)} values, but there are {n_classes} classes."
        )
    return weights
