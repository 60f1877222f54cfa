"""Decode a Lab Streaming Layer stream, through MNE-LSL."""

import logging
import time
from collections.abc import Generator, Iterator, Mapping
from typing import Any

import numpy as np

from jeeg.data.channel_types import volts_in
from jeeg.data.recording import numbered
from jeeg.errors import DataError, require
from jeeg.inference.streaming import Decision
from jeeg.inference.trained_model import TrainedModel
from jeeg.trials import listed

log = logging.getLogger("jeeg")

_SEARCH_SECONDS, _SILENT_SECONDS, _PAUSE_SECONDS = 2.0, 10.0, 1.0


def decisions(
    model: TrainedModel, name: str, stride: float | None, seconds: float | None, keys: Mapping[str, Any]
) -> Generator[tuple[Decision, float], None, None]:
    """Yield each decision with the time stamp of its last sample, for `seconds` of signal or for ever."""
    lsl = require("mne_lsl.lsl", "live")
    inlet = lsl.StreamInlet(_find(lsl, name))
    try:
        inlet.open_stream(timeout=_SILENT_SECONDS)
        about = inlet.get_sinfo(timeout=_SILENT_SECONDS)
    except TimeoutError as error:
        raise DataError(f"The LSL stream '{name}' was found, but did not answer.") from error
    try:
        stream = model.stream(stride, **_described(about, model) | dict(keys))
        log.info(f"Decoding '{about.name}': {stream.sfreq:g} Hz, stride {stream.stride:g} s. Ctrl-C ends.")
        inlet.flush()  # what arrived while the model was compiled
        count = total = 0
        for chunk, stamps, paused in _chunks(inlet, about.name):
            if paused:
                log.warning(
                    f"'{about.name}' has lost over {_PAUSE_SECONDS:g} s of samples, so decoding starts anew."
                )
                stream.reset()
                count = 0
            chunk = chunk[: round(seconds * stream.sfreq) - total] if seconds else chunk
            for decision in stream.push(chunk.T):
                last = round(decision.time * stream.sfreq) - count - 1
                yield decision._replace(time=(total + last + 1) / stream.sfreq), float(stamps[last])
            count, total = count + len(chunk), total + len(chunk)
            if seconds and total >= round(seconds * stream.sfreq):
                return
    finally:
        inlet.close_stream()


def _find(lsl: Any, name: str) -> Any:
    streams = lsl.resolve_streams(timeout=_SEARCH_SECONDS)
    found = [s for s in streams if (name in (s.name, s.source_id) if name else s.stype.casefold() == "eeg")]
    if len(found) != 1:
        what = f"named '{name}'" if name else "of type EEG"
        known = listed(f"{s.name} ({s.stype}, source {s.source_id or 'unnamed'})" for s in streams)
        fix = f"Give lsl:NAME or lsl:SOURCE, from: {known}." if streams else "Start the stream first."
        raise DataError(f"There are {len(found) or 'no'} LSL streams {what}. {fix}")
    if not found[0].sfreq or found[0].dtype == "string":
        raise DataError(f"The LSL stream '{found[0].name}' holds markers, and no signal at a regular rate.")
    return found[0]


def _described(about: Any, model: TrainedModel) -> dict[str, Any]:
    """Return the `data.*` keys that a stream's own description gives."""
    names, keys = about.get_channel_names() or (), {"sfreq": about.sfreq}
    if len(names) == about.n_channels and all(names) and len(set(names)) == len(names):
        keys["ch_names"] = names
    elif about.n_channels == len(model.ch_names):
        log.warning("The stream does not name its channels. Unless data.ch_names does, they go by position.")
    else:
        keys["ch_names"] = numbered(about.n_channels)
    # Volts and microvolts are told by their size, which a wrong description cannot spoil.
    if {volts_in(unit or "") or unit for unit in about.get_channel_units() or ()} in ({1e-3}, {"-3"}):
        keys["unit"] = "mV"
    return keys


def _chunks(inlet: Any, name: str) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    """Yield (sample, channel) values, their time stamps, and whether samples were lost before them."""
    heard, last = time.monotonic(), np.inf
    while True:
        chunk, stamps = inlet.pull_chunk(timeout=0.0)
        if len(stamps):
            lost = np.diff(stamps, prepend=last) > _PAUSE_SECONDS
            for part in filter(len, np.split(np.arange(len(stamps)), np.flatnonzero(lost))):
                yield chunk[part], stamps[part], bool(lost[part[0]])
            heard, last = time.monotonic(), float(stamps[-1])
        elif time.monotonic() - heard > _SILENT_SECONDS:
            raise DataError(f"The LSL stream '{name}' has sent nothing for {_SILENT_SECONDS:g} s.")
        else:
            time.sleep(0.001)
