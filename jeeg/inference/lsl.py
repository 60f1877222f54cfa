"""Decode a Lab Streaming Layer (LSL) stream, through MNE-LSL."""

import logging
import time
from collections.abc import Generator, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jeeg.data.channel_types import volts_per_unit
from jeeg.data.recording import default_ch_names
from jeeg.errors import DataError, require
from jeeg.inference.streaming import Decision, Stream
from jeeg.inference.trained_model import TrainedModel
from jeeg.trials import listed

log = logging.getLogger("jeeg")

_SEARCH_SECONDS = 2.0  # how long to look for streams on the network
_SILENT_SECONDS = 10.0  # how long a stream may send nothing before it counts as lost
_MAX_GAP_SECONDS = 1.0  # after a longer gap between two time stamps, decoding restarts
_POLL_SECONDS = 0.001


class _Chunk(NamedTuple):
    samples: np.ndarray  # (sample, channel)
    timestamps: np.ndarray  # (sample,), on LSL's clock
    follows_gap: bool


def decode_lsl(
    model: TrainedModel, name: str, stride: float | None, seconds: float | None, keys: Mapping[str, Any]
) -> Generator[tuple[Decision, float], None, None]:
    """Connect to an LSL stream, and decode it as its samples arrive. Closing the generator disconnects.

    Args:
        model: The model to predict with.
        name: The stream's name or source id. If it is empty, there must be exactly one stream of type EEG.
        stride: The seconds between two decisions, as for `TrainedModel.stream`.
        seconds: How much signal to decode; None for no limit.
        keys: `data.*` keys that correct or complete the stream's description of itself.

    Yields:
        Each decision, with the LSL time stamp of its window's last sample.
    """
    lsl = require("mne_lsl.lsl", "live")
    inlet = lsl.StreamInlet(_find_stream(lsl, name))
    try:
        info = _connect(inlet, name)
        stream = model.stream(stride, **(_keys_from_info(info, model) | dict(keys)))
        log.info(f"Decoding '{info.name}': {stream.sfreq:g} Hz, stride {stream.stride:g} s. Ctrl-C ends.")
        inlet.flush()  # drop what arrived while the model was compiled
        yield from _decode_chunks(stream, _pull_chunks(inlet, info.name), seconds, info.name)
    finally:
        inlet.close_stream()


def _connect(inlet: Any, name: str) -> Any:
    """Open an inlet, and return its stream's full `StreamInfo`."""
    try:
        inlet.open_stream(timeout=_SILENT_SECONDS)
        return inlet.get_sinfo(timeout=_SILENT_SECONDS)
    except TimeoutError as error:
        raise DataError(f"The LSL stream '{name}' was found, but did not answer.") from error


def _decode_chunks(
    stream: Stream, chunks: Iterator[_Chunk], seconds: float | None, name: str
) -> Iterator[tuple[Decision, float]]:
    max_samples = round(seconds * stream.sfreq) if seconds else None
    n_total = 0
    n_since_reset = 0
    for samples, timestamps, follows_gap in chunks:
        if follows_gap:
            log.warning(f"'{name}' has lost over {_MAX_GAP_SECONDS:g} s of samples, so decoding restarts.")
            stream.reset()
            n_since_reset = 0
        if max_samples is not None:
            samples = samples[: max_samples - n_total]
        for decision in stream.push(samples.T):
            # `decision.time` counts from the last reset. The caller gets the time since the first sample.
            end_in_chunk = round(decision.time * stream.sfreq) - n_since_reset
            end_time = (n_total + end_in_chunk) / stream.sfreq
            yield decision._replace(time=end_time), float(timestamps[end_in_chunk - 1])
        n_total += len(samples)
        n_since_reset += len(samples)
        if max_samples is not None and n_total >= max_samples:
            return


def _find_stream(lsl: Any, name: str) -> Any:
    """Return the `StreamInfo` of the one stream with this name or source id, or else of type EEG."""
    streams = lsl.resolve_streams(timeout=_SEARCH_SECONDS)
    if name:
        wanted = f"named '{name}'"
        matches = [info for info in streams if name in (info.name, info.source_id)]
    else:
        wanted = "of type EEG"
        matches = [info for info in streams if info.stype.casefold() == "eeg"]

    if len(matches) != 1:
        known = listed(
            f"{info.name} ({info.stype}, source {info.source_id or 'unnamed'})" for info in streams
        )
        fix = f"Give lsl:NAME or lsl:SOURCE, from: {known}." if streams else "Start the stream first."
        raise DataError(f"There are {len(matches) or 'no'} LSL streams {wanted}. {fix}")
    (match,) = matches
    if not match.sfreq or match.dtype == "string":
        raise DataError(f"The LSL stream '{match.name}' holds markers, and no signal at a regular rate.")
    return match


def _keys_from_info(info: Any, model: TrainedModel) -> dict[str, Any]:
    """Return the `data.*` keys that a stream's `StreamInfo` gives."""
    keys = {"sfreq": info.sfreq}
    names = info.get_channel_names() or ()
    if len(names) == info.n_channels and all(names) and len(set(names)) == len(names):
        keys["ch_names"] = names
    elif info.n_channels == len(model.ch_names):
        log.warning(
            "The stream does not name its channels. They are matched by position, unless data.ch_names "
            "names them."
        )
    else:
        keys["ch_names"] = default_ch_names(info.n_channels)
    # Only millivolts need declaring. Volts and microvolts are told apart by amplitude, which is more
    # reliable than a stream's metadata.
    if _is_in_millivolts(info):
        keys["unit"] = "mV"
    return keys


def _is_in_millivolts(info: Any) -> bool:
    """A stream gives its units by name, or as a power of ten."""
    units = info.get_channel_units() or ()
    if not units:
        return False
    return all(volts_per_unit(unit or "") == 1e-3 for unit in units) or all(unit == "-3" for unit in units)


def _pull_chunks(inlet: Any, name: str) -> Iterator[_Chunk]:
    """Yield the samples as they arrive, split at each gap, until the stream falls silent."""
    last_arrival = time.monotonic()
    last_timestamp = np.inf  # so that the first sample follows no gap
    while True:
        samples, timestamps = inlet.pull_chunk(timeout=0.0)
        if len(timestamps):
            follows_gap = np.diff(timestamps, prepend=last_timestamp) > _MAX_GAP_SECONDS
            for index in np.split(np.arange(len(timestamps)), np.flatnonzero(follows_gap)):
                if len(index):
                    yield _Chunk(samples[index], timestamps[index], bool(follows_gap[index[0]]))
            last_arrival = time.monotonic()
            last_timestamp = float(timestamps[-1])
        elif time.monotonic() - last_arrival > _SILENT_SECONDS:
            raise DataError(f"The LSL stream '{name}' has sent nothing for {_SILENT_SECONDS:g} s.")
        else:
            time.sleep(_POLL_SECONDS)
