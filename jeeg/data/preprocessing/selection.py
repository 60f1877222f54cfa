"""What `epoching` asks of `continuous` and `epoched`, and what they return."""

from typing import NamedTuple

import numpy as np

from jeeg.data.preprocessing import units
from jeeg.data.preprocessing.channels import Picks
from jeeg.data.preprocessing.signal_steps import SignalInfo
from jeeg.data.recording import Reading, Recording
from jeeg.windows import TrialArray


class Selection(NamedTuple):
    """The events and the channels to cut from a recording.

    Attributes:
        sfreq: The recording's rate, from its file or from `data.sfreq`.
        events: Indices into the recording's events.
        keep: A mask over `events`: those of the selected subjects and sessions.
    """

    recording: Recording
    sfreq: float
    events: np.ndarray
    keep: np.ndarray
    picks: Picks

    @property
    def flagged(self) -> np.ndarray:
        """Whether the file marks each of `events` as an artifact."""
        return np.broadcast_to(self.recording.flagged, len(self.recording.events))[self.events]

    def signal_info(self, reading: Reading) -> SignalInfo:
        """Describe the picked channels to the signal steps. This detects their unit."""
        to_microvolts = units.to_microvolts(self.recording, reading)[self.picks.all]
        new_sfreq = reading.settings.resample or self.sfreq
        return SignalInfo(self.recording.origin, self.sfreq, new_sfreq, len(self.picks.kept), to_microvolts)


class Epochs(NamedTuple):
    """The signals that were cut for a `Selection`.

    Attributes:
        X: (trial, channel, sample) signals at the new rate, one for each event that is kept.
        keep: The selection's mask, without the events that had to be dropped.
        tmin: The time of the first sample, in seconds from the event.
        times: The seconds at which each of the recording's events occurred, if they are known.
        offset, length: Where a trial lies in the recording, in samples at the recording's rate. The offset
            counts from the event, or from the start of the epoch if the recording is epoched.
    """

    X: TrialArray
    keep: np.ndarray
    tmin: float
    times: np.ndarray | None
    offset: int
    length: int
