"""Read the seizures of a recording from its patient's `PATIENT-summary.txt`, as in CHB-MIT.

A summary has an entry for each recording. Times are seconds from the start of that recording:

    File Name: chb01_03.edf
    Number of Seizures in File: 1
    Seizure Start Time: 100 seconds
    Seizure End Time: 140 seconds
"""

import re
from pathlib import Path

import numpy as np

from jeeg.data.event_table import EventTable
from jeeg.data.readers import annotation_paths, text
from jeeg.data.recording import Reading
from jeeg.errors import DataError

_SOURCE = "the patient's summary of seizures"
_SEIZURE = "seizure"
_FILE_NAME = re.compile(r"file\s+name\s*:\s*([^\n\"]*)", re.IGNORECASE)
_COUNT = re.compile(r"number\s+of\s+seizures[^:\n]*:\s*(\d+)", re.IGNORECASE)
# Some summaries number the seizures, and not always rightly, so times are paired by their order.
_TIME = re.compile(r"seizure\s*\d*\s*(start|end)\s+time\s*:([^\n]*)", re.IGNORECASE)
_SECONDS = re.compile(r"(\d+(?:\.\d+)?)\s*(?:s|secs?|seconds?)?", re.IGNORECASE)
_PADDING = ' \t",;\xa0\x1a\0'


def read_summary(file: Path, recording_path: Path, reading: Reading) -> EventTable:
    """Return the seizures that a summary lists for one recording."""
    _, *parts = _FILE_NAME.split(text.read_text(file, reading))
    wanted = annotation_paths.recording_name(recording_path)
    entries = [
        entry
        for name, entry in zip(parts[::2], parts[1::2], strict=True)
        if annotation_paths.recording_name(Path(name.strip(_PADDING))) == wanted
    ]
    where = f"The entry for {recording_path.name} in {file}"
    seizures = {tuple(_seizure_times(entry, where)) for entry in entries}
    if len(seizures) > 1:
        raise DataError(f"{where} is there twice, with different seizures. Keep one.")
    if not entries:
        reading.count("Recordings that their summary does not list, and that get no seizure from it", 1)
    starts, ends = np.reshape(next(iter(seizures), ()), (-1, 2)).T
    return EventTable(
        _SOURCE,
        starts,
        ends - starts,
        np.full(len(starts), _SEIZURE),
        known_names=(_SEIZURE,) if entries else (),
        suggested_keys={"windows": "4,4", "background": "background"},
    )


def _seizure_times(entry: str, where: str) -> list[float]:
    """Return the start and the end of each seizure in turn. `where` starts any error."""
    edges, seconds = [], []
    for edge, cell in _TIME.findall(entry):
        match = _SECONDS.fullmatch(cell.strip(_PADDING))
        if match is None:
            raise DataError(
                f"{where} has the time '{cell.strip()}'. Give seconds from the recording's start."
            )
        edges.append(edge.casefold())
        seconds.append(float(match[1]))
    n_seizures = len(edges) // 2
    if edges != ["start", "end"] * n_seizures:
        raise DataError(f"{where} must have a start time and then an end time for each seizure.")
    if any(end <= start for start, end in zip(seconds[::2], seconds[1::2], strict=True)):
        raise DataError(f"{where} has a seizure that does not end after it starts. Correct its times.")
    count = _COUNT.search(entry)
    if count and int(count[1]) != n_seizures:
        raise DataError(f"{where} counts {count[1]} seizure(s), but gives the times of {n_seizures}.")
    return seconds
