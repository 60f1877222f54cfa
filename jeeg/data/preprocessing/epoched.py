"""Preprocess signals that are epoched already, from a file or in memory. Each trial is filtered by itself."""

import dataclasses

import numpy as np

from jeeg import windows
from jeeg.data import buffers, electrodes
from jeeg.data.preprocessing import channels, quality, spans, steps
from jeeg.data.preprocessing.selection import Epochs, Selection
from jeeg.data.preprocessing.signal_steps import SignalInfo
from jeeg.data.recording import Reading
from jeeg.data.settings import DataSettings, KeyRole
from jeeg.errors import DataError
from jeeg.trials import Trials
from jeeg.windows import TrialArray, Windows


def cut_trials(selection: Selection, reading: Reading) -> Epochs:
    """Take the selected epochs of a recording, bridge their gaps, filter them and crop them."""
    recording, sfreq = selection.recording, selection.sfreq
    keep = reading.drop_artifacts(selection.keep, selection.flagged)
    info = selection.signal_info(reading)
    X = _picked(recording.signals, selection.events[keep], selection.picks.all)
    X, has_gap = quality.repair_trials(X, sfreq, reading)
    if has_gap.any() and not reading.purpose.keeps_every_trial:
        reading.count("Trials dropped because of a gap", has_gap.sum())
        X = buffers.take_rows(X, np.flatnonzero(~has_gap))
        keep[keep] = ~has_gap
    tmin = recording.tmin
    if keep.any():
        X, tmin = _filter_and_crop(X, tmin, info, reading)

    epoch_span = (recording.tmin, recording.tmin + recording.signals.shape[2] / sfreq)
    first, length = spans.to_samples(reading.settings.window or epoch_span, sfreq, "window")
    offset = max(first - round(recording.tmin * sfreq), 0)
    return Epochs(X, keep, tmin, recording.times, offset, length)


def preprocess_trials(trials: Trials, reading: Reading, applied_band: spans.Span | None = None) -> Trials:
    """Apply every step to finite trials in microvolts. Their labels and their origin stay as they are.

    Args:
        trials: The trials, which are not changed.
        reading: Settings in which only the preprocessing keys are set, and where notes go.
        applied_band: The band that the trials are filtered to already. It limits `data.whiten=spectrum`.
    """
    settings = reading.settings
    has_no_steps = settings.values(KeyRole.PREPROCESSING) == DataSettings().values(KeyRole.PREPROCESSING)
    if has_no_steps or not len(trials):
        return trials
    ch_names = electrodes.standard_names(trials.ch_names)
    reference = electrodes.find(channels.reference_names(settings), ch_names, trials.name)
    picks = channels.Picks(list(range(len(ch_names))), reference)
    new_sfreq = settings.resample or trials.sfreq
    info = SignalInfo(trials.name, trials.sfreq, new_sfreq, len(ch_names), np.ones(len(picks.all)))
    with buffers.releasing():
        with np.errstate(over="ignore", invalid="ignore"):
            X = _picked(np.asarray(trials.X), np.arange(len(trials)), picks.all)
            X, tmin = _filter_and_crop(X, trials.tmin, info, reading)
        check_no_overflow(X, trials.name)
        result = trials.replace(
            X=trim(X, trials.name, settings), sfreq=new_sfreq, tmin=tmin, ch_names=ch_names
        )
        if applied_band:
            reading = dataclasses.replace(reading, settings=dataclasses.replace(settings, band=applied_band))
        return steps.apply_trial_steps(result, reading).replace(ch_names=trials.ch_names)


def check_no_overflow(X: TrialArray, origin: str) -> None:
    """Raise if preprocessed signals did not fit in float32."""
    if not all(np.isfinite([array.min(), array.max()]).all() for array in windows.held_arrays(X)):
        raise DataError(f"{origin} has values beyond 1e38, so it is damaged or is not EEG.")


def trim(X: TrialArray, origin: str, settings: DataSettings) -> TrialArray:
    """Check and apply `data.trim`. An array comes back contiguous."""
    if settings.trim and settings.trim > X.shape[-1]:
        raise DataError(f"data.trim is {settings.trim}, but {origin} gives {X.shape[-1]} samples a trial.")
    X = steps.trim(X, settings.trim)
    return X if isinstance(X, Windows) else np.ascontiguousarray(X)


def _picked(X: np.ndarray, trial_index: np.ndarray, channel_index: list[int]) -> np.ndarray:
    """Return some trials and channels as floats, without a copy if that is all of a float array."""
    if len(trial_index) < len(X) or channel_index != list(range(X.shape[1])):
        X = buffers.map_rows(lambda x: x.take(channel_index, axis=1), buffers.take_rows(X, trial_index))
    dtype = np.promote_types(X.dtype, np.float32)
    return X if X.dtype == dtype else buffers.map_rows(lambda x: x.astype(dtype), X)


def _filter_and_crop(
    X: np.ndarray, tmin: float, info: SignalInfo, reading: Reading
) -> tuple[np.ndarray, float]:
    """Apply the signal steps, the baseline and the window. Return the signals and their new `tmin`."""
    settings = reading.settings
    n_trials, _, n_samples = X.shape
    reading.check_size(info.output_bytes(n_trials * n_samples), info.origin)
    X = steps.apply_signal_steps(X, info, reading)
    duration = n_samples / info.sfreq
    length = min(max(1, round(duration * info.new_sfreq)), X.shape[-1])  # resampling rounds the length up

    def to_slice(span: spans.Span, key: str) -> slice:
        first, count = spans.to_samples((span[0] - tmin, span[1] - tmin), info.new_sfreq, key)
        # New data that have the span's length are taken to be cropped already, whatever their `tmin`.
        if count == length and not reading.purpose.strict_settings:
            return slice(0, count)
        if first < 0 or first + count > length:
            raise DataError(
                f"data.{key} is {span[0]:g} to {span[1]:g} s, but the trials of {info.origin} cover "
                f"{tmin:g} to {tmin + duration:g} s."
            )
        return slice(first, first + count)

    baseline = to_slice(settings.baseline, "baseline") if settings.baseline else None
    window = to_slice(settings.window, "window") if settings.window else slice(0, length)
    if baseline or window != slice(0, X.shape[-1]):
        X = buffers.map_rows(lambda x: steps.cut_epoch(x, window, baseline), X)
    return X, tmin + window.start / info.new_sfreq
