"""What the files of known devices hold where. Names are as `plain` gives them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

# BioSemi's `Status` has the 16 trigger inputs in its low bits, and the amplifier's state above them. Inputs
# with nothing connected are pulled high, as 9 to 16 mostly are.
BIOSEMI_TRIGGERS, BIOSEMI_IDLE = 0xFFFF, 0xFF00


class Layout(NamedTuple):
    """A device's named channels or columns.

    Attributes:
        signs: Names that all of its files have.
        markers: Where its events are, best first. Each new value there is an event.
        only_electrodes: Whether all of its EEG has 10-5 names.
        unused: What is named like a marker, but is none.
        ends: What is negative where a marker ends an interval, and so is no new event.
        no_events: How the device's own messages begin, which share the markers' column.
    """

    name: str
    signs: tuple[str, ...]
    markers: tuple[str, ...]
    only_electrodes: bool = True
    unused: tuple[str, ...] = ()
    ends: tuple[str, ...] = ()
    no_events: tuple[str, ...] = ()


LAYOUTS = (
    Layout(
        "Emotiv",
        signs=("counter", "interpolated"),
        markers=("markervalueint", "marker", "markerhardware"),
        unused=("markertype",),
        ends=("markerindex",),
    ),
    Layout("Mind Monitor", signs=("rawtp9", "rawtp10"), markers=("elements",), no_events=("/muse/",)),
    Layout(
        "OpenBCI",
        signs=("sampleindex", "exgchannel0"),
        markers=("markerchannel", "marker"),
        only_electrodes=False,
    ),
)


class Board(NamedTuple):
    """A board in BrainFlow's files, which have no heading and end in a Unix time and a marker."""

    name: str
    columns: int
    eeg: range
    sfreq: float
    ch_names: tuple[str, ...] = ()


BOARDS = (
    Board("Cyton", 24, range(1, 9), 250),
    Board("Cyton with Daisy", 32, range(1, 17), 125),
    Board("Ganglion", 15, range(1, 5), 200),
    Board("Ganglion with WiFi", 25, range(1, 5), 1600),
    Board("Muse 2 or S", 8, range(1, 5), 256),
    Board("Unicorn", 19, range(8), 250, ("Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8")),
    Board("FreeEEG32", 35, range(1, 33), 512),
    Board("BrainBit", 12, range(1, 5), 250),
    Board("Neurosity Crown", 12, range(1, 9), 256),
)
# OpenBCI's early GUI wrote no heading: an index, so many channels, three accelerometer axes, clocks.
OPENBCI_CHANNELS = (4, 8, 16)

# The fields of FieldTrip's raw data, by role.
FIELDTRIP = {
    "X": "trial",
    "y": "trialinfo",
    "ch_names": "label",
    "sfreq": "fsample",
    "time": "time",
    "samples": "sampleinfo",
}


def plain(name: str) -> str:
    """Spell `EEG.MarkerHardware` and `MARKER_HARDWARE` alike."""
    return re.sub(r"[\W_]", "", name.casefold()).removeprefix("eeg")


def of(names: Sequence[str]) -> Layout | None:
    """Return the layout that has these names, if one is known."""
    present = set(map(plain, names))
    return next((layout for layout in LAYOUTS if present.issuperset(layout.signs)), None)
