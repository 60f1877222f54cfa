"""Follow one run from epoch to epoch: its batches, its history, its best weights, and early stopping."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jeeg.config.settings import TrainSettings
from jeeg.targets import Target
from jeeg.training.flat_network import Weights
from jeeg.training.slots import split_into_batches
from jeeg.training.step import STEP_LOG, RunConstants
from jeeg.training.target_handlers import HANDLERS
from jeeg.training.task import HISTORY_COLUMNS, Task


class Tracker:
    """The part of a run that stays on the host. It never reads a test label.

    Args:
        run: The run to follow.
        y: The (trial,) class indices or numbers of all trials.
        target_type: What is predicted.
        settings: The `train.*` keys.
        batch_size: Trials in a batch.

    Attributes:
        history: (epoch, column of `HISTORY_COLUMNS`).
        terms: A row for each epoch: the means of the values that the loss logs.
        probabilities: (tested epoch, test trial, output).
        best_weights: Those of the best validated epoch so far, if `train.select` is "best".
    """

    def __init__(
        self, run: Task, y: np.ndarray, target_type: Target, settings: TrainSettings, batch_size: int
    ) -> None:
        n_outputs = len(target_type.names)
        self.run = run
        self.history = np.zeros((0, len(HISTORY_COLUMNS)))
        self.terms: list[np.ndarray] = []
        self.probabilities = np.zeros((0, len(run.fold.test), n_outputs), np.float32)
        self.best_weights: Weights | None = None
        self._settings = settings
        self._batch_size = batch_size
        self._handler = HANDLERS[type(target_type)]
        self._valid_y = y[run.fold.valid]
        self._has_validation = len(self._valid_y) > 0
        self._class_weights = self._handler.class_weights(y[run.fold.train], n_outputs, settings)

    @property
    def epochs(self) -> int:
        """The number of epochs that are done."""
        return len(self.history)

    def constants(self) -> RunConstants:
        """Return the run's constants for the compiled step."""
        settings = self._settings
        total_steps = settings.epochs * math.ceil(len(self.run.fold.train) / self._batch_size)
        averaged_steps = max(settings.average * total_steps, 1)  # the time constant of the moving average
        target_scaling = self.run.target_scaling
        return RunConstants(
            keys=self.run.rng().integers(2**32, size=(2, 2), dtype=np.uint32),
            offset=self.run.scaling.offset,
            gain=self.run.scaling.gain,
            class_weights=self._class_weights,
            total_steps=np.float32(total_steps),
            learning_rate=np.float32(settings.learning_rate),
            weight_decay=np.float32(settings.weight_decay),
            warmup=np.float32(settings.warmup),
            label_smoothing=np.float32(settings.label_smoothing),
            ema_decay=np.float32(1 - 1 / averaged_steps),
            target_scaling=None if target_scaling is None else np.array(target_scaling, np.float32),
        )

    def batches(self) -> np.ndarray:
        """Return the next epoch's (batch, trial) indices. They depend only on the seed, fold and epoch."""
        shuffled = self.run.rng(self.epochs).permutation(self.run.fold.train)
        return split_into_batches(shuffled, self._batch_size)

    def record_epoch(
        self, logs: np.ndarray, valid_logits: np.ndarray, get_weights: Callable[[], Weights]
    ) -> None:
        """Add an epoch to the history, and keep its weights if they are the best so far.

        Args:
            logs: (batch, value): the columns of `STEP_LOG`, and then the terms of the loss.
            valid_logits: (validation trial, output).
            get_weights: Copies the weights from the device. It is called only if they are kept.
        """
        train_loss, train_accuracy = logs[:, :2].mean(0, dtype=float)
        if not self._handler.has_accuracy:
            train_accuracy = np.nan
        valid_loss = valid_accuracy = np.nan
        if self._has_validation and np.isfinite(valid_logits).all():
            valid_loss, valid_accuracy = self._handler.validate(
                valid_logits, self._valid_y, self._class_weights, self.run.target_scaling
            )
        learning_rate = logs[-1, STEP_LOG.index("learning_rate")]
        row = [train_loss, train_accuracy, valid_loss, valid_accuracy, learning_rate]
        self.history = np.vstack([self.history, row])
        self.terms.append(logs[:, len(STEP_LOG) :].mean(0, dtype=float))
        if self._settings.select == "best" and self._has_validation and self._epochs_since_best() == 0:
            self.best_weights = get_weights()

    def record_test(self, logits: np.ndarray) -> None:
        """Keep an epoch's predictions, from the (test trial, output) logits."""
        with np.errstate(invalid="ignore"):  # a run that has diverged
            outputs = self._handler.outputs(logits, self.run.target_scaling)
        self.probabilities = np.concatenate([self.probabilities, outputs[None]])

    @property
    def diverged(self) -> bool:
        """Whether the last epoch's training or validation loss is NaN or infinite."""
        columns = ("train_loss", "valid_loss") if self._has_validation else ("train_loss",)
        return not all(np.isfinite(self._column(name)[-1]) for name in columns)

    @property
    def done(self) -> bool:
        """Whether the run has had all its epochs, has stopped early, or has diverged."""
        patience = self._settings.patience
        stopped_early = patience is not None and self._epochs_since_best() >= patience
        return self.epochs >= self._settings.epochs or stopped_early or self.diverged

    @property
    def should_test(self) -> bool:
        """Whether the test trials are predicted now: at the end, and in `train.score_last_epochs`."""
        epochs_left = self._settings.epochs - self.epochs
        return self.done or epochs_left < self._settings.score_last_epochs

    def snapshot(self) -> dict[str, Any]:
        """Return the arrays that `restore` needs."""
        arrays = {"history": self.history, "probabilities": self.probabilities, "terms": np.array(self.terms)}
        if self.best_weights is not None:
            arrays["best_params"] = self.best_weights.params
            arrays["best_stats"] = self.best_weights.stats
        return arrays

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Resume from a `snapshot`."""
        self.history = snapshot["history"]
        self.probabilities = snapshot["probabilities"]
        self.terms = list(snapshot.get("terms", np.zeros((self.epochs, 0))))  # the releases stored none
        if "best_params" in snapshot:
            self.best_weights = Weights(snapshot["best_params"], snapshot["best_stats"])

    def _column(self, name: str) -> np.ndarray:
        return self.history[:, HISTORY_COLUMNS.index(name)]

    def _epochs_since_best(self) -> int:
        """Count the epochs since the best validation score. Without validation trials this is 0."""
        if not self._has_validation:
            return 0
        # `lexsort` sorts by its last key first. So the loss breaks ties in accuracy, then the earlier epoch.
        sort_keys = [self._column("valid_loss")]
        if self._settings.monitor == "accuracy":
            sort_keys.append(-self._column("valid_accuracy"))
        best_epoch = int(np.lexsort(sort_keys)[0])
        return self.epochs - 1 - best_epoch
