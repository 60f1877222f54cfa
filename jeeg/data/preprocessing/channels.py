"""Which of a recording's channels are kept, against which reference, and how missing ones are filled in."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jeeg.data import electrodes
from jeeg.data.channel_types import is_lead, kind_of
from jeeg.data.recording import Reading, Recording, numbered
from jeeg.errors import DataError
from jeeg.windows import Windows


def name_channels(recording: Recording, reading: Reading) -> None:
    """Give `data.ch_names` to a recording whose own names are not those of electrodes."""
    given = reading.settings.ch_names
    if not given or any(map(electrodes.is_electrode, recording.ch_names)):
        return
    eeg = [i for i, kind in enumerate(recording.kinds) if kind == "eeg"]
    places = range(len(given)) if len(given) == len(recording.ch_names) else eeg
    if len(given) != len(places):
        raise DataError(
            f"data.ch_names has {len(given)} names, but {recording.origin} has {len(eeg)} channels."
        )
    names, kinds = list(recording.ch_names), list(recording.kinds)
    for i, name in zip(places, electrodes.standard_names(given), strict=True):
        names[i], kinds[i] = name, kind_of(name) if i in eeg or is_lead(name) else kinds[i]
    recording.ch_names, recording.kinds = names, kinds


def pick(recording: Recording, reading: Reading) -> tuple[list[int], list[int]]:
    """Return the indices of the channels to keep, and of those to subtract as the reference."""
    settings, names, origin = reading.settings, recording.ch_names, recording.origin
    reference = (
        [] if is_average(settings.reference) else electrodes.find(settings.reference or (), names, origin)
    )
    kinds = ("eeg", "eog") if settings.eog else ("eeg",)
    usual = [i for i, kind in enumerate(recording.kinds) if kind in kinds]
    wanted = settings.channels if reading.like is None else reading.like.ch_names
    unnamed = numbered(len(usual))
    if (
        reading.like is not None
        and wanted
        and len(wanted) == len(usual)
        and unnamed in (wanted, tuple(names))
    ):
        if wanted != tuple(names):
            reading.warn("The model or the file has no channel names, so channels were matched by position.")
        return usual, reference
    if wanted and (
        settings.merge == "common" or {*map(electrodes.key, wanted)} <= {*map(electrodes.key, names)}
    ):
        return electrodes.find(wanted, names, origin), reference
    bad = {electrodes.key(name) for name in recording.bad_channels}
    empty = [i for i in usual if np.isnan(np.fmax.reduce(recording.signals[..., i, :], axis=None))]
    keep = [i for i in usual if i not in empty and electrodes.key(names[i]) not in bad]
    if unusable := [names[i] for i in usual if i not in keep]:
        reading.warn(
            f"Channels of {origin} that are marked bad or empty were left out: {', '.join(unusable)}."
        )
    target = [name for name in names if electrodes.key(name) == electrodes.key(settings.target or "")]
    if target:
        reading.say(f"The channel {target[0]} is the target, so no model sees it.")
    if others := [name for i, name in enumerate(names) if i not in usual and name not in target]:
        reading.guess("channels", f"Channels that are not EEG were left out: {', '.join(others)}.")
    for doubt in dict.fromkeys(recording.doubts.values()):
        if kept := [names[i] for i in keep if recording.doubts.get(names[i]) == doubt]:
            reading.guess(
                "channels", f"Kept as EEG, though {doubt}: {', '.join(kept)}. data.channels chooses."
            )
    if not keep:
        raise DataError(
            f"{origin} has no EEG channel with values. Name some with data.channels, from: "
            f"{', '.join(names)}."
        )
    return keep, reference


def is_average(reference: tuple[str, ...] | None) -> bool:
    """Tell whether `data.reference` asks for the common average."""
    return [name.lower() for name in reference or ()] == ["average"]


def referenced(X: np.ndarray, count: int, factors: np.ndarray) -> np.ndarray:
    """Subtract the mean of the channels after the first `count`, and change the unit."""
    factor = float(factors[0])
    if (factors != factor).any():
        X, factor = X * factors[:, None].astype(X.dtype), 1.0
    if X.shape[-2] > count:
        X = X[..., :count, :] - X[..., count:, :].mean(axis=-2, keepdims=True)
    return X if factor == 1 else X * factor


def arranged(X: Any, names: Sequence[str], wanted: Sequence[str], reading: Reading) -> Any:
    """Return trials with the wanted channels in order; missing ones come from spherical splines."""
    if isinstance(X, Windows):
        return X.across_channels(lambda x: arranged(x, names, wanted, reading))
    present = {electrodes.key(name) for name in names}
    missing = [name for name in wanted if electrodes.key(name) not in present]
    if missing:
        known = np.flatnonzero(np.isfinite(electrodes.positions(names)).all(axis=1))
        if len(known) < 4:
            raise DataError(
                f"{', '.join(missing)} cannot be interpolated: that takes 4 channels with 10-5 names, and "
                f"there are only {', '.join(names)}. Set data.merge=common, or name them with data.ch_names."
            )
        weights = _spline_weights(tuple(names[i] for i in known.tolist()), tuple(missing))
        X = np.concatenate([X, weights.astype(np.float32) @ X[:, known]], axis=1)
        reading.say(f"Channels interpolated where they were missing: {', '.join(missing)}.")
    order = electrodes.find(wanted, [*names, *missing], "The data")
    return X if order == list(range(X.shape[1])) else X[:, order]


@functools.lru_cache(maxsize=16)
def _spline_weights(known: tuple[str, ...], missing: tuple[str, ...]) -> np.ndarray:
    """Interpolation is linear, so MNE's result for the identity matrix is its matrix."""
    import mne

    info = electrodes.mne_info([*known, *missing])
    info["bads"] = list(missing)
    identity = mne.EvokedArray(np.eye(len(known) + len(missing), len(known)), info, verbose="error")
    return identity.interpolate_bads(origin=(0.0, 0.0, 0.04), verbose="error").data[len(known) :]
