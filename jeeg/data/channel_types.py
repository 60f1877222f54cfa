"""Infer what a channel or a table column holds: from its name, then its unit, then its values.

Many formats (EDF, CSV, arrays) do not tell EEG from markers, clocks and other sensors, and a marker that is
mistaken for EEG leaks the label into the signals.
"""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from jeeg.data import device_layouts, electrodes

# What preprocessing needs to know of a channel.
ChannelType = Literal["eeg", "eog", "other"]
# What a reader needs to know: a channel type, or a column that describes the samples.
Role = Literal["eeg", "eog", "other", "marker", "time", "trial", "subject", "session"]
# What a channel's values look like. `value_pattern` explains each.
ValuePattern = Literal["signal", "empty", "sparse", "flat", "ramp", "codes", "trial_label"]

MAX_EVENT_CODES = 32  # a channel with more distinct values is seldom a marker

# Each pattern must match a whole word of a name. `\w*` allows a longer word, as in TIMESTAMPMS, which letter
# case cannot split. Short words take no number, since LOC3 and RAT2 are contacts of depth electrodes.
_EOG_WORDS = r"\w*eog\w*|[lr]oc(?!\d)|eyes?|[lr] ?eye|e[12] [am][12]"
_SENSOR_WORDS = (
    r"\w*(ecg|ekg|emg|gsr|spo2|sao2|ppg)\w*|eda|(resp|plet|pulse|heart|breath|therm|snor|oxi|oxy)\w*|"
    r"temp(erature)?|(air ?)?flow|chin|(sub)?mental|legs?|tib\w*|(thor|abd)\w*|chest|effort|nasal|cannula|"
    r"pressure|[cb]i?pap|\w*co2|bpm|bvp|position|photic|erg|audio|acc|acc[exyz]\w*|gyr\w*|mag[xyz]?|"
    r"magnet\w*|(photo|light)\w*|([lr]at|scr|sat|h ?r|ibi|mic)(?!\d)|(new ?)?air|ox ?stat\w*|sound|"
    r"microphone|vns|bursts|suppr"  # a vagus nerve stimulator, and measures of burst suppression
)
# A file with two of these is a polysomnogram, whose many sensors have no standard names.
_BREATHING_WORDS = (
    r"\w*(spo2|sao2)\w*|(resp|snor|thor|abd)\w*|(air ?)?flow|(new ?)?air|chest|effort|nasal|cannula"
)
_MIN_BREATHING_CHANNELS = 2
_TRIGGER_WORDS = r"(trig|stim|marker)\w*"
# The first match counts.
_WORDS_OF_ROLES: tuple[tuple[Role, str], ...] = (
    ("eog", _EOG_WORDS),
    ("other", _SENSOR_WORDS),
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
# Names such as `ch3`, `E12` or `EEG left`, which are usual for EEG though they name no 10-5 electrode.
_GENERIC_EEG_NAME = re.compile(
    r"(eeg|ch|chan|channel|electrode|[a-z]{1,2})?\W*\d+|.*eeg.*|(ch\w*)? ?\d+\W.*", re.IGNORECASE
)
# The start of a derivation such as `C3A2` or `Fp1-Ref2`, or a numbered channel.
_ELECTRODE_LIKE = re.compile(r"(?!dc)([a-z]{1,3}(\d|z)|(ch\w*|electrode)?\W*\d)|.*eeg", re.IGNORECASE)
# A clinical montage's spacer, `-` or `.`, which MNE numbers if there are several.
_SPACER_NAME = re.compile(r"[-.](-\d+)?")
_Y_NAMES = ("y", "Y")  # either labels, or an axis of a motion sensor

_VOLTS_PER_UNIT = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "nv": 1e-9}
_UNSPECIFIED_UNIT = re.compile(
    r"\W*|n/?a|none|unknown|a\.?u\.?|arb\w*|ad[cu]|counts?|bits?|raw|lsb|units?|\d+"
)
_NAME_WITH_BRACKETS = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")

# Heuristic thresholds of `value_pattern`.
_PREVIEW_SAMPLES = 4096  # enough to recognise ordinary EEG without a pass over the whole channel
_MIN_RISING_AND_FALLING = 0.3  # in a signal, this share of the steps goes up, and this share goes down
_MIN_RAMP_STEPS = 16
_MAX_CODE_CHANGE_RATE = 0.25  # changes per sample
_MIN_QUANTISED_CHANGE_RATE = 0.01
_MIN_CODE_CHANGES = 4  # with fewer, a voltage is a dead electrode that jumped
_RESTING_SHARE = 0.8  # a marker spends about this share of the time, or more, at one value
_COVERAGE_SAMPLES = 999  # how many samples estimate the share of a channel that is not NaN


class RoleGuess(NamedTuple):
    """The role that was inferred for a channel.

    Attributes:
        from_values: Whether the name gave no hint, so that the role rests on the values or the unit.
        doubt: Why a channel that is kept as EEG may not be EEG; empty if there is no such reason.
    """

    role: Role
    from_values: bool = False
    doubt: str = ""


def volts_per_unit(unit: str) -> float | None:
    """Return the volts in one `uV`, `µv`, `millivolts` and so on, or None if the unit is not a voltage."""
    text = unit.strip().casefold()
    text = re.sub(r"^(micro|[^\x00-\x7f]+|\?)", "u", text)  # µ, in any encoding
    text = re.sub(r"^nano", "n", text)
    text = re.sub(r"^milli", "m", text)
    text = re.sub(r"\s*volts?$", "v", text)
    return _VOLTS_PER_UNIT.get(text)


def split_unit(heading: str) -> tuple[str, str]:
    """Split `Fz (uV)` into its name and unit. Brackets that hold no voltage stay in the name."""
    match = _NAME_WITH_BRACKETS.fullmatch(heading)
    if match and volts_per_unit(match[2]):
        return match[1], match[2]
    return heading, ""


def is_electrode_or_pair(name: str) -> bool:
    """Return whether a name is that of a 10-5 electrode, or of a pair such as `Fpz-Cz` or `C3:M2`."""
    name, _ = split_unit(name)
    if electrodes.is_electrode(name):
        return True
    parts = re.split(r"\s*[-:/_]\s*", re.sub(r"^EEG[\s:._-]*", "", name, flags=re.IGNORECASE))
    if len(parts) != 2:
        return False
    active, reference = parts
    is_ear_or_mastoid = re.fullmatch(r"[AM][12]", reference, re.IGNORECASE) is not None
    return electrodes.is_electrode(active) and (is_ear_or_mastoid or electrodes.is_electrode(reference))


def _has_word(name: str, pattern: str) -> bool:
    camel_case_split = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    for text in (name, camel_case_split):
        words = re.sub(r"[\W_]+", " ", text).strip().lower()
        if re.search(rf"(?:^|\s)(?:{pattern})(?![a-z])", words):
            return True
    return False


def type_from_name(name: str) -> ChannelType:
    """Return a channel's type from its name alone, since EDF and GDF call every signal EEG."""
    if is_electrode_or_pair(name):
        return "eeg"
    if _has_word(name, _EOG_WORDS):
        return "eog"
    if _has_word(name, f"{_SENSOR_WORDS}|{_TRIGGER_WORDS}") or _SPACER_NAME.fullmatch(name):
        return "other"
    return "eeg"


def role_from_name(name: str) -> Role | None:
    """Return the role that a name such as `Marker0`, `Chin EMG` or `timestamp_ms` implies, if any."""
    if is_electrode_or_pair(name):
        return "eeg"
    return next((role for role, words in _WORDS_OF_ROLES if _has_word(name, words)), None)


def value_pattern(values: np.ndarray, max_coverage: float = 1.0, *, is_voltage: bool = False) -> ValuePattern:
    """Classify one channel by its values.

    Args:
        values: (sample,) or (trial, sample), with NaN for a missing value.
        max_coverage: The share of values that are not NaN in the file's most complete channel.
        is_voltage: Whether the file gives a voltage as the unit. A voltage may well drift in one direction.

    Returns:
        `signal` if it varies as EEG does; `empty` if all is NaN; `sparse` if most is; `flat` if it is
        constant; `trial_label` if it is constant within each trial; `ramp` for a counter or a clock; and
        `codes` if it steps between few values, as a marker does.
    """
    if _starts_like_a_signal(values):
        return "signal"
    finite = values[np.isfinite(values)].astype(float)
    if not len(finite):
        return "empty"
    if len(finite) < max_coverage * values.size / 2:
        return "sparse"
    steps = np.diff(finite)
    changes = steps[steps != 0]
    if not len(changes):
        return "flat"
    if values.ndim > 1 and values.shape[1] > 1 and (values == values[:, :1]).all():
        return "trial_label"
    is_integer = _all_integers(finite)
    if _is_ramp(changes, is_integer=is_integer, is_voltage=is_voltage):
        return "ramp"
    change_rate = len(changes) / len(finite)
    if change_rate > _MAX_CODE_CHANGE_RATE:
        return "signal"

    levels, level_index, counts = np.unique(finite, return_inverse=True, return_counts=True)
    resting_samples = _RESTING_SHARE * len(finite)
    if len(levels) > MAX_EVENT_CODES:
        rests_at_zero = levels[0] == 0 and counts[0] > resting_samples
        return "codes" if is_integer and rests_at_zero else "signal"
    if len(changes) < _MIN_CODE_CHANGES and (is_voltage or not is_integer):
        return "flat"
    # Coarsely quantised EEG has few levels too, but it keeps moving from one level to the next.
    jumps = np.abs(np.diff(level_index))
    moves_by_one_level = len(levels) > 2 and np.mean(jumps[jumps > 0] == 1) > 0.8
    if moves_by_one_level and counts.max() < resting_samples and change_rate > _MIN_QUANTISED_CHANGE_RATE:
        return "signal"
    return "codes"


def _all_integers(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all())


def _starts_like_a_signal(values: np.ndarray) -> bool:
    if values.ndim > 1:
        n_trials = 1 + _PREVIEW_SAMPLES // values.shape[-1]
        preview = values[:n_trials]
    else:
        preview = values[:_PREVIEW_SAMPLES]
    steps = np.diff(preview.astype(float))
    if not steps.size:
        return False
    return bool(min(np.mean(steps > 0), np.mean(steps < 0)) > _MIN_RISING_AND_FALLING)


def _is_ramp(changes: np.ndarray, *, is_integer: bool, is_voltage: bool) -> bool:
    if len(changes) < _MIN_RAMP_STEPS:
        return False
    usual_step = np.median(changes)
    share_rising = np.mean(changes > 0)
    has_constant_step = np.mean(np.abs(changes - usual_step) <= 0.1 * abs(usual_step)) > 0.9
    is_counter = is_integer and share_rising > 0.98  # it may wrap around
    is_clock = share_rising == 1 and not is_voltage
    return bool(has_constant_step or is_counter or is_clock)


def infer_roles(
    names: Sequence[str], values: Sequence[np.ndarray], units: Sequence[str] = (), *, is_table: bool = False
) -> list[RoleGuess]:
    """Infer the role of each channel of a recording, or of each column of a table.

    A channel that is named as an electrode is EEG, whatever its values are.

    Args:
        names: The channel names.
        values: For each channel, (sample,) or (trial, sample) values.
        units: Each channel's unit. By default, what its name has in brackets.
        is_table: Whether these are the columns of a text table. There, a constant column beside named
            electrodes is a device setting, not a dead channel.

    Returns:
        A guess for each channel.
    """
    units = units or [split_unit(name)[1] for name in names]
    named_roles = _roles_from_names(names)
    file = _FileContext(
        layout=device_layouts.find_layout(names),
        has_electrodes="eeg" in named_roles,
        max_coverage=max(map(_coverage, values)),
        is_table=is_table,
        is_polysomnogram=_is_polysomnogram(names, named_roles),
    )
    guesses = [
        _infer_role(name, named_role, channel, unit, file)
        for name, named_role, channel, unit in zip(names, named_roles, values, units, strict=True)
    ]
    if any(guess.role == "eeg" for guess in guesses):
        return guesses

    # Nothing looks like EEG, so this file's EEG must be among the channels ruled out on weak evidence.
    for i, (name, guess) in enumerate(zip(names, guesses, strict=True)):
        ruled_out_by_vague_name = not is_table and guess.role == "other" and type_from_name(name) == "eeg"
        if (guess.from_values or ruled_out_by_vague_name) and np.isfinite(values[i]).any():
            guesses[i] = RoleGuess("eeg", doubt="no other channel looks like EEG")
    return guesses


class _FileContext(NamedTuple):
    """What the role of one channel depends on in the rest of its file."""

    layout: device_layouts.Layout | None
    has_electrodes: bool
    max_coverage: float
    is_table: bool
    is_polysomnogram: bool


def _is_polysomnogram(names: Sequence[str], named_roles: list[Role | None]) -> bool:
    """Tell whether a file has sensors of breathing, beside channels that are named as EEG."""
    n_breathing = sum(_has_word(name, _BREATHING_WORDS) for name in names)
    names_its_eeg = "eeg" in named_roles or any("eeg" in name.lower() for name in names)
    return n_breathing >= _MIN_BREATHING_CHANNELS and names_its_eeg


def _roles_from_names(names: Sequence[str]) -> list[Role | None]:
    roles = [role_from_name(name) for name in names]
    # In a sleep montage E1 and E2 are at the eyes; in EGI's nets they are the first of many.
    if "eeg" in roles and "E3" not in map(str.upper, names):
        for i, name in enumerate(names):
            if name.upper() in ("E1", "E2"):
                roles[i] = "eog"
    return roles


def _coverage(channel: np.ndarray) -> float:
    stride = 1 + channel.shape[-1] // _COVERAGE_SAMPLES
    return np.isfinite(channel[..., ::stride]).mean()


def _infer_role(
    name: str, named_role: Role | None, values: np.ndarray, unit: str, file: _FileContext
) -> RoleGuess:
    is_voltage = volts_per_unit(unit) is not None
    pattern = None
    if named_role in ("eeg", None) or name in _Y_NAMES:  # for other names the values are not needed
        pattern = value_pattern(values, file.max_coverage, is_voltage=is_voltage)

    layout = file.layout
    if layout and layout.is_marker(name):
        return RoleGuess("marker")
    if named_role == "eeg":
        if pattern in ("ramp", "codes", "trial_label"):
            return RoleGuess("eeg", doubt="its values do not look like EEG")
        return RoleGuess("eeg")
    if layout and layout.has_misleading_name(name):
        return RoleGuess("other")
    if layout and layout.names_all_electrodes and file.has_electrodes and named_role is None:
        return RoleGuess("other")
    # BioSemi's trigger channel. On other devices "status" holds no events.
    if name.casefold() == "status" and np.nan_to_num(values).min() >= device_layouts.BIOSEMI_IDLE_BITS:
        return RoleGuess("marker")
    if name in _Y_NAMES and pattern in ("codes", "sparse"):
        return RoleGuess("marker", from_values=True)
    if named_role == "marker" and _changes_at_most_samples(values):
        return RoleGuess("other")  # not codes but a signal, such as the stimulus itself
    if named_role is not None:
        return RoleGuess(named_role)
    if not is_voltage and not _UNSPECIFIED_UNIT.fullmatch(unit.strip().casefold()):
        return RoleGuess("other", from_values=True)
    if file.is_polysomnogram and not _ELECTRODE_LIKE.match(name):
        return RoleGuess("other")
    return _role_from_values(name, values, pattern, file, is_voltage=is_voltage)


def _changes_at_most_samples(values: np.ndarray) -> bool:
    return bool(np.mean(np.abs(np.diff(values.astype(float))) > 0) > 0.5)


def _role_from_values(
    name: str, values: np.ndarray, pattern: ValuePattern | None, file: _FileContext, *, is_voltage: bool
) -> RoleGuess:
    if pattern == "codes":
        return RoleGuess("marker", from_values=True)
    if pattern == "sparse":
        finite = values[np.isfinite(values)]
        holds_codes = _all_integers(finite) and len(np.unique(finite)) <= MAX_EVENT_CODES
        return RoleGuess("marker" if holds_codes else "other", from_values=True)
    if pattern in ("ramp", "trial_label"):
        return RoleGuess("other", from_values=True)

    has_unusual_name = file.has_electrodes and not _GENERIC_EEG_NAME.fullmatch(name)
    if file.is_table and not is_voltage:
        is_device_setting = pattern == "flat" and has_unusual_name and "exg" not in name.lower()
        if is_device_setting or pattern == "empty":
            return RoleGuess("other", from_values=True)
    return RoleGuess("eeg", doubt="not named as an electrode" if has_unusual_name else "")
