"""Which channels or columns hold what, in the files of known devices."""

import re
from collections.abc import Sequence
from typing import NamedTuple

# BioSemi's `Status` channel has the 16 trigger inputs in its low bits, and the amplifier's state above them.
BIOSEMI_TRIGGER_BITS = 0xFFFF
# Inputs with nothing connected are pulled high, as 9 to 16 mostly are.
BIOSEMI_IDLE_BITS = 0xFF00


def normalize_name(name: str) -> str:
    """Spell both `EEG.MarkerHardware` and `MARKER_HARDWARE` as `markerhardware`."""
    return re.sub(r"[\W_]", "", name.casefold()).removeprefix("eeg")


class Layout(NamedTuple):
    """The named channels or columns of a device, spelt as by `normalize_name`.

    Attributes:
        signature: Names that all of its files have, by which it is recognised.
        markers: The columns that hold its events, the preferred one first. Each new value is an event.
        names_all_electrodes: Whether all of its EEG has 10-5 names, so that any other column is not EEG.
        false_markers: Columns that are named like markers but hold no events.
        interval_ends: Columns that are negative where a marker ends an interval, and so is not a new event.
        message_prefixes: How the device's status messages begin, which share a column with the markers.
        event_times: Columns with the time of each event of a row. A cell may then list several events.
        false_trial_numbers: Columns that are named like trial numbers, but count the recorder's buffers.
    """

    name: str
    signature: tuple[str, ...]
    markers: tuple[str, ...]
    names_all_electrodes: bool = True
    false_markers: tuple[str, ...] = ()
    interval_ends: tuple[str, ...] = ()
    message_prefixes: tuple[str, ...] = ()
    event_times: tuple[str, ...] = ()
    false_trial_numbers: tuple[str, ...] = ()

    def is_marker(self, name: str) -> bool:
        return normalize_name(name) in self.markers

    def has_misleading_name(self, name: str) -> bool:
        return normalize_name(name) in self.false_markers + self.false_trial_numbers

    def find_event_times(self, names: Sequence[str]) -> int | None:
        """Return the index of the first of `names` that is one of `event_times`."""
        return next((i for i, name in enumerate(names) if normalize_name(name) in self.event_times), None)

    def find_interval_ends(self, names: Sequence[str]) -> int | None:
        """Return the index of the first of `names` that is one of `interval_ends`."""
        return next((i for i, name in enumerate(names) if normalize_name(name) in self.interval_ends), None)


LAYOUTS = (
    Layout(
        "Emotiv",
        signature=("counter", "interpolated"),
        markers=("markervalueint", "marker", "markerhardware"),
        false_markers=("markertype",),
        interval_ends=("markerindex",),
    ),
    Layout(
        "Mind Monitor", signature=("rawtp9", "rawtp10"), markers=("elements",), message_prefixes=("/muse/",)
    ),
    Layout(
        "OpenBCI",
        signature=("sampleindex", "exgchannel0"),
        markers=("markerchannel", "marker"),
        names_all_electrodes=False,
    ),
    Layout(
        "OpenViBE",
        signature=("eventid", "eventdate", "eventduration"),
        markers=("eventid",),
        names_all_electrodes=False,
        event_times=("eventdate",),
        false_trial_numbers=("epoch",),
    ),
)


def find_layout(names: Sequence[str]) -> Layout | None:
    """Return the layout of the device whose files have these channel names, if it is a known one."""
    present = set(map(normalize_name, names))
    return next((layout for layout in LAYOUTS if present.issuperset(layout.signature)), None)


def marker_rank(name: str) -> int:
    """Return the place of a marker column in its device's order of preference; 0 is the best."""
    ranks = {marker: rank for layout in LAYOUTS for rank, marker in enumerate(layout.markers)}
    return ranks.get(normalize_name(name), 0)


class BrainFlowBoard(NamedTuple):
    """The columns of a BrainFlow file, which has no header row and ends in a Unix time and a marker."""

    name: str
    n_columns: int
    eeg_columns: range
    sfreq: float
    ch_names: tuple[str, ...] = ()


BRAINFLOW_BOARDS = (
    BrainFlowBoard("Cyton", 24, range(1, 9), 250),
    BrainFlowBoard("Cyton with Daisy", 32, range(1, 17), 125),
    BrainFlowBoard("Ganglion", 15, range(1, 5), 200),
    BrainFlowBoard("Ganglion with WiFi", 25, range(1, 5), 1600),
    BrainFlowBoard("Muse 2 or S", 8, range(1, 5), 256),
    BrainFlowBoard("Unicorn", 19, range(8), 250, ("Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8")),
    BrainFlowBoard("FreeEEG32", 35, range(1, 33), 512),
    BrainFlowBoard("BrainBit", 12, range(1, 5), 250),
    BrainFlowBoard("Neurosity Crown", 12, range(1, 9), 256),
)

# Without a header row, OpenBCI's GUI writes a sample index, the EEG, three accelerometer axes and more.
OPENBCI_CHANNEL_COUNTS = (4, 8, 16)
OPENBCI_MIN_OTHER_COLUMNS = 4

# How the name of a recorder's own file begins, and that of the copy which it writes into the same folder.
SECOND_EXPORTS = {"OpenBCI-RAW": "BrainFlow-RAW"}
