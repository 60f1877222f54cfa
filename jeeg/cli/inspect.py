"""jeeg inspect: show what is read from a source, before and after epoching, and how to train on it."""

import argparse
import dataclasses
import shlex
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from jeeg import schema
from jeeg.cli.target_text import counts_text, text_for
from jeeg.data.settings import DataSettings
from jeeg.errors import ConfigError, DataError
from jeeg.targets import Regression
from jeeg.trials import Trials, listed

if TYPE_CHECKING:
    from jeeg.data.inspection import SourceSummary
    from jeeg.data.recording import Reading

_MAX_LINES = 12
_TITLE_WIDTH = 11
_MAX_MARKER_VALUES = 20  # of a field with more, such as a response time, only their number is shown
# Trials shorter than this are taken for evoked responses when a baseline is suggested.
_MAX_ERP_SECONDS = 1.5


@dataclasses.dataclass(frozen=True)
class _Epoching:
    """The outcome of trying to read a source as trials.

    Attributes:
        trials: None if epoching failed.
        reading: Holds the readers' guesses and notes.
        problem: Why the data cannot be trained on yet, or ''.
    """

    trials: Trials | None
    reading: "Reading"
    problem: str


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument(
        "input", nargs="+", metavar="INPUT", help="a file, a folder, a glob or a dataset's name"
    )
    parser.add_argument(
        "--all", action="store_true", help=f"list every recording and marker, not the first {_MAX_LINES}"
    )
    parser.add_argument(
        "--out", type=Path, metavar="FILE.html", help="also write a page of signals and spectra"
    )


def execute(args: argparse.Namespace) -> int:
    """Print what each source holds, the trials, every guess that was made, and a command to train with."""
    from jeeg.data.purpose import Training
    from jeeg.data.recording import Reading

    keys = _data_keys(args.overrides)
    if args.out and args.out.is_dir():
        raise ConfigError(f"--out must name a file, such as {args.out / 'page.html'}.")

    # Read twice: first as raw recordings, to suggest values for missing keys, and then as trials with them.
    lenient_reading = Reading(schema.build(DataSettings, keys, "data."), Training(requires_labels=False))
    summaries, suggested = _summarise_sources(args.input, lenient_reading, None if args.all else _MAX_LINES)
    epoching = _try_epoching(args.input, keys | suggested, lenient_reading)
    trials = epoching.trials

    # Each guess is a sentence, mapped to the key that would override it.
    key_of_guess = {
        f"data.{key} is not set; {value} is only a suggestion.": f"data.{key}"
        for key, value in suggested.items()
    }
    key_of_guess |= epoching.reading.guesses
    notes = [text for _, text in epoching.reading.notes if text not in key_of_guess]

    if any(None in summary.rates for summary in summaries):  # a file does not give its sampling rate
        command = _train_command(args.input, keys | suggested | {"sfreq": "HZ"}, trials)
    elif epoching.problem:
        command = ""
    else:
        command = _train_command(args.input, keys | suggested, trials)

    if trials is not None:
        _print_trials(trials)
    width = max(map(len, key_of_guess.values()), default=0)
    _print_rows({"Guesses": [f"{key:{width}}  {text}" for text, key in key_of_guess.items()], "Notes": notes})
    if args.out:
        _write_page(args.out, summaries, epoching, key_of_guess, notes, command)
        _print_rows({"Page": [str(args.out)]})
    if epoching.problem:
        _print_rows({"Not ready": [epoching.problem]})
    if command:
        opening = "With the rate in place of HZ, this" if epoching.problem else "This"
        print(f"\n{opening} trains on these data:")
        print(_printable(command))
    return 0


def _data_keys(overrides: Mapping[str, str]) -> dict[str, str]:
    """Return the `--config.data.*` flags without their prefix. INPUT takes the place of `data.source`."""
    for key in overrides:
        if not key.startswith("data."):
            raise ConfigError(f"'jeeg inspect' takes only --config.data.* keys, not --config.{key}.")
    return {key.removeprefix("data."): value for key, value in overrides.items() if key != "data.source"}


def _summarise_sources(
    inputs: list[str], reading: "Reading", max_lines: int | None
) -> tuple[list["SourceSummary"], dict[str, str]]:
    """Print what each source holds. Return the summaries, and suggested values for missing `data.*` keys."""
    from jeeg.data import sources
    from jeeg.data.inspection import SourceSummary

    summaries = []
    suggested: dict[str, str] = {}
    for source in sources.resolve(inputs):
        summary = SourceSummary(source.name)
        for recording in source.recordings(reading):
            summary.add(recording, reading)
        _print_summary(summary, max_lines)
        summaries.append(summary)
        suggested = summary.suggest_keys(reading) | suggested  # the first source's suggestions win

    known_rates = {rate for summary in summaries for rate in summary.rates if rate is not None}
    if len(known_rates) > 1 and not reading.settings.resample:
        suggested["resample"] = f"{min(known_rates):g}"
    return summaries, suggested


def _try_epoching(inputs: list[str], keys: Mapping[str, str], lenient_reading: "Reading") -> _Epoching:
    """Read the inputs as training would. A `DataError` is returned as the `problem`.

    It is raised instead if the user has set keys that select trials, since one of those may be wrong.
    """
    from jeeg.data import loading, sources
    from jeeg.data.recording import Reading

    reading = Reading(schema.build(DataSettings, keys, "data."))
    try:
        trials = loading.prepare(sources.resolve(inputs), reading)
    except DataError as error:
        if _has_selection_keys(lenient_reading.settings):
            raise
        return _Epoching(trials=None, reading=lenient_reading, problem=str(error))
    return _Epoching(trials, reading, text_for(trials.target_type).training_problem(trials))


def _has_selection_keys(data: DataSettings) -> bool:
    return any(
        (data.events, data.window, data.windows, data.subjects, data.channels, data.target, data.label_from)
    )


def _train_command(inputs: list[str], keys: Mapping[str, str], trials: Trials | None) -> str:
    all_keys = {"source": ",".join(inputs), **keys}
    flags = [f"--config.data.{key}={value}" for key, value in all_keys.items()]
    return shlex.join(["jeeg", "train", f"--config={_suggest_baseline(trials)}", *flags])


def _suggest_baseline(trials: Trials | None) -> str:
    """Name a quick config that suits the trials."""
    if trials is None:
        return "csp_lda"
    _, n_channels, n_samples = trials.X.shape
    if trials.are_windows or isinstance(trials.target_type, Regression):
        return "spectra_linear"
    if n_channels < 2:  # spatial filters need several
        return "rocket"
    if n_samples < _MAX_ERP_SECONDS * trials.sfreq:
        return "xdawn_ts_lda"
    return "csp_lda"


def _write_page(
    path: Path,
    summaries: list["SourceSummary"],
    epoching: _Epoching,
    key_of_guess: dict[str, str],
    notes: list[str],
    command: str,
) -> None:
    from jeeg.report import data_page, page

    name = "+".join(summary.name for summary in summaries)
    excerpt = next((summary.excerpt for summary in summaries if summary.excerpt), None)
    if epoching.problem:
        notes = [*notes, epoching.problem]
    page.write_data_page(
        data_page.data_page(name, excerpt, epoching.trials, key_of_guess, notes, command), path
    )


def _print_summary(summary: "SourceSummary", max_lines: int | None) -> None:
    rows = {"Recordings": _shorten(summary.files, max_lines)}
    for title, values in summary.details.items():
        rows[title] = _shorten(list(values), max_lines)
    for title in ("Subjects", "Sessions"):  # these go on one line
        rows[title] = [listed(summary.details.get(title, ()))]
    rows["Events"] = [counts_text(summary.events) or "none"]
    if awkward := [name for name in summary.events if schema.escape_name(name) != name]:
        flag = shlex.quote(f"--config.data.events={schema.escape_name(awkward[0])}")
        rows["Events"].append(f"To choose an event such as {awkward[0]}, type {flag}")
    rows["Markers"] = _shorten(_marker_lines(summary), max_lines)
    print(_printable(summary.name))
    _print_rows(rows)


def _marker_lines(summary: "SourceSummary") -> list[str]:
    """Describe each choice of `data.marker`, unless the only one gives the events that are shown already."""
    if list(summary.markers.values()) == [summary.events]:
        return []
    lines = []
    for name, counts in sorted(summary.markers.items(), key=lambda item: len(item[1]) > _MAX_MARKER_VALUES):
        if len(counts) > _MAX_MARKER_VALUES:
            values = f"{len(counts)} different values in {counts.total()} events"
        else:
            values = counts_text(counts)
        lines.append(f"data.marker={shlex.quote(name)}: {values}")
    return lines


def _shorten(lines: list[str], max_lines: int | None) -> list[str]:
    if max_lines is None or len(lines) <= max_lines:
        return lines
    return [*lines[:max_lines], f"and {len(lines) - max_lines} more (--all lists them)"]


def _print_trials(trials: Trials) -> None:
    n_trials, n_channels, n_samples = trials.X.shape
    noun = "windows" if trials.are_windows else "trials"
    size = (
        f"{n_trials} {noun} x {n_channels} channels x {n_samples} samples at {trials.sfreq:g} Hz, "
        f"from {trials.tmin:g} s"
    )
    if trials.simulated:
        size += " (simulated)"
    rows = {"Trials": [size], **text_for(trials.target_type).target_row(trials)}
    if trials.test_sessions:
        rows["Test on"] = [f"session {', '.join(trials.test_sessions)} (official)"]
    _print_rows(rows)


def _print_rows(rows: Mapping[str, Iterable[str]]) -> None:
    """Print each title's lines, with the title beside the first. A title without lines is left out."""
    for title, lines in rows.items():
        for i, line in enumerate(lines):
            label = title if i == 0 else ""
            print(f"  {label:{_TITLE_WIDTH}}{_printable(line)}")


def _printable(text: str) -> str:
    """Escape control characters, so that text from a file cannot send commands to the terminal."""
    return "".join(char if char.isprintable() else repr(char).strip("'") for char in text)
