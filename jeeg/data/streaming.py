"""Preprocess live samples as they arrive, as a continuous recording is preprocessed with causal filters."""

import dataclasses
import logging
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jeeg.data import electrodes, new_data
from jeeg.data.dataset import Dataset, Shape
from jeeg.data.loading import input_sfreq
from jeeg.data.preprocessing import channels, spans, steps, units
from jeeg.data.preprocessing.signal_steps import SignalInfo
from jeeg.data.recording import Reading
from jeeg.data.settings import DataSettings, KeyRole, data_keys
from jeeg.errors import ConfigError, DataError, suggest
from jeeg.trials import Trials, default_ch_names

log = logging.getLogger("jeeg")

_DEFAULT_STRIDE = 0.1  # seconds
_PLACEHOLDER_MICROVOLTS = 10  # the amplitude of the noise that stands in for the first window


class _FilteredBuffer:
    """Runs the signal steps for one band and rate, and keeps the latest `length` samples of their output.

    These steps are linear, so they run in the stream's own unit, which may not be known yet.
    """

    def __init__(self, settings: DataSettings, info: SignalInfo, length: int) -> None:
        self._reading = Reading(settings)
        self._info = info
        self._length = length
        # `feed` builds these again after a reset. Building them now reports an impossible filter early.
        self._steps = steps.streaming_signal_steps(info, self._reading)
        self.latest: np.ndarray | None = None

    def reset(self) -> None:
        self.latest = None

    def feed(self, chunk: np.ndarray) -> None:
        """Take the next (channel, sample) values. The first after a reset starts the filters anew."""
        if self.latest is None:
            self._steps = steps.streaming_signal_steps(self._info, self._reading)
        for step in self._steps:
            chunk = step(chunk)
        if self.latest is None:  # resampling can leave the first window a sample short
            self.latest = np.repeat(chunk[:, :1], self._length, axis=1)
        self.latest = np.concatenate([self.latest, chunk], axis=1)[:, -self._length :]


class LiveData(Dataset):
    """A dataset of one trial: the latest window of a stream. `advance` moves it on.

    Args:
        shape: The model's input and classes.
        settings: The `data.*` keys of training.
        stride: The seconds between two windows. None takes the stride of `data.windows`, or else 0.1.
        keys: The `data.*` keys that describe the stream: those with the role `FOR_STREAM`.

    Attributes:
        sfreq, ch_names: The rate and the channels of the chunks that it takes.
        gaps: How many samples since the last reset had a NaN or infinite value.
    """

    def __init__(self, shape: Shape, settings: DataSettings, stride: Any, keys: Mapping[str, Any]) -> None:
        _check_streamable(settings, keys)
        overrides = new_data.parse_overrides(keys)
        default_stride = settings.windows[1] if settings.windows else _DEFAULT_STRIDE
        self.stride = new_data.parse_stride(stride) or default_stride
        # A stream has no labels, so `data.task` has none to group.
        stream_settings = dataclasses.replace(settings.for_prediction(), task="digits", **overrides)
        super().__init__(new_data.sliding_settings(stream_settings, shape, self.stride))
        if self.settings.filter != settings.filter:
            log.warning(
                "The stream's filters shift phases as those of training did not. Expect lower scores."
            )
        sfreq = input_sfreq(self.settings, shape.sfreq)
        if sfreq is None:
            raise DataError("The model resamples its input, so give the stream's rate, as in sfreq=250.")
        self.sfreq = float(sfreq)
        self._shape = shape
        self._frame = spans.Frame.for_sliding(self.settings, self.settings.window or (0, 0))
        self._frame_length = self._frame.length(self.sfreq)
        spans.check_stride(self.stride * self.sfreq)
        self.ch_names, self._picks = _pick_channels(shape.ch_names, settings, overrides.get("ch_names"))
        self._unit = overrides.get("unit", "auto")
        self._subject = overrides["subjects"][0] if overrides.get("subjects") else ""
        self._buffers: dict[tuple[Any, ...], _FilteredBuffer] = {}  # by (band, resample)
        self.reset()
        self.trials = self._read(self.settings, shape)

    def reset(self) -> None:
        """Forget all samples."""
        self._pending: list[np.ndarray] = []
        self._n_received = 0
        self._n_windows = 0
        self._last_sample = np.zeros((len(self._picks), 1))
        self._stream_unit = units.StreamUnit(self._unit)
        self.gaps = 0
        for buffer in self._buffers.values():
            buffer.reset()

    def advance(self, chunk: Any) -> Iterator[float]:
        """Take the next (channel, sample) values, and pause at each window that they complete.

        Yields:
            The end of the window that `trials` then holds, in seconds since the first sample.
        """
        x = self._fill_gaps(self._as_array(chunk)[self._picks].astype(float))
        while x.shape[1]:
            window_end = round(self._n_windows * (self.stride * self.sfreq)) + self._frame_length
            n_missing = window_end - self._n_received
            head, x = x[:, :n_missing], x[:, n_missing:]
            self._pending.append(head)
            self._n_received += head.shape[1]
            if self._n_received == window_end:
                self._complete_window(np.concatenate(self._pending, axis=1))
                self._pending = []
                self._n_windows += 1
                yield self._n_received / self.sfreq

    def _as_array(self, chunk: Any) -> np.ndarray:
        x = np.asarray(chunk)
        n_channels = len(self.ch_names)
        if x.shape == (n_channels,):  # one sample
            x = x[:, None]
        elif x.ndim == 1 and n_channels == 1:  # several samples of the only channel
            x = x[None]
        if x.ndim != 2 or len(x) != n_channels or x.dtype.kind not in "fiu":
            is_transposed = x.shape[1:] == (n_channels,)
            hint = "Transpose it." if is_transposed else "ch_names can name the stream's channels."
            raise DataError(
                f"A chunk must be ({n_channels} channels, samples) numbers, not {x.dtype} {x.shape}. {hint}"
            )
        return x

    def _fill_gaps(self, x: np.ndarray) -> np.ndarray:
        """Replace each NaN or infinite value by the last finite one, since a filter would never recover."""
        missing = ~np.isfinite(x)
        if missing.any():
            if not self.gaps:
                log.warning("The stream has NaN or infinite values. The last finite value replaces them.")
            self.gaps += int(missing.any(axis=0).sum())
            # The index of each value's last finite sample, where 0 is the end of the previous chunk.
            last_finite = np.maximum.accumulate(np.where(missing, 0, 1 + np.arange(x.shape[1])), axis=1)
            x = np.take_along_axis(np.c_[self._last_sample, x], last_finite, axis=1)
        if x.size:
            self._last_sample = x[:, -1:]
        return x

    def _complete_window(self, x: np.ndarray) -> None:
        self._stream_unit.update(x)
        for buffer in self._buffers.values():
            buffer.feed(x)
        self._views.clear()
        self.trials = self._read(self.settings, self._shape)

    def _read(self, settings: DataSettings, shape: Shape | None) -> Trials:
        """Return the latest window.

        Before the first window it returns noise. The model is run on that once, so that every learner has
        asked for its band and rate, and has a buffer, by the time that samples arrive.
        """
        shape = shape or self._shape
        sfreq = shape.sfreq * settings.pool
        x = self._buffer(settings, sfreq).latest
        if x is None:
            size = (len(shape.ch_names), self._frame.length(sfreq))
            x = np.random.default_rng(0).normal(0, _PLACEHOLDER_MICROVOLTS, size)
        else:
            x = x * self._stream_unit.to_microvolts
        window, baseline = self._frame.slices(sfreq)
        X = steps.trim(steps.cut_epoch(x[None].astype(np.float32), window, baseline), settings.trim)
        trial = Trials(
            X,
            None,
            sfreq,
            classes=shape.classes,
            ch_names=shape.ch_names,
            subject=self._subject,
            name="The stream",
        )
        trial = steps.apply_trial_steps(trial, Reading(settings))
        if trial.X.shape[2] == shape.n_samples:
            return trial
        return trial.replace(X=spans.crop_or_pad(np.asarray(trial.X), shape.n_samples))

    def _buffer(self, settings: DataSettings, new_sfreq: float) -> _FilteredBuffer:
        key = (settings.band, settings.resample)
        if key not in self._buffers:
            if settings.filter != "causal" and (settings.band or settings.notch or settings.resample):
                raise ConfigError(
                    "This model was trained on signals that were filtered or resampled without phase shift, "
                    "which reads samples that a stream does not have yet. Train it with data.filter=causal."
                )
            n_kept = len(self._shape.ch_names)
            info = SignalInfo("the stream", self.sfreq, new_sfreq, n_kept, np.ones(len(self._picks)))
            self._buffers[key] = _FilteredBuffer(settings, info, self._frame.length(new_sfreq))
        return self._buffers[key]


def _check_streamable(settings: DataSettings, keys: Mapping[str, Any]) -> None:
    allowed = data_keys(KeyRole.FOR_STREAM)
    for key in keys:
        if key not in allowed:
            raise ConfigError(f"A stream has no use for {key}. {suggest(key, allowed)}")
    if settings.align:
        raise ConfigError("data.align needs a whole session, so this model cannot decode a stream.")


def _pick_channels(
    model_channels: tuple[str, ...], settings: DataSettings, given_names: tuple[str, ...] | None
) -> tuple[tuple[str, ...], list[int]]:
    """Return the stream's channel names, and the rows of the model's channels and then of the reference."""
    reference = channels.reference_names(settings)
    model_keys = set(map(electrodes.key, model_channels))
    extra = [name for name in reference if electrodes.key(name) not in model_keys]
    names = given_names or (*model_channels, *extra)
    wanted = model_channels
    if model_channels != names and model_channels == default_ch_names(len(names)):
        log.warning("The model has no channel names, so the stream's channels are matched by position.")
        wanted = names
    return names, electrodes.find([*wanted, *reference], names, "The stream")
