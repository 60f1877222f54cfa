"""Which channels are kept, which are the reference, and how missing ones are interpolated."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jeeg import windows
from jeeg.data import electrodes
from jeeg.data.channel_types import is_electrode_or_pair, type_from_name
from jeeg.data.recording import Reading, Recording
from jeeg.data.settings import DataSettings
from jeeg.errors import DataError
from jeeg.trials import default_ch_names
from jeeg.windows import TrialArray

_MIN_CHANNELS_TO_INTERPOLATE = 4
_SPHERE_ORIGIN = (0.0, 0.0, 0.04)  # metres, in head coordinates


class Picks(NamedTuple):
    """Indices into a recording's channels: those to keep, in order, and those whose mean is the reference."""

    kept: list[int]
    reference: list[int]

    @property
    def all(self) -> list[int]:
        """The channels to read, in the order that the signal steps expect."""
        return self.kept + self.reference


def name_channels(recording: Recording, reading: Reading) -> None:
    """Give `data.ch_names` to all channels, or the EEG channels, of a recording without electrode names."""
    given = reading.settings.ch_names
    if not given or any(map(electrodes.is_electrode, recording.ch_names)):
        return
    eeg = recording.channels_of_type("eeg")
    renamed = range(len(given)) if len(given) == len(recording.ch_names) else eeg
    if len(given) != len(renamed):
        raise DataError(
            f"data.ch_names has {len(given)} names, but {recording.origin} has {len(eeg)} channels."
        )
    ch_names = list(recording.ch_names)
    ch_types = list(recording.ch_types)
    for i, name in zip(renamed, electrodes.standard_names(given), strict=True):
        ch_names[i] = name
        if i in eeg or is_electrode_or_pair(name):
            ch_types[i] = type_from_name(name)
    recording.ch_names = ch_names
    recording.ch_types = ch_types


def is_average(reference: tuple[str, ...] | None) -> bool:
    """Tell whether `data.reference` asks for the common average."""
    return [name.lower() for name in reference or ()] == ["average"]


def reference_names(settings: DataSettings) -> tuple[str, ...]:
    """Return the channels that `data.reference` names. The average reference, a later step, names none."""
    return () if is_average(settings.reference) else settings.reference or ()


def pick(recording: Recording, reading: Reading) -> Picks:
    """Pick the wanted channels, or else every usable EEG channel, and the reference."""
    reference = electrodes.find(reference_names(reading.settings), recording.ch_names, recording.origin)
    return Picks(_kept_channels(recording, reading), reference)


def _kept_channels(recording: Recording, reading: Reading) -> list[int]:
    ch_names = tuple(recording.ch_names)
    ch_types = ("eeg", "eog") if reading.settings.eog else ("eeg",)
    eeg = recording.channels_of_type(*ch_types)
    model_channels = reading.purpose.model_channels
    either_is_unnamed = default_ch_names(len(eeg)) in (model_channels, ch_names)
    if model_channels and len(model_channels) == len(eeg) and either_is_unnamed:
        if model_channels != ch_names:
            reading.warn("The model or the file has no channel names, so channels were matched by position.")
        return eeg

    wanted = reading.wanted_channels
    has_all_wanted = set(map(electrodes.key, wanted)) <= set(map(electrodes.key, ch_names))
    if wanted and (has_all_wanted or reading.settings.merge == "common"):
        return electrodes.find(wanted, ch_names, recording.origin)

    # Either no channels are named, or the missing ones will be interpolated from all that are usable.
    usable = _usable(recording, eeg, reading)
    _note_channel_types(recording, eeg, usable, reading)
    if not usable:
        raise DataError(
            f"{recording.origin} has no EEG channel with values. Name some with data.channels, from: "
            f"{', '.join(ch_names)}."
        )
    return usable


def _usable(recording: Recording, eeg: list[int], reading: Reading) -> list[int]:
    """Return those of the `eeg` channels that are not marked bad and not all NaN."""
    marked_bad = set(map(electrodes.key, recording.bad_channels))
    usable, unusable_names = [], []
    for i in eeg:
        name = recording.ch_names[i]
        all_nan = np.isnan(np.fmax.reduce(recording.signals[..., i, :], axis=None))
        if all_nan or electrodes.key(name) in marked_bad:
            unusable_names.append(name)
        else:
            usable.append(i)
    if unusable_names:
        reading.warn(
            f"Channels of {recording.origin} that are marked bad or empty were left out: "
            f"{', '.join(unusable_names)}."
        )
    return usable


def _note_channel_types(recording: Recording, eeg: list[int], kept: list[int], reading: Reading) -> None:
    """Report the channels that were not taken as EEG, and the kept ones that may not be EEG."""
    ch_names = recording.ch_names
    target_key = electrodes.key(reading.settings.target or "")
    target = [name for name in ch_names if electrodes.key(name) == target_key]
    if target:
        reading.note(f"The channel {target[0]} is the target, so no model sees it.")
    others = [name for i, name in enumerate(ch_names) if i not in eeg and name not in target]
    if others:
        reading.guess("channels", f"Channels that are not EEG were left out: {', '.join(others)}.")
    for reason in dict.fromkeys(recording.doubtful_channels.values()):
        doubtful = [ch_names[i] for i in kept if recording.doubtful_channels.get(ch_names[i]) == reason]
        if doubtful:
            reading.guess(
                "channels", f"Kept as EEG, though {reason}: {', '.join(doubtful)}. data.channels chooses."
            )


def reorder_and_interpolate(
    X: TrialArray, ch_names: Sequence[str], wanted: Sequence[str], reading: Reading
) -> TrialArray:
    """Put (trial, channel, sample) signals on the `wanted` channels. Spherical splines give missing ones."""
    present = set(map(electrodes.key, ch_names))
    missing = [name for name in wanted if electrodes.key(name) not in present]
    order = electrodes.find(wanted, [*ch_names, *missing], "The data")
    if not missing:
        return X if order == list(range(len(ch_names))) else windows.map_channels(X, lambda x: x[:, order])

    located = np.flatnonzero(np.isfinite(electrodes.positions(ch_names)).all(axis=1))
    if len(located) < _MIN_CHANNELS_TO_INTERPOLATE:
        raise DataError(
            f"{', '.join(missing)} cannot be interpolated: that takes {_MIN_CHANNELS_TO_INTERPOLATE} "
            f"channels with 10-5 names, and there are only {', '.join(ch_names)}. Set data.merge=common, or "
            "name them with data.ch_names."
        )
    weights = _spline_weights(tuple(ch_names[i] for i in located.tolist()), tuple(missing)).astype(np.float32)
    reading.note(f"Channels interpolated where they were missing: {', '.join(missing)}.")

    def interpolate(x: np.ndarray) -> np.ndarray:
        x = np.concatenate([x, weights @ x[:, located]], axis=1)
        return x if order == list(range(x.shape[1])) else x[:, order]

    return windows.map_channels(X, interpolate)


@functools.lru_cache(maxsize=16)
def _spline_weights(present: tuple[str, ...], missing: tuple[str, ...]) -> np.ndarray:
    """Return the (missing, present) interpolation matrix, as MNE's interpolation of the identity matrix."""
    import mne

    info = electrodes.mne_info([*present, *missing])
    info["bads"] = list(missing)
    identity = mne.EvokedArray(np.eye(len(present) + len(missing), len(present)), info, verbose="error")
    return identity.interpolate_bads(origin=_SPHERE_ORIGIN, verbose="error").data[len(present) :]
