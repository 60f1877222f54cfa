"""Read a night's scoring from the two XML formats of the National Sleep Research Resource (NSRR).

Both list each `ScoredEvent` with its `Start` and `Duration`, in seconds. The NSRR's own format counts sleep
stages among these events. Compumedics Profusion's has a `SleepStage` code for each epoch instead.
"""

import re
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from jeeg.data.event_table import EventTable
from jeeg.data.readers import event_files, text
from jeeg.data.recording import Reading
from jeeg.errors import DataError

_ROOTS = ("PSGAnnotation", "CMPStudyConfig")
# Profusion's codes, with the names that the NSRR gives them, so that both files give the same classes.
_STAGE_NAMES = {
    "0": "Wake|0",
    "1": "Stage 1 sleep|1",
    "2": "Stage 2 sleep|2",
    "3": "Stage 3 sleep|3",
    "4": "Stage 4 sleep|4",
    "5": "REM sleep|5",
    "6": "Movement|6",
    "9": "Unscored|9",
}
# For files that give no `EventType`: a name with its code, or an ontology's term such as SRO:Stage2Sleep.
_STAGE_CONCEPT = re.compile(r".*\|\d$|\w+:(wake|stage\d|n?rem|(non)?rapideyemovement)", re.IGNORECASE)
_WHOLE_RECORDING = "Recording Start Time"


class _Row(NamedTuple):
    name: str
    onset: float
    duration: float
    is_stage: bool


def read_scoring(file: Path, recording_path: Path, reading: Reading) -> EventTable:
    """Read the stages and the scored events. These overlap, so an event counts only if it is asked for."""
    root = _parse(file, reading)
    rows = [*_scored_events(root, file), *_stages_by_epoch(root, file)]
    names = np.array([row.name for row in rows], str)
    is_stage = np.array([row.is_stage for row in rows], bool)
    asked_for = [name for name in set(names[~is_stage].tolist()) if reading.is_named_event(name)]
    counts = is_stage | np.isin(names, asked_for) | (not is_stage.any())
    gives_stages = is_stage.any() and not asked_for
    if gives_stages and not is_stage.all() and not reading.settings.marker:
        reading.guess(
            "events",
            "The sleep stages are the classes. A scored event, such as an arousal, counts only if "
            "data.events names it, or with data.marker=event.",
        )
    return EventTable(
        "the night's XML scoring",
        np.array([row.onset for row in rows]),
        np.array([row.duration for row in rows]),
        np.where(counts, names, ""),
        {"stage": np.where(is_stage, names, ""), "event": np.where(is_stage, "", names)},
        suggested_keys={"windows": "30,30"} if gives_stages and reading.settings.marker != "event" else {},
    )


def _parse(file: Path, reading: Reading) -> ElementTree.Element:
    content = text.read_text(file, reading).strip()
    if "<!ENTITY" in content:  # which could expand to any size
        raise DataError(f"{file} declares XML entities, which a scoring does not need. Remove them.")
    try:
        root = ElementTree.fromstring(content)
    except ElementTree.ParseError as error:
        raise DataError(f"{file} is not valid XML ({error}). Download or export it again.") from error
    if root.tag not in _ROOTS:
        raise DataError(f"{file} is not a scoring: its root is <{root.tag}>, not <{'> or <'.join(_ROOTS)}>.")
    return root


def _text(element: ElementTree.Element, tag: str) -> str:
    return (element.findtext(tag) or "").strip()


def _seconds(element: ElementTree.Element, tag: str, file: Path, default: str = "") -> float:
    requirement = f"Each <{tag}> in {file.name} must be a number of seconds"
    [seconds] = event_files.parse_numbers([_text(element, tag) or default], requirement)
    if not np.isfinite(seconds):
        raise DataError(f"{requirement}, but one is missing.")
    return float(seconds)


def _scored_events(root: ElementTree.Element, file: Path) -> list[_Row]:
    rows = []
    for event in root.iter("ScoredEvent"):
        name = _text(event, "EventConcept") or _text(event, "Name")
        if name == _WHOLE_RECORDING:
            continue
        duration = _seconds(event, "Duration", file, default="0")
        event_type = _text(event, "EventType")
        is_stage = event_type.startswith("Stages") if event_type else bool(_STAGE_CONCEPT.match(name))
        rows.append(_Row(name, _seconds(event, "Start", file), duration, is_stage and duration > 0))
    return rows


def _stages_by_epoch(root: ElementTree.Element, file: Path) -> list[_Row]:
    codes = [(stage.text or "").strip() for stage in root.findall("SleepStages/SleepStage")]
    if not codes:
        return []
    epoch = _seconds(root, "EpochLength", file)
    if epoch <= 0:
        raise DataError(f"The <EpochLength> in {file.name} must be above 0 seconds.")
    return [_Row(_STAGE_NAMES.get(code, code), i * epoch, epoch, True) for i, code in enumerate(codes)]
