"""Decode samples as they arrive."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jeeg.data.dataset import Shape
from jeeg.data.streaming import LiveData


class Decision(NamedTuple):
    """What a model makes of the window that ends `time` seconds into the stream.

    Attributes:
        prediction: The most probable class, or the predicted number.
        probabilities: Of each of the model's `classes`; None for a number.
    """

    time: float
    prediction: str | float
    probabilities: np.ndarray | None


class Stream:
    """A model on a stream of samples. `TrainedModel.stream` makes one.

    Attributes:
        sfreq, ch_names: Of the chunks that it takes.
        stride: The seconds between two decisions.
    """

    def __init__(
        self, data: LiveData, shape: Shape, decode: Callable[[], np.ndarray], check: Callable[[], None]
    ) -> None:
        self._data, self._shape, self._decode, self._check = data, shape, decode, check
        self.sfreq, self.ch_names, self.stride = data.sfreq, data.ch_names, data.stride
        decode()  # so that nothing is compiled once samples arrive
        self._checked = False

    def __repr__(self) -> str:
        return f"<Stream of {len(self.ch_names)} channels at {self.sfreq:g} Hz, stride {self.stride:g} s>"

    def push(self, chunk: Any) -> list[Decision]:
        """Take the next (channel, sample) values, and decide each window that they complete."""
        decisions = []
        for time in self._data.advance(chunk):
            if not self._checked:
                self._check()
                self._checked = True
            outputs = self._decode()[0]
            if self._shape.has_target:
                decisions.append(Decision(time, float(outputs[0]), None))
            else:
                decisions.append(Decision(time, self._shape.classes[outputs.argmax()], outputs))
        return decisions

    def reset(self) -> None:
        """Start anew, as after a pause in the samples."""
        self._data.reset()
