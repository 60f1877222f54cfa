"""Prepare samples as they arrive, exactly as a continuous recording is prepared with causal filters."""

import dataclasses
import logging
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jeeg.data import electrodes, new_data
from jeeg.data.dataset import Dataset, Shape
from jeeg.data.preprocessing import causal, channels, filters, spans, units
from jeeg.data.preprocessing.trial_steps import finish
from jeeg.data.recording import Reading, numbered
from jeeg.data.settings import DataSettings
from jeeg.errors import ConfigError, DataError, suggest
from jeeg.trials import Trials

log = logging.getLogger("jeeg")

_KEYS = ("sfreq", "ch_names", "unit", "subjects", "filter")
_USUAL_STRIDE = 0.1  # seconds


class _Chain:
    """One band at one rate. It keeps the latest `length` samples of its output."""

    def __init__(self, settings: DataSettings, sfreq: float, rate: float, length: int) -> None:
        self._sections = [
            filters.butterworth(sfreq, *b)["sos"] for b in filters.bands(settings, sfreq, "the stream")
        ]
        self._ratio, self._length = filters.rate_ratio(sfreq, rate), length
        self.reset()

    def reset(self) -> None:
        self._steps: list[Callable[[np.ndarray], np.ndarray]] = [causal.Filter(sos) for sos in self._sections]
        self._steps += [causal.Resampler(self._ratio)] if self._ratio != 1 else []
        self.latest: np.ndarray | None = None

    def feed(self, x: np.ndarray) -> None:
        for step in self._steps:
            x = step(x)
        before = np.repeat(x[:, :1], self._length, axis=1) if self.latest is None else self.latest
        self.latest = np.concatenate([before, x], axis=1)[:, -self._length :]


class LiveData(Dataset):
    """One trial: the latest window of a stream. `keys` are the `data.*` keys that describe the stream."""

    def __init__(self, shape: Shape, settings: DataSettings, stride: Any, keys: Mapping[str, Any]) -> None:
        if other := [key for key in keys if key not in _KEYS]:
            raise ConfigError(f"A stream has no use for {other[0]}. {suggest(other[0], _KEYS)}")
        if settings.align:
            raise ConfigError("data.align needs a whole session, so this model cannot decode a stream.")
        given = new_data.changed_keys(keys)
        stride = new_data.checked_stride(stride) or (
            settings.windows[1] if settings.windows else _USUAL_STRIDE
        )
        chosen: dict[str, Any] = {"balance": False, "per_class": None, "outliers": "keep", "task": "digits"}
        super().__init__(new_data.sliding(dataclasses.replace(settings, **chosen | given), shape, stride))
        if self.settings.filter != settings.filter:
            log.warning(
                "The stream's filters shift phases as those of training did not. Expect lower scores."
            )
        sfreq = self.settings.sfreq or (None if settings.resample else shape.sfreq * settings.pool)
        if sfreq is None:
            raise DataError("The model resamples its input, so give the stream's rate, as in sfreq=250.")
        self.sfreq, self.stride, self._shape = float(sfreq), stride, shape
        self._frame = spans.Frame.of(self.settings, self.settings.window or (0, 0))
        self._length = self._frame.length(self.sfreq)
        spans.strides(0, self._length, stride * self.sfreq)
        self._choose_channels(given.get("ch_names"))
        self._unit, self._subject = given.get("unit", "auto"), (given.get("subjects") or ("",))[0]
        self._chains: dict[tuple[Any, ...], _Chain] = {}
        self.reset()
        self.trials = self._read(self.settings, shape)

    def _choose_channels(self, names: tuple[str, ...] | None) -> None:
        own, reference = self._shape.ch_names, self.settings.reference or ()
        reference = () if channels.is_average(reference) else reference
        extra = [name for name in reference if electrodes.key(name) not in map(electrodes.key, own)]
        self.ch_names = names = names or (*own, *extra)
        if own != names and own == numbered(len(names)):
            log.warning("The model has no channel names, so the stream's channels are matched by position.")
            own = names
        self._rows = electrodes.find([*own, *reference], names, "The stream")

    def reset(self) -> None:
        """Forget all samples."""
        self._waiting: list[np.ndarray] = []
        self._count = self._decided = 0
        self._last = np.zeros((len(self._rows), 1))
        self._factor: float | None = None
        self.gaps = 0
        for chain in self._chains.values():
            chain.reset()

    def advance(self, chunk: Any) -> Iterator[float]:
        """Take (channel, sample) values. Stop at each window that they complete, and yield its end."""
        x = self._checked(chunk)
        while x.shape[1]:
            missing = round(self._decided * (self.stride * self.sfreq)) + self._length - self._count
            self._waiting.append(x[:, :missing])
            self._count, x = self._count + self._waiting[-1].shape[1], x[:, missing:]
            if self._waiting[-1].shape[1] == missing:
                self._take_in(np.concatenate(self._waiting, axis=1))
                self._waiting, self._decided = [], self._decided + 1
                yield self._count / self.sfreq

    def _checked(self, chunk: Any) -> np.ndarray:
        x, count = np.asarray(chunk), len(self.ch_names)
        x = x[:, None] if x.shape == (count,) else x[None] if count == x.ndim == 1 else x
        if x.ndim != 2 or len(x) != count or x.dtype.kind not in "fiu":
            hint = (
                " Transpose it." if x.shape[1:] == (count,) else " ch_names can name the stream's channels."
            )
            raise DataError(
                f"A chunk must be ({count} channels, samples) numbers, not {x.dtype} {x.shape}.{hint}"
            )
        x = x[self._rows].astype(float)
        if (lost := ~np.isfinite(x)).any():  # one NaN would stay in a filter for good
            if not self.gaps:
                log.warning("The stream has NaN or infinite values. The last sound value stands in for them.")
            self.gaps += int(lost.any(0).sum())
            latest = np.maximum.accumulate(np.where(lost, 0, 1 + np.arange(x.shape[1])), axis=1)
            x = np.take_along_axis(np.c_[self._last, x], latest, axis=1)
        self._last = x[:, -1:] if x.size else self._last
        return x

    def _take_in(self, x: np.ndarray) -> None:
        if self._factor is None:
            self._factor = units.of_stream(x, self._unit)
        x = channels.referenced(x, len(self._shape.ch_names), np.full(len(x), self._factor))
        for chain in self._chains.values():
            chain.feed(x)
        self._views.clear()
        self.trials = self._read(self.settings, self._shape)

    def _read(self, settings: DataSettings, shape: Shape | None) -> Trials:
        """Before any sample it gives noise, on which every learner asks for its preparation once."""
        shape = shape or self._shape
        rate, length = shape.sfreq * settings.pool, self._frame.length(shape.sfreq * settings.pool)
        if (key := (settings.band, settings.resample)) not in self._chains:
            if settings.filter != "causal" and (settings.band or settings.notch or settings.resample):
                raise ConfigError(
                    "This model was trained on signals that were filtered or resampled without phase shift, "
                    "which reads samples that a stream does not have yet. Train it with data.filter=causal."
                )
            self._chains[key] = _Chain(settings, self.sfreq, rate, length)
        if (x := self._chains[key].latest) is None:
            x = np.random.default_rng(0).normal(0, 10, (len(shape.ch_names), length))
        x = self._frame.cut(x.astype(np.float32), rate)[None, :, : settings.trim]
        about: dict[str, Any] = {
            "classes": shape.classes,
            "ch_names": shape.ch_names,
            "subject": self._subject,
        }
        trial = finish(Trials(x, None, rate, name="The stream", **about), Reading(settings))
        if (short := shape.n_samples - trial.X.shape[2]) == 0:
            return trial
        return trial.replace(
            X=np.pad(trial.X, ((0, 0), (0, 0), (0, max(short, 0))), "edge")[..., : shape.n_samples]
        )
