"""What a source holds before it is cut, and the keys that it still needs."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from jeeg.data.preprocessing import channels, events, quality, units
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError
from jeeg.trials import as_text, listed, natural_order

_STRETCH_SECONDS, _FEWEST_TRIALS = 12, 5


class Stretch(NamedTuple):
    """Some seconds of unfiltered (channel, sample) signals in µV, with their (second, name) events."""

    origin: str
    signals: np.ndarray
    times: np.ndarray
    ch_names: list[str]
    events: list[tuple[float, str]]
    sfreq: float


class Survey:
    """What a source's recordings hold, gathered without keeping their signals."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.files: list[str] = []
        self.events: Counter[str] = Counter()
        self.seen: dict[str, dict[str, None]] = {}
        self.rates: set[float | None] = set()
        self.stretch: Stretch | None = None
        self._named_classes = False
        self._timelines: list[tuple[np.ndarray, np.ndarray]] = []

    def _note(self, title: str, *values: str) -> None:
        self.seen.setdefault(title, {}).update(dict.fromkeys(values))

    def add(self, recording: Recording, reading: Reading) -> None:
        """Take in one recording."""
        sfreq = recording.sfreq or reading.settings.sfreq
        self.rates.add(sfreq)
        self._note("Rate", f"{sfreq:g} Hz" if sfreq else "not given (set data.sfreq)")
        for title, kind in (("EEG", "eeg"), ("Eye", "eog"), ("Other", "other")):
            names = [name for name, k in zip(recording.ch_names, recording.kinds, strict=True) if k == kind]
            self._note(title, *([f"{len(names)} channel(s): {', '.join(names)}"] if names else []))
        suspects = [f"{name} ({why})" for name, why in quality.suspect_channels(recording).items()]
        self._note("Suspect", *([f"{recording.origin}: {', '.join(suspects)}"] if suspects else []))
        subjects, sessions = (
            np.unique(as_text(ids)).tolist() for ids in (recording.subject, recording.session)
        )
        self._note("Subjects", *subjects)
        self._note("Sessions", *sessions)
        self.events.update(name for name in recording.events.tolist() if name)
        self._named_classes |= bool(recording.classes)
        samples = recording.signals.shape[-1]
        if recording.continuous:
            eeg = [i for i, kind in enumerate(recording.kinds) if kind == "eeg"]
            if eeg and sfreq:
                quality.repair(recording.signals[eeg].astype(float, copy=False), sfreq, reading)
            if sfreq and not recording.window:
                self._timelines.append((recording.seconds(recording.onsets, sfreq), recording.events))
            size = f"{samples / sfreq:.1f} s" if sfreq else f"{samples} samples"
            size += f", {len(recording.events)} event(s)"
        else:
            size = f"{len(recording.signals)} trials of {samples} samples"
        self.files.append(
            f"{recording.origin}: subject {listed(subjects, 9)}; session {listed(sessions, 9)}; {size}"
        )
        factors = units.to_microvolts(recording, reading)
        try:
            picks, _ = channels.pick(recording, reading)
        except DataError:  # loading will tell
            return
        if sfreq and (self.stretch is None or (len(recording.events) and not self.stretch.events)):
            self.stretch = _stretch(recording, picks, factors, sfreq)

    def wanting(self, reading: Reading) -> dict[str, str]:
        """Suggest values for the keys without which these recordings cannot be trained on."""
        settings, keys = reading.settings, dict[str, str]()
        if settings.windows:
            return keys
        names = [name for name in self.events if not {*name} & {*",="}]
        if settings.events:
            names = [name for wanted in settings.events for name in events.matching(wanted, self.events)]
        elif self._timelines and not self._named_classes:
            usual = [name for name in names if self.events[name] >= _FEWEST_TRIALS]
            if 1 < len(usual) < len(self.events):
                names = usual
                keys["events"] = ",".join(natural_order(usual))
        gaps = [gap for at, found in self._timelines for gap in np.diff(np.unique(at[np.isin(found, names)]))]
        if self._timelines and self.events and not settings.window:
            gap = np.median(gaps or [1])
            # Cues that come quickly evoke responses; slow ones leave time for a change of rhythm.
            keys["window"] = f"0,{min(4.0, np.floor(2 * gap + 0.1) / 2):g}" if gap >= 1.5 else "0,0.8"
        return keys


def _stretch(recording: Recording, picks: list[int], factors: np.ndarray, sfreq: float) -> Stretch:
    length = round(_STRETCH_SECONDS * sfreq)
    if recording.continuous:
        middle = recording.onsets[(len(recording.onsets) - 1) // 2] if len(recording.onsets) else 0
        start = max(0, min(middle - round(sfreq), recording.signals.shape[1] - length))
        signals = recording.signals[picks, start : start + length]
        times = recording.seconds(start + np.arange(signals.shape[1]), sfreq)
        at = recording.seconds(recording.onsets, sfreq)
    else:  # trials side by side
        each = recording.signals.shape[2]
        shown = recording.signals[: max(1, length // each), picks, :length]
        signals = np.concatenate(list(shown), axis=1)
        times = np.arange(signals.shape[1]) / sfreq
        at = np.arange(len(shown)) * each / sfreq + max(0, -recording.tmin)
    marks = zip(at.tolist(), recording.events.tolist(), strict=False)
    return Stretch(
        recording.origin,
        signals * factors[picks, None],
        times,
        [recording.ch_names[i] for i in picks],
        [(second, name) for second, name in marks if times[0] <= second <= times[-1]],
        sfreq,
    )
