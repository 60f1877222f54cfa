"""The conventions of the Graz recordings, among them BCI Competition IV 2a and 2b."""

import re
from pathlib import Path

import numpy as np

from jeeg.data.channel_types import kind_of
from jeeg.data.electrodes import CHANNELS_2A
from jeeg.data.preprocessing import events
from jeeg.data.readers import sidecars
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError
from jeeg.trials import as_text

CUES = {"769": "left_hand", "770": "right_hand", "771": "feet", "772": "tongue"}
TRIAL_START, HIDDEN_CUE, ARTIFACT = "768", "783", "1023"
_NAMED_IN_2A = {0: "Fz", 7: "C3", 9: "Cz", 11: "C4", 19: "Pz"}
_EYES = ("EOG1", "EOG2", "EOG3")


def with_conventions(recording: Recording, path: Path, reading: Reading) -> Recording:
    """Give a Graz recording its classes, artifact marks, true labels and channel names."""
    codes = recording.events
    present = set(codes.tolist())
    graz = TRIAL_START in present or path.suffix.lower() == ".gdf"
    if not (recording.continuous and graz and present & {*CUES, HIDDEN_CUE}):
        return recording
    recording.classes, recording.window = dict(CUES), (0.0, 4.0)
    names = recording.ch_names
    if list(recording.kinds).count("eeg") == 22 and all(names[i] == name for i, name in _NAMED_IN_2A.items()):
        recording.ch_names = (*CHANNELS_2A, *names[22:])  # the files call the others just "EEG"

    # An artifact mark holds from the start of its trial to the start of the next.
    borders = recording.onsets[codes == TRIAL_START]
    trial = np.searchsorted(borders, recording.onsets, side="right")
    recording.flagged = np.isin(trial, trial[codes == ARTIFACT]) & (trial > 0)

    hidden = codes == HIDDEN_CUE
    if hidden.any() and not any(
        events.matching(name, [HIDDEN_CUE]) for name in reading.settings.events or ()
    ):
        labels = _true_labels(path, int(hidden.sum()), reading)
        if labels is not None or reading.like is not None:
            recording.events = codes.astype(object)
            recording.events[hidden] = "" if labels is None else as_text(labels + 768)
            recording.events = recording.events.astype(str)
    return recording


def _true_labels(path: Path, count: int, reading: Reading) -> np.ndarray | None:
    from jeeg.data.readers.variables import load_variables

    file = next(
        (file for file in sidecars.label_files(path, reading.settings.labels) if file.is_file()), None
    )
    if file is None:
        if reading.lenient:
            return None
        raise DataError(
            f"The cues of {path.name} hide their class (event 783). Put {path.stem}.mat, from the "
            "competition's true labels, beside it, or name its folder with data.labels."
        )
    try:
        labels = np.ravel(load_variables(file, reading).get("classlabel", []))
    except Exception as error:
        raise DataError(f"The label file {file} cannot be read: {error}") from error
    if len(labels) != count or not np.isin(labels, (1, 2, 3, 4)).all():
        raise DataError(
            f"{path.name} has {count} cues, so {file} must hold as many values from 1 to 4 in 'classlabel'; "
            f"it holds {len(labels)}. Supply the competition's {path.stem}.mat."
        )
    return labels.astype(int)


def from_bnci(recording: Recording, path: Path, run: int) -> Recording:
    """Interpret one run of BNCI Horizon's MATLAB copy of 2a or 2b, whose events mark the start of a trial."""
    match = re.fullmatch(r"([AB])\d\d([TE])", path.stem)
    layout = {"A": (CHANNELS_2A, 2.0), "B": (("C3", "Cz", "C4"), 3.0)}.get(match[1]) if match else None
    if not (match and layout and recording.sfreq and len(recording.ch_names) == len(layout[0]) + len(_EYES)):
        return recording
    names, cue = layout
    recording.ch_names = (*names, *_EYES)
    recording.kinds = [kind_of(name) for name in recording.ch_names]
    recording.onsets = recording.onsets + round(cue * recording.sfreq)
    recording.classes = {str(i + 1): name for i, name in enumerate(CUES.values())}
    recording.window = (0.0, 4.0)
    if match[1] == "B":
        recording.session = str(run + (4 if match[2] == "E" else 1))
        recording.test_sessions = [recording.session] if match[2] == "E" else []
    return recording
