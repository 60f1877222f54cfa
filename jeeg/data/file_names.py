"""Infer the subject, the session and the class of a file from its path."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jeeg.data.name_conventions import CONVENTIONS, Convention
from jeeg.data.settings import name_pattern

# BCI Competition IV. T is for training and E for evaluation.
_COMPETITION_2A = re.compile(r"A(?P<subject>\d\d)(?P<part>[TE])", re.IGNORECASE)
_COMPETITION_2B = re.compile(r"B(?P<subject>\d\d)(?P<session>\d\d)(?P<part>[TE])", re.IGNORECASE)

# In both lists the first pattern that matches counts, and its group is the ID.
_WORD_START = r"(?<![a-z])"
_EXPLICIT_SUBJECT_PATTERNS = (
    rf"{_WORD_START}sub-([a-z0-9]+)",
    rf"{_WORD_START}(?:subject|subj|sub|participant|patient)[ _-]?(\d+)",
)
_SUBJECT_PATTERNS = (
    *_EXPLICIT_SUBJECT_PATTERNS,
    r"(?:^|[/_ -])[sp](?!300)(\d+)(?![0-9])(?=$|[/_ .-]|[rte]\d*\b|run|ses)",  # S01, P7, S001R04; not P300
    r"(?:^|/)[ab](\d\d)[te]?(?=$|/)",  # A01, B03T
)
_SESSION_PATTERNS = (
    rf"{_WORD_START}ses-([a-z0-9]+)",
    rf"{_WORD_START}(?:session|sess|ses|day)[ _-]?(\d+)",
    rf"{_WORD_START}run[ _-]?(\d+)",
    r"(?<=\d)_?r(\d+)$",  # S001R04
    rf"{_WORD_START}(train|test)(?:ing)?$",
    rf"{_WORD_START}(?:visit|night)[ _-]?(\d+)",
)
_ANY_SESSION = re.compile("|".join(_SESSION_PATTERNS), re.IGNORECASE)
# The folder of a subject or a session, or BIDS's `eeg` folder.
_ID_FOLDER = re.compile("|".join((*_SUBJECT_PATTERNS, *_SESSION_PATTERNS, "i?eeg")), re.IGNORECASE)
_NON_CLASS_FOLDER = re.compile(r"(train|test)(ing)?|val(id(ation)?)?|data|raw", re.IGNORECASE)
# S2 or P01, which may be a subject, a participant or a session.
_SHORT_ID = re.compile(r"(?:^|(?<=[_ -]))([sp])(?!300)(\d+)(?=$|[_ .-])", re.IGNORECASE)

_OPTIONAL_TIME = r"(?:\D{0,4}(\d\d?)[.:h_-]?(\d\d)(?:[.:m_-]?(\d\d))?)?(?!\d)"
_DATE_YEAR_FIRST = re.compile(rf"(?<!\d)((?:19|20)\d\d)[._-]?(0[1-9]|1[0-2])[._-]?([0-3]\d){_OPTIONAL_TIME}")
_DATE_YEAR_LAST = re.compile(rf"(?<!\d)([0-3]?\d)[._-]([0-3]?\d)[._-]((?:19|20)\d\d){_OPTIONAL_TIME}")

_Date = tuple[int, ...]  # year, month, day, hour, minute, second


class FileIds(NamedTuple):
    """The subject and the session that a path gives; None where it gives none.

    Attributes:
        is_test: Whether the session is an official test session.
        rule: A sentence for the user on the rule that was applied, if the path could be read another way.
        session_from_order: Whether the session is only the file's place among its subject's files.
        subject_is_guess: Whether the subject rests on weak evidence, so that two may be one person.
        subject_is_given, session_is_given: Whether the user set it, so that it replaces the file's own.
        convention: The archive's convention that the name follows or resembles.
    """

    subject: str | None = None
    session: str | None = None
    is_test: bool = False
    rule: str = ""
    session_from_order: bool = False
    subject_is_guess: bool = False
    subject_is_given: bool = False
    session_is_given: bool = False
    convention: Convention | None = None


def stem(path: Path) -> str:
    """Return a file's name without its extension, and without MNE's `-epo` or `_raw`."""
    return re.sub(r"([-_](epo|raw))?\.\w+(\.gz)?$", "", path.name)


def same_id(a: str, b: str) -> bool:
    """Return whether two spellings, such as `1`, `01`, `S001` and `sub-01`, name one subject or session."""
    a, b = (re.sub(r"^(sub-|ses-|s(?=\d+$))", "", name.casefold()) for name in (a, b))
    return _without_leading_zeros(a) == _without_leading_zeros(b)


def identify(
    path: Path, pattern: str | None = None, conventions: Sequence[Convention] = CONVENTIONS
) -> FileIds:
    """Infer the subject and the session of one file.

    Args:
        path: The file. Its name is searched first and then its folders, the nearest first, so leave out
            the folders above the dataset.
        pattern: `data.pattern`, which replaces the built-in conventions.
        conventions: The archives' conventions to try.
    """
    if pattern is not None:
        match = name_pattern(pattern).search(path.as_posix())
        fields = match.groupdict() if match else {}
        subject = _without_leading_zeros(fields.get("subject"))
        session = _without_leading_zeros(fields.get("session"))
        return FileIds(subject, session, subject_is_given=bool(subject), session_is_given=bool(session))
    name = stem(path)
    if match := _COMPETITION_2A.fullmatch(name) or _COMPETITION_2B.fullmatch(name):
        is_test = match["part"].upper() == "E"
        session = match.groupdict().get("session", "2" if is_test else "1")
        return FileIds(_without_leading_zeros(match["subject"]), _without_leading_zeros(session), is_test)
    names = [name, *reversed(path.parent.parts)]
    session = _find_id(_SESSION_PATTERNS, names)
    ids = FileIds(_find_id(_SUBJECT_PATTERNS, names), session, is_test=session == "test")
    if _find_id(_EXPLICIT_SUBJECT_PATTERNS, names):
        return ids
    has_other_ids = bool(ids.subject or _find_id(_SESSION_PATTERNS, [name]))
    for convention in conventions:
        if (match := convention.match(name)) and not (convention.is_last_resort and has_other_ids):
            subject = re.sub(r"^(sc4|st7)", lambda study: study[0].upper(), match["subject"])
            if not (convention.is_last_resort and session):  # a folder such as train/ or day2/ comes first
                ids = FileIds(session=_without_leading_zeros(match["session"]))
            return ids._replace(
                subject=_without_leading_zeros(subject),
                rule=convention.rule,
                convention=convention,
                subject_is_guess=convention.is_guess,
            )
    return ids


def identify_trial_file(path: Path) -> FileIds:
    """Identify a file that holds one trial. A bare name such as `S001` numbers the trial, not a subject."""
    ids = identify(path)
    if ids.convention and not (ids.convention.is_last_resort or ids.convention.is_guess):
        return ids
    folders = list(reversed(path.parent.parts))
    name = re.sub(r"^[a-z]?\d+$", "", stem(path), flags=re.IGNORECASE)
    session = _find_id(_SESSION_PATTERNS, [name, *folders])
    return FileIds(_find_id(_SUBJECT_PATTERNS, [*folders, name]), session, is_test=session == "test")


def identify_together(folder_name: str, paths: list[str]) -> dict[str, FileIds]:
    """Identify all files of a folder. How the paths differ settles what one path alone leaves open.

    Args:
        folder_name: The name of the folder.
        paths: The files, relative to it.

    Returns:
        The IDs of each path.
    """
    ids = {path: identify(Path(folder_name, path)) for path in paths}
    ids |= _without_unlikely_conventions(folder_name, ids)
    ids |= _resolve_two_short_ids(folder_name, ids)
    ids |= _doubt_short_ids_after_names(ids)
    dates = _dates(paths)
    ids |= _infer_missing_subjects(ids, dates)
    return ids | _infer_missing_sessions(ids, dates)


def _without_unlikely_conventions(folder_name: str, ids: dict[str, FileIds]) -> dict[str, FileIds]:
    """Return new IDs for names that only resemble an archive's, if something else tells the people apart."""
    plain = {
        path: identify(Path(folder_name, path), conventions=()) for path in ids if ids[path].subject_is_guess
    }
    if _folders_are_subjects([Path(path) for path in plain if plain[path].subject is None]):
        return plain  # as in ann/rec01_1 and bo/rec01_1
    has_one_code = len({ids[path].subject for path in plain}) == 1
    if has_one_code and len({each.subject for each in plain.values()}) > 1:  # as in eeg_s001_t001
        return {path: each._replace(subject_is_guess=True) for path, each in plain.items()}
    return {}


def _resolve_two_short_ids(folder_name: str, ids: dict[str, FileIds]) -> dict[str, FileIds]:
    """Return new IDs for paths such as `P01/S2` and `S01_S2`, in which either number may be the subject."""
    # A study's folder may be named after the P3 component.
    folder_is_id = _SHORT_ID.fullmatch(folder_name) and folder_name.upper() != "P3"
    prefix = [folder_name] if folder_is_id else []
    first_ids: dict[str, tuple[str, int]] = {}
    last_ids: dict[str, tuple[str, int]] = {}
    for path in ids:
        if ids[path].convention:
            continue
        names = [*prefix, *Path(path).parent.parts, stem(Path(path))]
        short_ids = [(letter.upper(), int(n)) for name in names for letter, n in _SHORT_ID.findall(name)]
        if len(short_ids) > 1 and _find_id(_EXPLICIT_SUBJECT_PATTERNS, names) is None:
            first_ids[path] = short_ids[0]
            last_ids[path] = short_ids[-1]
    if first_ids == last_ids:  # as in S01/S01.edf
        return {}

    # In S1/P01, S1/P02, ..., P is for participant and S for session.
    subject_is_last = (
        all(letter == "S" for letter, _ in first_ids.values())
        and all(letter == "P" for letter, _ in last_ids.values())
        and len(set(last_ids.values())) >= len(set(first_ids.values()))
    )
    subjects, sessions = (last_ids, first_ids) if subject_is_last else (first_ids, last_ids)
    which = "last" if subject_is_last else "first"
    rule = f"Where a path has two numbers such as P01 and S2, the {which} is the subject."
    resolved = {}
    for path, (_, subject) in subjects.items():
        _, session = sessions[path]
        resolved[path] = ids[path]._replace(
            subject=str(subject), session=ids[path].session or str(session), rule=rule
        )
    return resolved


def _doubt_short_ids_after_names(ids: dict[str, FileIds]) -> dict[str, FileIds]:
    """Mark as guesses the subjects of `ann_s1` and `bo_s1`, where S may as well stand for session."""
    prefixes = defaultdict(set)
    paths = []
    for path, file_ids in ids.items():
        name = stem(Path(path))
        match = _SHORT_ID.search(name)
        is_explicit = _find_id(_EXPLICIT_SUBJECT_PATTERNS, [path]) is not None
        if match and match[1] in "sS" and not (is_explicit or file_ids.rule):
            prefixes[file_ids.subject].add(_join_without_session([name[: match.start()]]))
            paths.append(path)
    if all(len(each) == 1 for each in prefixes.values()):
        return {}
    rule = "A number such as S1 is taken as the subject, and not the word before it."
    return {path: ids[path]._replace(subject_is_guess=True, rule=rule) for path in paths}


def _dates(paths: list[str]) -> dict[str, _Date]:
    """Return the date and time of each path that has one. 02-03-2024 is 2 March if all paths allow that."""

    def numbers_matching(pattern: re.Pattern[str]) -> dict[str, _Date]:
        matches = {path: pattern.search(path) for path in paths}
        return {path: tuple(int(n or 0) for n in match.groups()) for path, match in matches.items() if match}

    dates = numbers_matching(_DATE_YEAR_FIRST)
    year_last = numbers_matching(_DATE_YEAR_LAST)
    day_is_first = all(second <= 12 for _, second, *_ in year_last.values())
    for path, (first, second, year, *time) in year_last.items():
        day, month = (first, second) if day_is_first else (second, first)
        dates[path] = (year, month, day, *time)
    return dates


def _name_template(path: str) -> str:
    """Return a path without its extension and with 0 for each number, so that numbered files are equal."""
    without_extension = Path(path).with_name(stem(Path(path)) or "_")
    return re.sub(r"\d+", "0", without_extension.as_posix().casefold())


def _infer_missing_subjects(ids: dict[str, FileIds], dates: dict[str, _Date]) -> dict[str, FileIds]:
    """Return new IDs for files without a subject: the path without its date and session becomes one."""
    without_subject = [path for path in ids if ids[path].subject is None]
    by_folder = _folders_are_subjects([Path(path) for path in without_subject])
    remainders = {}
    for path in ids:
        undated = _DATE_YEAR_LAST.sub("", _DATE_YEAR_FIRST.sub("", path)) if path in dates else path
        names = list(Path(undated).parent.parts)
        if not by_folder:
            names.append(stem(Path(undated)))
        remainders[path] = _join_without_session(names)
    if len(set(remainders.values())) < 2:
        return {}
    rule = f"Each {'folder' if by_folder else 'differently named file'} is taken as a subject."
    return {
        path: ids[path]._replace(
            subject=remainders[path] or None, rule=rule, subject_is_guess=bool(remainders[path])
        )
        for path in without_subject
    }


def _folders_are_subjects(paths: list[Path]) -> bool:
    """Return whether several folders repeat the same numbered files, as `ann/rec1` and `bo/rec1` do."""
    folders = {path.parent for path in paths}
    name_counts = Counter(path.name for path in paths)
    if len(folders) < 2 or max(name_counts.values()) < 2:
        return False
    if len({_name_template(name) for name in name_counts}) > 1:
        return False
    # In pre/1.edf to pre/9.edf and post/1.edf to post/9.edf, the numbers are the subjects.
    numbers_are_subjects = (
        len(folders) < len(name_counts)
        and stem(paths[0]).isdecimal()
        and not paths[0].parent.name.isdecimal()
    )
    return not numbers_are_subjects


def _join_without_session(names: list[str]) -> str:
    """Return `ann` for both `["ann", "run2"]` and `["ann_day1"]`."""
    remainders = (_ANY_SESSION.sub("", name).strip("_- []()") for name in names)
    return "-".join(filter(None, remainders))


def _infer_missing_sessions(ids: dict[str, FileIds], dates: dict[str, _Date]) -> dict[str, FileIds]:
    """Return new IDs for the files of each subject who has several without a session."""
    paths_by_subject = defaultdict(list)
    for path, file_ids in ids.items():
        if file_ids.session is None:
            paths_by_subject[file_ids.subject].append(path)
    inferred = {}
    for paths in paths_by_subject.values():
        if len(paths) == 1:
            continue
        sessions, rule = _number_sessions(paths, dates)
        for i, path in enumerate(paths):
            inferred[path] = ids[path]._replace(
                session=str(sessions[i]) if sessions else None,
                rule=f"{ids[path].rule} {rule}".strip(),
                session_from_order=bool(sessions),
            )
    return inferred


def _number_sessions(paths: list[str], dates: dict[str, _Date]) -> tuple[list[int], str]:
    """Return a session for each of a subject's files (none if their names have no order), and the rule."""
    if all(path in dates for path in paths):
        in_order = sorted({dates[path] for path in paths})
        session_of = {date: number for number, date in enumerate(in_order, 1)}
        rule = "A subject's files are taken as its sessions, in the order of the dates in their names."
        return [session_of[dates[path]] for path in paths], rule
    if len({_name_template(path) for path in paths}) == 1:
        numbers_in_paths = [map(int, re.findall(r"\d+", path)) for path in paths]
        varying = [numbers for numbers in zip(*numbers_in_paths, strict=False) if len(set(numbers)) > 1]
        sessions = varying[0] if len(varying) == 1 else range(1, len(paths) + 1)
        return list(sessions), "A subject's numbered files are taken as its sessions."
    return [], "The names of a subject's files imply no order, so they are taken as one session."


def class_folders(paths: list[str]) -> dict[str, str]:
    """Return each file's class, for a layout with a folder for each class; or nothing for any other layout.

    The class is the name of the nearest folder that is not a subject's or a session's.
    """
    classes = {}
    for path in paths:
        ids = identify(Path(path))
        candidates = [
            folder
            for folder in Path(path).parent.parts
            if not _ID_FOLDER.fullmatch(folder) and not _NON_CLASS_FOLDER.fullmatch(folder)
        ]
        if ids.convention and any(same_id(folder, ids.subject or "") for folder in candidates):
            return {}  # an archive with a folder for each patient
        if not candidates:
            return {}
        classes[path] = candidates[-1]
    n_classes = len(set(classes.values()))
    return classes if 1 < n_classes < len(paths) else {}


def study_folder(path: Path) -> Path | None:
    """Return the folder above those of a file's subject and session, or None if its path names neither."""
    path = Path(os.path.abspath(path))  # noqa: PTH100 (`resolve` would lose the name of a link)
    folder = next((parent for parent in path.parents if not _ID_FOLDER.fullmatch(parent.name)), path.parent)
    return folder if identify(path.relative_to(folder)) != FileIds() else None


def _find_id(patterns: Sequence[str], names: list[str]) -> str | None:
    for pattern in patterns:
        for name in names:
            if match := re.search(pattern, name, re.IGNORECASE):
                return _without_leading_zeros(match[1])
    return None


def _without_leading_zeros(name: str | None) -> str | None:
    return str(int(name)) if name and name.isdecimal() else name
