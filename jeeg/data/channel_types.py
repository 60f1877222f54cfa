"""What a channel or a column is, for every format: from its name, then its unit, then its values."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from jeeg.data import device_layouts, electrodes

Kind = Literal["eeg", "eog", "other"]
Role = Literal["eeg", "eog", "other", "marker", "time", "trial", "subject", "session"]

# Each pattern starts a word. `\w*` lets it run on, as in TIMESTAMPMS, which letter case cannot split.
# Short words take no number, since LOC3 and RAT2 are contacts of depth electrodes.
_EYE = r"\w*eog\w*|[lr]oc(?!\d)|eyes?|[lr] ?eye|e[12] [am][12]"
_BODY = (
    r"\w*(ecg|ekg|emg|gsr|spo2|sao2|ppg)\w*|eda|(resp|plet|pulse|heart|breath|therm|snor|oxi|oxy)\w*|"
    r"temp(erature)?|(air ?)?flow|chin|(sub)?mental|legs?|tib\w*|(thor|abd)\w*|chest|effort|nasal|cannula|"
    r"pressure|[cb]i?pap|\w*co2|bpm|bvp|position|photic|erg|audio|acc|acc[exyz]\w*|gyr\w*|mag[xyz]?|"
    r"magnet\w*|(photo|light)\w*|([lr]at|scr|sat|hr|ibi|mic)(?!\d)"
)
_WORDS: tuple[tuple[Role, str], ...] = (
    ("other", r"(event|marker|trigger|stim) ?(index|date|duration|time|count)\w*"),
    ("marker", r"(marker|trig|event|label|annotation)\w*|stim\w*|sti|class|target|condition|code"),
    ("time", r"\w*time ?stamp\w*|times?|date ?time|seconds|^t$"),
    ("trial", r"trial|epoch"),
    ("subject", r"subject|participant"),
    ("session", r"session"),
    (
        "other",
        r"(index|sample|count|pack|batter|interpol|imped|valid|quality|digital|analog|sync)\w*|id|unnamed|"
        r"date|aux|other|not used|status|(raw ?)?cq|eq|hsi|head ?band ?on|elements|run|block|"
        r"delta|theta|alpha|beta|gamma|pow|[xyz]$",
    ),
)
_PREFIXES = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "nv": 1e-9}
_NO_UNIT = re.compile(r"\W*|n/?a|none|unknown|a\.?u\.?|arb\w*|ad[cu]|counts?|bits?|raw|lsb|units?|\d+")
_BRACKETED = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")
_NUMBERED = re.compile(r"(eeg|ch|chan|channel|electrode|[a-z]{1,2})?\W*\d+|.*eeg.*|(ch\w*)? ?\d+\W.*", re.I)
_MOST_CODES, _GLANCE = 32, 4096


class Verdict(NamedTuple):
    """A channel's role. `by_values` if nothing else told; `doubt` says why an EEG channel may be none."""

    role: Role
    by_values: bool = False
    doubt: str = ""


def volts_in(unit: str) -> float | None:
    """Return the volts in one `uV`, `µv`, `millivolts` and so on, or None for any other unit."""
    text = unit.strip().casefold()
    text = re.sub(r"^(micro|[^\x00-\x7f]+|\?)", "u", text)  # µ, in whichever encoding
    text = re.sub(r"^milli", "m", re.sub(r"^nano", "n", text))
    return _PREFIXES.get(re.sub(r"\s*volts?$", "v", text))


def name_and_unit(heading: str) -> tuple[str, str]:
    """Split `Fz (uV)`. What is not a voltage stays in the name, since it may be anything."""
    match = _BRACKETED.fullmatch(heading)
    return (match[1], match[2]) if match and volts_in(match[2]) else (heading, "")


def is_lead(name: str) -> bool:
    """Tell whether a name is that of an electrode, or of a pair such as `Fpz-Cz` or `C3:M2`."""
    bare = name_and_unit(name)[0]
    first, *others = re.split(r"\s*[-:/_]\s*", re.sub(r"^EEG[\s:._-]*", "", bare, flags=re.I))
    pair = len(others) == 1 and (
        electrodes.is_electrode(others[0]) or re.fullmatch(r"(?i)[AM][12]", others[0])
    )
    return electrodes.is_electrode(bare) or (bool(pair) and electrodes.is_electrode(first))


def _says(name: str, pattern: str) -> bool:
    for text in (name, re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)):
        words = re.sub(r"[\W_]+", " ", text).strip().lower()
        if re.search(rf"(?:^|\s)(?:{pattern})(?![a-z])", words):
            return True
    return False


def kind_of(name: str) -> Kind:
    """Tell eye, body and trigger channels by name alone, since EDF and GDF call every signal EEG."""
    if is_lead(name):
        return "eeg"
    return (
        "eog" if _says(name, _EYE) else "other" if _says(name, rf"{_BODY}|(trig|stim|marker)\w*") else "eeg"
    )


def role_by_name(name: str) -> Role | None:
    """Return the role that a name such as `Marker0`, `Chin EMG` or `timestamp_ms` gives away."""
    if is_lead(name):
        return "eeg"
    named: tuple[tuple[Role, str], ...] = (("eog", _EYE), ("other", _BODY), *_WORDS)
    return next((role for role, pattern in named if _says(name, pattern)), None)


def shape_of(values: np.ndarray, fullest: float = 1.0, *, voltage: bool = False) -> str:
    """Describe values as `wave`, as EEG is, or as `empty`, `sparse`, `flat`, `ramp`, `levels` or `label`.

    Args:
        values: One channel, as (sample,) or (trial, sample); NaN where there is nothing.
        fullest: The share of values that the fullest channel of the file has.
        voltage: Whether the file calls this a voltage, which may well drift one way.
    """
    glance = np.diff(values[: 1 + _GLANCE // values.shape[-1] if values.ndim > 1 else _GLANCE].astype(float))
    if glance.size and min(np.mean(glance > 0), np.mean(glance < 0)) > 0.3:
        return "wave"
    present = values[np.isfinite(values)].astype(float)
    if not len(present):
        return "empty"
    if len(present) < fullest * values.size / 2:
        return "sparse"
    moves = np.diff(present)
    moves = moves[moves != 0]
    if not len(moves):
        return "flat"
    if values.ndim > 1 and values.shape[1] > 1 and (values == values[:, :1]).all():
        return "label"
    whole = bool((present == np.round(present)).all())
    if len(moves) >= 16:
        step, rising = np.median(moves), np.mean(moves > 0)
        steady = np.mean(np.abs(moves - step) <= 0.1 * abs(step)) > 0.9
        if steady or (rising > 0.98 and whole) or (rising == 1 and not voltage):
            return "ramp"
    if (busy := len(moves) / len(present)) > 0.25:
        return "wave"
    levels, at, counts = np.unique(present, return_inverse=True, return_counts=True)
    if len(levels) > _MOST_CODES:
        return "levels" if whole and levels[0] == 0 and counts[0] > 0.8 * len(present) else "wave"
    if len(moves) < 4 and (voltage or not whole):  # a dead electrode that jumped once
        return "flat"
    # Coarsely quantised EEG has few levels too, but it keeps wandering from one to the next.
    hops = np.abs(np.diff(at))
    wanders = len(levels) > 2 and np.mean(hops[hops > 0] == 1) > 0.8 and counts.max() < 0.8 * len(present)
    return "wave" if wanders and busy > 0.01 else "levels"


def judge(
    names: Sequence[str], values: Sequence[np.ndarray], units: Sequence[str] = (), *, table: bool = False
) -> list[Verdict]:
    """Return each channel's role. One that is named as an electrode is EEG, whatever its values are.

    In a `table`, a constant column beside named electrodes is a setting, not a dead channel.
    """
    units = units or [name_and_unit(name)[1] for name in names]
    layout, named = device_layouts.of(names), [role_by_name(name) for name in names]
    leads = named.count("eeg")
    # In a sleep montage E1 and E2 are at the eyes; in EGI's nets they are the first of many.
    if leads and "E3" not in map(str.upper, names):
        named = [
            "eog" if name.upper() in ("E1", "E2") else role for name, role in zip(names, named, strict=True)
        ]
    fullest = max(np.isfinite(channel[..., :: 1 + channel.shape[-1] // 999]).mean() for channel in values)
    verdicts = []
    for name, role, channel, unit in zip(names, named, values, units, strict=True):
        voltage = volts_in(unit) is not None
        shape = shape_of(channel, fullest, voltage=voltage) if role in ("eeg", None) or name in "yY" else ""
        if layout and device_layouts.plain(name) in layout.markers:
            verdict = Verdict("marker")
        elif role == "eeg":
            odd = shape in ("ramp", "levels", "label")
            verdict = Verdict("eeg", doubt="its values do not look like EEG" if odd else "")
        elif layout and (
            device_layouts.plain(name) in layout.unused or (layout.only_electrodes and leads and not role)
        ):
            verdict = Verdict("other")
        elif name.casefold() == "status" and np.nan_to_num(channel).min() >= device_layouts.BIOSEMI_IDLE:
            verdict = Verdict("marker")
        elif name in ("y", "Y") and shape in ("levels", "sparse"):
            verdict = Verdict("marker", by_values=True)
        elif role == "marker" and np.mean(np.abs(np.diff(channel.astype(float))) > 0) > 0.5:
            verdict = Verdict("other")  # no codes, but a signal such as the stimulus itself
        elif role is not None:
            verdict = Verdict(role)
        elif not voltage and not _NO_UNIT.fullmatch(unit.strip().casefold()):
            verdict = Verdict("other", by_values=True)
        else:
            verdict = _by_shape(name, shape, channel, leads > 0, table and not voltage)
        verdicts.append(verdict)
    if not any(verdict.role == "eeg" for verdict in verdicts):  # then odd values are what this file's EEG is
        for i, (name, verdict) in enumerate(zip(names, verdicts, strict=True)):
            weak = verdict.by_values or (not table and verdict.role == "other" and kind_of(name) == "eeg")
            if weak and np.isfinite(values[i]).any():
                verdicts[i] = Verdict("eeg", doubt="no channel is more like EEG")
    return verdicts


def _by_shape(name: str, shape: str, values: np.ndarray, among_leads: bool, table: bool) -> Verdict:
    numbered = _NUMBERED.fullmatch(name) is not None
    if shape in ("levels", "sparse"):
        present = values[np.isfinite(values)]
        codes = shape == "levels" or (
            (present == np.round(present)).all() and len(np.unique(present)) <= _MOST_CODES
        )
        return Verdict("marker" if codes else "other", by_values=True)
    setting = shape == "flat" and table and among_leads and not (numbered or "exg" in name.lower())
    if shape in ("ramp", "label") or setting or (shape == "empty" and table):
        return Verdict("other", by_values=True)
    return Verdict("eeg", doubt="not named as an electrode" if among_leads and not numbered else "")
