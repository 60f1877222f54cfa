"""Online decoding: predict from samples as they arrive."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jeeg.data.streaming import LiveData
from jeeg.inference.target_formats import target_format
from jeeg.targets import Target


class Decision(NamedTuple):
    """A model's prediction for one window of a stream.

    Attributes:
        time: The end of the window, in seconds from the stream's first sample or its last `reset`.
        prediction: The name of the most probable class, or the predicted number.
        probabilities: (class,) probabilities in the order of the model's `classes`; None for regression.
    """

    time: float
    prediction: str | float
    probabilities: np.ndarray | None


class Stream:
    """An online decoder: it takes chunks of samples, and predicts from a sliding window.

    `TrainedModel.stream` makes one. The filters keep their state between chunks, so the predictions are the
    same for any chunk sizes, and match those of sliding over the same samples in a file.

    Attributes:
        sfreq: The sampling rate of the chunks, in Hz.
        ch_names: The channels of the chunks, in the order of their rows.
        stride: The seconds between two decisions.

    Example:
        stream = jeeg.load_model("runs/eegnet").stream(stride=0.25, sfreq=250)
        for chunk in amplifier:
            for decision in stream.push(chunk):
                print(decision.time, decision.prediction)
    """

    def __init__(
        self,
        data: LiveData,
        target: Target,
        predict_window: Callable[[], np.ndarray],
        check_window: Callable[[], None],
        resets: Sequence[Callable[[], None]] = (),
    ) -> None:
        """The two functions work on the latest window in `data`. `predict_window` returns (1, output) values.

        `resets` make it forget the earlier windows, if it remembers any.
        """
        self.sfreq = data.sfreq
        self.ch_names = data.ch_names
        self.stride = data.stride
        self._data = data
        self._target = target
        self._predict_window = predict_window
        self._check_window = check_window
        self._resets = resets
        self._is_checked = False
        predict_window()  # compiles the model, so that the first real window is not late
        self.reset()

    def __repr__(self) -> str:
        return f"<Stream of {len(self.ch_names)} channels at {self.sfreq:g} Hz, stride {self.stride:g} s>"

    def push(self, chunk: Any) -> list[Decision]:
        """Add the next samples, and predict each window that they complete.

        Args:
            chunk: (channel, sample) raw values of any length, with rows in the order of `ch_names`. A NaN or
                infinite value is replaced by the channel's last finite one.

        Returns:
            A `Decision` for each completed window, oldest first. The list is empty until a whole window has
            arrived, and whenever the chunk ends before the next stride does.

        Raises:
            JeegError: If the chunk has another shape, or does not hold numbers.
        """
        decisions = []
        for time in self._data.advance(chunk):
            if not self._is_checked:  # once is enough to notice a wrong unit
                self._check_window()
                self._is_checked = True
            outputs = self._predict_window()
            prediction = self._target.decide(outputs).item()
            probabilities = outputs[0] if target_format(self._target).has_probabilities else None
            decisions.append(Decision(time, prediction, probabilities))
        return decisions

    def reset(self) -> None:
        """Forget all samples and the filters' state, and restart `time` at 0. Call it after a gap."""
        self._data.reset()
        for reset in self._resets:
            reset()
