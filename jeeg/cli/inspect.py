"""`jeeg inspect`: what is read from a source, before and after it is cut into trials."""

import argparse
import shlex
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from jeeg import schema
from jeeg.data.settings import DataSettings
from jeeg.errors import ConfigError, DataError

if TYPE_CHECKING:
    from jeeg.data.inspection import Survey
    from jeeg.trials import Trials

_MOST_FILES = 12
_CHOOSING = ("events", "window", "windows", "subjects", "channels", "target", "label_from")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input", nargs="+", metavar="INPUT", help="a file, a folder, a glob or a dataset's name"
    )
    parser.add_argument(
        "--all", action="store_true", help=f"list every recording, not the first {_MOST_FILES}"
    )
    parser.add_argument(
        "--out", type=Path, metavar="FILE.html", help="also write a page of signals and spectra"
    )


def execute(args: argparse.Namespace) -> int:
    from jeeg.data import loading, sources
    from jeeg.data.inspection import Survey
    from jeeg.data.recording import Reading

    if others := [key for key in args.overrides if not key.startswith("data.")]:
        raise ConfigError(f"'jeeg inspect' takes only --config.data.* keys, not --config.{others[0]}.")
    if args.out and args.out.is_dir():
        raise ConfigError(f"--out must name a file, such as {args.out / 'page.html'}.")
    keys = {key.removeprefix("data."): value for key, value in args.overrides.items()}
    keys.pop("source", None)
    reading = Reading(schema.build(DataSettings, keys, "data."), lenient=True)
    surveys, suggested = [], dict[str, str]()
    for source in sources.resolve(args.input):
        surveys.append(survey := Survey(source.name))
        for recording in source.recordings(reading):
            survey.add(recording, reading)
        _show_survey(survey, None if args.all else _MOST_FILES)
        suggested = survey.wanting(reading) | suggested
    rates = {rate for survey in surveys for rate in survey.rates}
    if len(rates - {None}) > 1 and not reading.settings.resample:
        suggested["resample"] = f"{min(filter(None, rates)):g}"

    trials, obstacle = None, ""
    prepared = Reading(schema.build(DataSettings, keys | suggested, "data."))
    try:
        trials, reading = loading.prepare(sources.resolve(args.input), prepared), prepared
    except DataError as error:
        settings = reading.settings
        if any(getattr(settings, key) for key in _CHOOSING):
            raise
        obstacle = str(error)
    if trials is not None and len(trials.classes) < 2 and not trials.has_target:
        obstacle = "There is only one class. data.events or data.marker may choose others."
    guesses = {
        f"data.{key} is not set; {value} is only a suggestion.": f"data.{key}"
        for key, value in suggested.items()
    }
    guesses |= reading.guesses
    notes = [text for _, text in reading.notes if text not in guesses]
    command = _command(args.input, keys | suggested | ({"sfreq": "HZ"} if None in rates else {}), trials)
    command = "" if obstacle and None not in rates else command
    if trials is not None:
        _show_trials(trials)
    width = max(map(len, guesses.values()), default=0)
    _show({"Guesses": [f"{key:{width}}  {text}" for text, key in guesses.items()], "Notes": notes})
    if args.out:
        from jeeg.report import data_page, page

        stretch = next((survey.stretch for survey in surveys if survey.stretch), None)
        name, notes = "+".join(survey.name for survey in surveys), notes + ([obstacle] if obstacle else [])
        page.write_alone(data_page.data_page(name, stretch, trials, guesses, notes, command), args.out)
        _show({"Page": [str(args.out)]})
    _show({"Not ready": [obstacle] if obstacle else []})
    if command:
        print(f"\n{'With the rate in place of HZ, this' if obstacle else 'This'} trains on these data:")
        print(_printable(command))
    return 0


def _command(inputs: list[str], keys: Mapping[str, str], trials: "Trials | None") -> str:
    """Name a quick baseline that suits the trials' shape."""
    config = "csp_lda"
    if trials is not None and (trials.are_windows or trials.has_target):
        config = "spectra_linear"
    elif trials is not None and trials.X.shape[1] < 2:
        config = "rocket"
    elif trials is not None and trials.X.shape[2] < 1.5 * trials.sfreq:
        config = "xdawn_ts_lda"
    flags = [f"--config.data.{key}={value}" for key, value in {"source": ",".join(inputs), **keys}.items()]
    return shlex.join(["jeeg", "train", f"--config={config}", *flags])


def _show_trials(trials: "Trials") -> None:
    count, channels, samples = trials.X.shape
    noun = "windows" if trials.are_windows else "trials"
    shape = f"{count} {noun} x {channels} channels x {samples} samples at {trials.sfreq:g} Hz"
    shape += f", from {trials.tmin:g} s"
    _show(
        {
            "Trials": [shape + (" (simulated)" if trials.simulated else "")],
            "Classes": [] if trials.has_target else [_counts(Counter(trials.labels.tolist()))],
            "Target": [f"{trials.classes[0]}, {trials.target.min():g} to {trials.target.max():g}"]
            * trials.has_target,
            "Test on": [f"session {', '.join(trials.test_sessions)} (official)"]
            if trials.test_sessions
            else [],
        }
    )


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)  # a file's text, not ours


def _show(rows: Mapping[str, Iterable[str]]) -> None:
    for title, lines in rows.items():
        for i, line in enumerate(lines):
            print(f"  {title if i == 0 else '':11}{_printable(line)}")


def _counts(counts: Mapping[str, int], most: int = 40) -> str:
    from jeeg.trials import natural_order

    names = natural_order(counts)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(f"{name} ({counts[name]})" for name in names[:most]) + more


def _show_survey(survey: "Survey", most: int | None) -> None:
    from jeeg.trials import listed

    def first(lines: list[str]) -> list[str]:
        hidden = len(lines) - len(lines[:most])
        return lines[:most] + ([f"and {hidden} more (--all lists them)"] if hidden else [])

    rows = {title: first(list(values)) for title, values in survey.seen.items()}
    rows |= {title: [listed(survey.seen.get(title, ()))] for title in ("Subjects", "Sessions")}
    print(_printable(survey.name))
    _show({"Recordings": first(survey.files), **rows, "Events": [_counts(survey.events) or "none"]})
