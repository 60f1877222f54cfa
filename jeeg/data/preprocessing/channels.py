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
from jeeg.trials import default_ch_names, listed
from jeeg.windows import TrialArray

MIN_CHANNELS_TO_INTERPOLATE = 4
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
    if reading.settings.eog_regression is True:
        recording.ch_names = with_eog_names(recording.ch_names, recording.ch_types)
    reference = electrodes.find(reference_names(reading.settings), recording.ch_names, recording.origin)
    return Picks(_kept_channels(recording, reading), reference)


def with_eog_names(ch_names: Sequence[str], ch_types: Sequence[str]) -> list[str]:
    """Put "EOG " before each eye channel's name that does not tell its type, since `Trials` have no types."""
    return [
        f"EOG {name}" if ch_type == "eog" and type_from_name(name) != "eog" else name
        for name, ch_type in zip(ch_names, ch_types, strict=True)
    ]


def _kept_channels(recording: Recording, reading: Reading) -> list[int]:
    ch_names = tuple(recording.ch_names)
    ch_types = ("eeg", "eog") if reading.settings.reads_eog else ("eeg",)
    eeg = recording.channels_of_type(*ch_types)
    named_eog = [
        i for i, name in enumerate(ch_names) if electrodes.is_among(name, reading.settings.named_eog)
    ]
    eeg = sorted({*eeg, *named_eog})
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
    """Return those of the `eeg` channels that are not all NaN, nor marked bad and not to be interpolated."""
    marked_bad = set(map(electrodes.key, recording.bad_channels))
    usable, unusable_names = [], []
    for i in eeg:
        name = recording.ch_names[i]
        all_nan = np.isnan(np.fmax.reduce(recording.signals[..., i, :], axis=None))
        is_interpolated = reading.settings.interpolate_bads and recording.ch_types[i] == "eeg"
        if all_nan or (electrodes.key(name) in marked_bad and not is_interpolated):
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
    if len(located) < MIN_CHANNELS_TO_INTERPOLATE:
        raise DataError(
            f"{', '.join(missing)} cannot be interpolated: that takes {MIN_CHANNELS_TO_INTERPOLATE} "
            f"channels with 10-5 names, and there are only {', '.join(ch_names)}. Set data.merge=common, or "
            "name them with data.ch_names."
        )
    weights = _spline_weights(tuple(ch_names[i] for i in located.tolist()), tuple(missing)).astype(np.float32)
    reading.note(f"Channels interpolated where they were missing: {', '.join(missing)}.")

    def interpolate(x: np.ndarray) -> np.ndarray:
        x = np.concatenate([x, weights @ x[:, located]], axis=1)
        return x if order == list(range(x.shape[1])) else x[:, order]

    return windows.map_channels(X, interpolate)


def interpolate_marked(
    X: TrialArray, ch_names: Sequence[str], marked: Sequence[str], origin: str, reading: Reading
) -> TrialArray:
    """With `data.interpolate_bads`, interpolate the EEG channels that one recording has `marked` as bad."""
    settings = reading.settings
    if not (settings.interpolate_bads and marked):
        return X
    scalp = [i for i, name in enumerate(ch_names) if electrodes.is_electrode(name)]
    names = [ch_names[i] for i in scalp]
    bads = [name for name in ch_names if type_from_name(name) == "eeg" and electrodes.is_among(name, marked)]
    if not bads:
        return X
    reading.note(f"Channels of {origin} that are marked bad were interpolated: {', '.join(bads)}.")
    bads += [name for name in names if electrodes.is_among(name, settings.named_bads)]
    check_interpolation(names, bads)
    matrix = np.eye(len(ch_names), dtype=np.float32)
    matrix[np.ix_(scalp, scalp)] = interpolation_matrix(names, np.isin(names, bads))
    return windows.map_channels(X, lambda x: matrix @ x)


def check_interpolation(ch_names: Sequence[str], bads: Sequence[str]) -> None:
    """Raise a `DataError` unless every channel has a position, and enough of them are good."""
    names = list(dict.fromkeys([*ch_names, *bads]))
    unknown = [name for name in names if np.isnan(electrodes.positions([name])).any()]
    if unknown:
        raise DataError(
            f"data.interpolate_bads needs scalp positions, and none is known for {listed(unknown)}. Give "
            "10-5 names with data.ch_names, or leave these channels out with data.channels."
        )
    if len(names) - max(len(set(bads)), 1) < MIN_CHANNELS_TO_INTERPOLATE:
        raise DataError(
            f"data.interpolate_bads needs {MIN_CHANNELS_TO_INTERPOLATE} good channels beside the bad ones, "
            f"and there are only {listed(names)}. Leave a bad channel out with data.channels instead."
        )


def interpolation_matrix(ch_names: Sequence[str], is_bad: np.ndarray) -> np.ndarray:
    """Return the (channel, channel) matrix that replaces the bad channels by splines of the others."""
    names = np.array(ch_names)
    matrix = np.diag((~is_bad).astype(float))
    good, bad = tuple(names[~is_bad].tolist()), tuple(names[is_bad].tolist())
    matrix[np.ix_(is_bad, ~is_bad)] = _spline_weights(good, bad)
    return matrix


@functools.lru_cache(maxsize=4096)  # trials differ in their bad channels
def _spline_weights(present: tuple[str, ...], missing: tuple[str, ...]) -> np.ndarray:
    """Return the (missing, present) interpolation matrix, as MNE's interpolation of the identity matrix."""
    import mne

    info = electrodes.mne_info([*present, *missing])
    info["bads"] = list(missing)
    identity = mne.EvokedArray(np.eye(len(present) + len(missing), len(present)), info, verbose="error")
    return identity.interpolate_bads(origin=_SPHERE_ORIGIN, verbose="error").data[len(present) :]
