"""Electrode names of the 10-5 system: their standard spelling, and their positions on the head."""

import functools
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jeeg.errors import DataError, suggest

# BCI Competition IV 2a
CHANNELS_2A = (
    *("Fz", "FC3", "FC1", "FCz", "FC2", "FC4", "C5", "C3", "C1", "Cz", "C2", "C4", "C6"),
    *("CP3", "CP1", "CPz", "CP2", "CP4", "P1", "Pz", "P2", "POz"),
)
# Emotiv EPOC
CHANNELS_EPOC = ("AF3", "F7", "F3", "FC5", "T7", "P7", "O1", "O2", "P8", "T8", "FC6", "F4", "F8", "AF4")

_ELECTRODE = re.compile(
    r"(FP|AFP|AFF|AF|FFC|FFT|FCC|FTT|FC|FT|CCP|TTP|CPP|TPP|CP|TP|PPO|POO|PO|OI|[FCTPOIN])(Z|\d\d?H?)"
)
# What recorders put around a name: a prefix, the reference, or dots as padding.
_AFFIXES = re.compile(r"^(EEG|RAW)[\s:._-]*|[\s_-]+(REF|LE|AVG|AR)$|\.+$")
_OLD_TO_NEW_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}


def standard_name(name: str) -> str:
    """Spell `Fc5.`, `EEG FC5-REF` and `EEG:fc5` as `FC5`. A name outside the 10-5 system is only trimmed."""
    bare = _AFFIXES.sub("", name.strip().upper())
    if not _ELECTRODE.fullmatch(bare):
        return name.strip()
    return bare.replace("Z", "z").replace("H", "h").replace("FP", "Fp")


def is_electrode(name: str) -> bool:
    """Return whether a name belongs to the 10-5 system."""
    return _ELECTRODE.fullmatch(standard_name(name).upper()) is not None


def standard_names(names: Sequence[str]) -> tuple[str, ...]:
    """Apply `standard_name` to each name, except where two channels would end up with the same one."""
    standard = [standard_name(name) for name in names]
    return tuple(new if standard.count(new) == 1 else old for old, new in zip(names, standard, strict=True))


def key(name: str) -> str:
    """Return the key by which channel names are compared: `T3`, `t7` and `EEG T7-REF` all give `t7`."""
    standard = standard_name(name)
    return _OLD_TO_NEW_NAMES.get(standard, standard).casefold()


def is_among(name: str, names: Iterable[str]) -> bool:
    """Return whether `names` has this channel, in any spelling."""
    return key(name) in map(key, names)


def find(wanted: Sequence[str], names: Sequence[str], where: str) -> list[int]:
    """Return the index in `names` of each wanted channel, in any spelling.

    An exact match wins, and otherwise the first one. `where` names the recording in the error that a missing
    channel raises.
    """
    first_index: dict[str, int] = {}
    for i, name in enumerate(names):
        first_index.setdefault(key(name), i)
    missing = [name for name in wanted if key(name) not in first_index]
    if missing:
        raise DataError(f"{where} has no channel {', '.join(missing)}. {suggest(missing[0], names)}")
    return [names.index(name) if name in names else first_index[key(name)] for name in wanted]


@functools.cache
def _positions_by_key() -> dict[str, np.ndarray]:
    import mne

    # The montage's name depends on the version of MNE.
    name = "colin27_1005" if "colin27_1005" in mne.channels.get_builtin_montages() else "standard_1005"
    montage = mne.channels.make_standard_montage(name)
    info = mne.create_info(montage.ch_names, 1.0, "eeg").set_montage(montage, verbose="error")
    return {key(channel["ch_name"]): channel["loc"][:3] for channel in info["chs"]}


def positions(names: Sequence[str]) -> np.ndarray:
    """Return (channel, 3) head coordinates in metres (right, front, up); NaN outside the 10-5 system."""
    return np.array([_positions_by_key().get(key(name), np.full(3, np.nan)) for name in names])


def mne_info(names: Sequence[str], sfreq: float = 1.0) -> Any:
    """Return an `mne.Info` with the standard positions of these channels, which must all have one."""
    import mne

    position_of = dict(zip(names, positions(names), strict=True))
    unknown = [name for name in names if np.isnan(position_of[name]).any()]
    if unknown:
        raise DataError(
            f"No scalp position is known for {', '.join(unknown)}. Give 10-5 names with data.ch_names, or "
            "leave these channels out with data.channels."
        )
    montage = mne.channels.make_dig_montage(position_of, coord_frame="head")
    return mne.create_info(list(names), sfreq, "eeg").set_montage(montage, verbose="error")
