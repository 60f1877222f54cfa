"""One recording to trials: channels, unit, repair, reference, filters, resampling, window, baseline, trim."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jeeg.data import buffers
from jeeg.data.electrodes import standard_names
from jeeg.data.preprocessing import (
    channels,
    events,
    filters,
    overlaps,
    quality,
    spans,
    targets,
    units,
    windows,
)
from jeeg.data.preprocessing.continuous import Continuous
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError
from jeeg.trials import Trials, as_text, listed, natural_order
from jeeg.windows import Windows


def cut(recording: Recording, reading: Reading) -> Trials | None:
    """Return a recording's prepared trials or windows, or None if it has none of those asked for."""
    settings, sfreq = reading.settings, _rate(recording, reading)
    if reading.stride and not (recording.continuous or settings.windows):
        raise DataError(f"{recording.origin} is cut into trials already, so leave the stride out.")
    if slides := reading.slides(recording):
        frame = spans.Frame.of(settings, (0, 0) if settings.windows else _window(recording, reading))
        recording = windows.as_windows(recording, sfreq, frame, reading)
        chosen, labels = np.arange(len(recording.events)), recording.events
    else:
        chosen, labels = _chosen(recording, sfreq, reading)
    subject, session = (_per_event(recording, key)[chosen] for key in ("subject", "session"))
    keep = _among(subject, "subjects", reading) & _among(session, "sessions", reading)
    if not keep.any():
        reading.count(
            f"Recordings with none of the {'windows' if slides else 'events'} asked for", not len(chosen)
        )
        return None

    picks, reference = channels.pick(recording, reading)
    untimed = not recording.continuous and np.isnan(np.asarray(recording.times, float)).all()
    if untimed and reading.like is None:
        # Before any filter, so that every model of these trials gets the same split.
        recording.times = overlaps.shared_onsets(recording.signals, sfreq)
        if recording.times is not None:
            reading.say("Some trials share samples. Their onsets were worked out from that.")
    rate, times = settings.resample or sfreq, recording.times
    with np.errstate(over="ignore", invalid="ignore"):
        if recording.continuous:
            frame = frame if slides else spans.Frame(_window(recording, reading), settings.baseline)
            cutter = Continuous(recording, sfreq, chosen, keep, reading)
            X = (cutter.windows if slides else cutter.trials)(frame, picks, reference)
            keep, tmin = cutter.keep, 0.0 if slides else round(frame.window[0] * rate) / rate
            first, length = spans.samples(frame.window, sfreq, "window")
            first -= round(frame.span[0] * sfreq) * slides
            times = recording.seconds(recording.onsets + first * slides, sfreq)
        else:
            X, tmin, keep = _from_trials(recording, sfreq, chosen, keep, picks, reference, reading)
            own = (recording.tmin, recording.tmin + recording.signals.shape[2] / sfreq)
            first, length = spans.samples(settings.window or own, sfreq, "window")
            first = max(first - round(recording.tmin * sfreq), 0)
    if not keep.any():
        return None
    if not all(np.isfinite([x.min(), x.max()]).all() for x in getattr(X, "signals", [X])):
        raise DataError(f"{recording.origin} has values beyond 1e38, so it is damaged or is not EEG.")

    rows, offsets = np.flatnonzero(keep), np.zeros(keep.sum(), int)
    onset = np.full(len(rows), np.nan) if times is None else times[chosen[rows]]
    whole = np.broadcast_to(recording.whole, len(recording.events))[chosen[rows]]
    if settings.windows and not slides:
        if np.isnan(onset).all():  # laid end to end, so that it is known which windows overlap
            onset = chosen[rows] * length / sfreq - tmin
        X, offsets, length = _in_windows(X, length, sfreq, recording.origin, reading)
        trial, offsets = np.repeat(np.arange(len(rows)), len(offsets)), np.tile(offsets, len(rows))
        rows, onset, tmin = rows[trial], onset[trial] + tmin + offsets / sfreq, 0.0
        whole = np.where(whole < 0, np.arange(len(whole)), whole)[trial]
    if not len(rows):
        return None
    X, names = _arranged(X, [recording.ch_names[i] for i in picks], recording.origin, reading)
    reading.ragged |= recording.ragged and not settings.windows
    event, labels = chosen[rows], labels[rows]
    classes = natural_order(set(labels.tolist()) - {""})
    index = {name: i for i, name in enumerate(classes)}
    trials = Trials(
        X,
        [index.get(label, -1) for label in labels.tolist()],
        rate,
        classes=classes,
        ch_names=names,
        subject=subject[rows],
        session=session[rows],
        recording=recording.origin if recording.names is None else _per_event(recording, "names")[event],
        onset=onset,
        whole=whole,
        dataset=_per_event(recording, "dataset")[event],
        name=recording.origin,
        tmin=tmin,
        test_sessions=recording.test_sessions,
        simulated=recording.simulated,
        aligned=recording.aligned,
    )
    if (name := reading.target_name(recording)) is None:
        return trials
    target = targets.of(recording, event, first + offsets, length)
    trials = trials.replace(y=None, classes=[name], target=np.where(np.isfinite(target), target, np.nan))
    if reading.lenient or (known := np.isfinite(target)).all():
        return trials
    reading.count(f"Trials dropped because they have no value of {name}", np.sum(~known))
    return trials.take(known) if known.any() else None


def _chosen(recording: Recording, sfreq: float, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """Return the events that make trials, and their classes."""
    if recording.continuous and not len(recording.events):
        _without_events(recording, sfreq, reading)
    if recording.label is None:
        chosen, labels = events.classify(recording, reading)
        if not reading.lenient and (labels == "").any() and reading.target_name(recording) is None:
            raise DataError(
                f"{recording.origin} has trials whose label is empty. Label them, or choose others with "
                "data.events."
            )
        return chosen, labels
    given = _per_event(recording, "label")
    if recording.continuous:  # whose events say where the trials are
        chosen = events.classify(recording, reading)[0]
        labels = given[chosen]
    else:
        recording.events, recording.classes = given, None
        chosen, labels = events.classify(recording, reading)
    return (chosen, labels) if reading.lenient else (chosen[labels != ""], labels[labels != ""])


def _in_windows(
    X: np.ndarray, room: int, sfreq: float, origin: str, reading: Reading
) -> tuple[Windows, np.ndarray, int]:
    """Point to windows in trials of `room` samples. Also return their starts and length, at the old rate."""
    (seconds, stride), rate = reading.settings.windows or (0, 0), reading.settings.resample or sfreq
    length, new = (spans.samples((0, seconds), each, "windows")[1] for each in (sfreq, rate))
    offsets = spans.strides(room, length, stride * sfreq)
    if not len(offsets):
        reading.warn(
            f"The trials of {origin} last {room / sfreq:.3g} s, less than data.windows, {seconds:g} s."
        )
    elif X.shape[2] < new:  # by rounding
        X = np.pad(X, ((0, 0), (0, 0), (0, new - X.shape[2])), "edge")
    starts = np.minimum(np.round(offsets * rate / sfreq).astype(int), X.shape[2] - new)
    places = np.c_[np.repeat(np.arange(len(X)), len(starts)), np.tile(starts, len(X))]
    return Windows(list(X), places, new), offsets, length


def _arranged(X: Any, names: Sequence[str], origin: str, reading: Reading) -> tuple[Any, Sequence[str]]:
    """Put trials on the channels that are wanted, and trim them."""
    settings = reading.settings
    if wanted := settings.channels if reading.like is None else reading.like.ch_names:
        by_position = len(wanted) == len(names) and "ch1" in (wanted[0], names[0])
        if settings.merge == "interpolate" and not by_position:
            X = channels.arranged(X, names, wanted, reading)
        names = standard_names(wanted)
    if settings.trim and settings.trim > X.shape[-1]:
        raise DataError(f"data.trim is {settings.trim}, but {origin} gives {X.shape[-1]} samples a trial.")
    if isinstance(X, Windows):
        return X.then(lambda x: x[..., : settings.trim]) if settings.trim else X, names
    X = buffers.mapped(lambda x: x[..., : settings.trim], X) if settings.trim else X
    return np.ascontiguousarray(X), names


def _rate(recording: Recording, reading: Reading) -> float:
    given = reading.settings.sfreq
    if recording.sfreq is None and given is None:
        raise DataError(f"{recording.origin} does not give its sampling rate. Set data.sfreq, in Hz.")
    if recording.sfreq and given and recording.sfreq != given and reading.like is None:
        reading.warn(f"data.sfreq is not used for files that give their own rate ({recording.sfreq:g} Hz).")
    return float(recording.sfreq or given or 0)


def _without_events(recording: Recording, sfreq: float, reading: Reading) -> None:
    """For prediction, a recording with no events is cut into back-to-back windows."""
    if reading.like is not None:
        start, stop = _window(recording, reading)
        step = max(1, round((stop - start) * sfreq))
        recording.onsets = np.arange(0, recording.signals.shape[1] - step + 1, step) - round(start * sfreq)
        recording.events = np.full(len(recording.onsets), "")
        reading.say(f"A recording without events is cut into back-to-back windows of {stop - start:g} s.")


def _per_event(recording: Recording, key: str) -> np.ndarray:
    values, count = as_text(getattr(recording, key)), len(recording.events)
    if len(values) not in (1, count):
        raise DataError(f"{recording.origin} has {count} trials, but {len(values)} values of {key}.")
    return np.broadcast_to(values, count)


def _among(values: np.ndarray, key: str, reading: Reading) -> np.ndarray:
    return np.isin(values, [name for name in np.unique(values).tolist() if reading.wants(key, name)])


def _window(recording: Recording, reading: Reading) -> tuple[float, float]:
    like = reading.like
    if window := reading.settings.window or recording.window:
        return window
    if like is not None:
        return 0.0, like.X.shape[-1] / like.sfreq
    raise DataError(
        f"{recording.origin} is continuous, so set data.window to the seconds to cut from each event, as in "
        f"data.window=0,1, or data.windows to slide over it. Choose events with data.events, from: "
        f"{listed(recording.events)}."
    )


def _from_trials(
    recording: Recording,
    sfreq: float,
    chosen: np.ndarray,
    keep: np.ndarray,
    picks: list[int],
    reference: list[int],
    reading: Reading,
) -> tuple[np.ndarray, float, np.ndarray]:
    settings, X = reading.settings, recording.signals
    keep = reading.drop_artifacts(keep, np.broadcast_to(recording.flagged, len(X))[chosen])
    factors, wanted = units.to_microvolts(recording, reading)[picks + reference], picks + reference
    if keep.sum() < len(X) or wanted != list(range(X.shape[1])):
        X = buffers.mapped(lambda x: x.take(wanted, axis=1), buffers.rows(X, chosen[keep]))
    if X.dtype != (dtype := np.promote_types(X.dtype, np.float32)):
        X = buffers.mapped(lambda x: x.astype(dtype), X)
    X, lost = quality.repair_trials(X, sfreq, reading)
    if lost.any() and reading.like is None:  # a prediction keeps its row
        reading.count("Trials dropped because of a gap", lost.sum())
        X, keep[keep] = buffers.rows(X, np.flatnonzero(~lost)), ~lost
    if not keep.any():
        return X, recording.tmin, keep

    if reference or (factors != 1).any():
        X = buffers.mapped(lambda x: channels.referenced(x, len(picks), factors), X)
    ratio, rate = filters.rate_ratio(sfreq, settings.resample), settings.resample or sfreq
    reading.allow(4 * float(ratio) * X.size, recording.origin)
    duration = X.shape[-1] / sfreq
    X = filters.resampled(filters.filtered(X, sfreq, reading, recording.origin), ratio, settings.filter)
    if (length := max(1, round(duration * rate))) < X.shape[-1] or X.dtype != np.float32:
        X = buffers.mapped(lambda x: x[..., :length].astype(np.float32, copy=False), X)

    def within(span: tuple[float, float], key: str) -> slice:
        first, count = spans.samples((span[0] - recording.tmin, span[1] - recording.tmin), rate, key)
        if reading.like is not None and count == X.shape[-1]:  # cut like the training trials already
            return slice(0, count)
        if first < 0 or first + count > X.shape[-1]:
            raise DataError(
                f"data.{key} is {span[0]:g} to {span[1]:g} s, but the trials of {recording.origin} cover "
                f"{recording.tmin:g} to {recording.tmin + duration:g} s."
            )
        return slice(first, first + count)

    if settings.baseline:
        span = within(settings.baseline, "baseline")
        X = buffers.mapped(lambda x: x - x[..., span].mean(axis=-1, keepdims=True), X)
    window = within(settings.window, "window") if settings.window else slice(0, None)
    X = buffers.mapped(lambda x: x[..., window], X) if settings.window else X
    return X, recording.tmin + window.start / rate, keep
