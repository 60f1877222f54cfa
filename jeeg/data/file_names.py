"""Subject and session from a file's name."""

import os
import re
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

from jeeg.data.settings import name_pattern

_COMPETITION = re.compile(r"A(\d\d)()([TE])|B(\d\d)(\d\d)([TE])", re.IGNORECASE)
_SLEEP_EDF = re.compile(r"((?:SC4|ST7)\d\d)(\d)[A-Z]0-PSG", re.IGNORECASE)  # the subject, and the night
_START = r"(?<![a-z])"
_SUBJECT = (
    rf"{_START}sub-([a-z0-9]+)",
    rf"{_START}(?:subject|subj|sub|participant|patient)[ _-]?(\d+)",
    r"(?:^|[/_ -])[sp](?!300)(\d+)(?![0-9])(?=$|[/_ .-]|[rte]\d*\b|run|ses)",
    r"(?:^|/)[ab](\d\d)[te]?(?=$|/)",
)
_SESSION = (
    rf"{_START}ses-([a-z0-9]+)",
    rf"{_START}(?:session|sess|ses|day)[ _-]?(\d+)",
    rf"{_START}run[ _-]?(\d+)",
    r"(?<=\d)_?r(\d+)$",
    rf"{_START}(train|test)(?:ing)?$",
)
_FOLDER = re.compile("|".join((*_SUBJECT, *_SESSION, "i?eeg")), re.IGNORECASE)
_LETTERED = re.compile(r"(?:^|(?<=[_ -]))([sp])(?!300)(\d+)(?=$|[_ .-])", re.IGNORECASE)
_CLOCK = r"(?:\D{0,4}(\d\d?)[.:h_-]?(\d\d)(?:[.:m_-]?(\d\d))?)?(?!\d)"
_DATE = re.compile(rf"(?<!\d)((?:19|20)\d\d)[._-]?(0[1-9]|1[0-2])[._-]?([0-3]\d){_CLOCK}")
_YEAR_LAST = re.compile(rf"(?<!\d)([0-3]?\d)[._-]([0-3]?\d)[._-]((?:19|20)\d\d){_CLOCK}")
_NO_CLASS = re.compile(r"(train|test)(ing)?|val(id(ation)?)?|data|raw", re.IGNORECASE)


class Identity(NamedTuple):
    """What a path tells.

    Attributes:
        test: Whether the session is an official test session.
        how: The rule that was applied, as a sentence, where the path could be read another way.
        counted: Whether the session is only the file's place among its subject's files.
    """

    subject: str | None = None
    session: str | None = None
    test: bool = False
    how: str = ""
    counted: bool = False


def stem(path: Path) -> str:
    """Return a file's name without its extension, or MNE's `-epo` and `_raw`."""
    return re.sub(r"([-_](epo|raw))?\.\w+(\.gz)?$", "", path.name)


def identify(path: Path, pattern: str | None = None) -> Identity:
    """Read the file's name and then its folders, nearest first, so give no more of the path than matters."""
    if pattern is not None:
        match = name_pattern(pattern).search(path.as_posix())
        fields = match.groupdict() if match else {}
        return Identity(_plain(fields.get("subject")), _plain(fields.get("session")))
    if match := _COMPETITION.fullmatch(stem(path)):
        subject, number, part = (group for group in match.groups() if group is not None)
        test = part.upper() == "E"
        return Identity(_plain(subject), _plain(number) or str(1 + test), test)
    if match := _SLEEP_EDF.fullmatch(stem(path)):
        return Identity(match[1].upper(), match[2])
    names = [stem(path), *reversed(path.parent.parts)]
    session = _first(_SESSION, names)
    return Identity(_first(_SUBJECT, names), session, session == "test")


def identify_together(base: str, paths: list[str]) -> dict[str, Identity]:
    """Identify the files of the folder `base`. What differs between paths tells what one alone does not."""
    found = {path: identify(Path(base, path)) for path in paths}
    found |= _lettered_twice(base, found)
    moments = _moments(paths)
    found |= _unnamed_subjects(found, moments)
    return found | _unnamed_sessions(found, moments)


def _lettered_twice(base: str, found: dict[str, Identity]) -> dict[str, Identity]:
    """Read `P01/S2` and `S01_S2`, in which either mark could be the subject."""
    # A study's own folder may be named after the P3 wave.
    above = [base] if _LETTERED.fullmatch(base) and base.upper() != "P3" else []
    marks = {}
    for path in found:
        names = [*above, *Path(path).parent.parts, stem(Path(path))]
        every = [(letter.upper(), int(n)) for name in names for letter, n in _LETTERED.findall(name)]
        if len(every) > 1 and _first(_SUBJECT[:2], names) is None:
            marks[path] = every[0], every[-1]
    if all(outer == inner for outer, inner in marks.values()):
        return {}
    outer, inner = (set(side) for side in zip(*marks.values(), strict=True))
    swap = {m[0] for m in outer} == {"S"} and {m[0] for m in inner} == {"P"} and len(inner) >= len(outer)
    how = (
        f"Where a path has two numbers such as P01 and S2, the {'last' if swap else 'first'} is the subject."
    )
    return {
        path: found[path]._replace(
            subject=str(pair[swap][1]), session=found[path].session or str(pair[not swap][1]), how=how
        )
        for path, pair in marks.items()
    }


def _moments(paths: list[str]) -> dict[str, tuple[int, ...]]:
    """Return the date and time in each path that has one. The day comes before the month, if it can."""
    moments = {p: tuple(int(n or 0) for n in m.groups()) for p in paths if (m := _DATE.search(p))}
    others = {p: [int(n or 0) for n in m.groups()] for p in paths if (m := _YEAR_LAST.search(p))}
    month = int(all(numbers[1] <= 12 for numbers in others.values()))
    return moments | {p: (n[2], n[month], n[1 - month], *n[3:]) for p, n in others.items()}


def _outline(path: str) -> str:
    """Return a path with its numbers blanked."""
    return re.sub(r"\d+", "0", Path(path).with_name(stem(Path(path)) or "_").as_posix().casefold())


def _unnamed_subjects(found: dict[str, Identity], moments: dict[str, tuple[int, ...]]) -> dict[str, Identity]:
    unnamed = [Path(path) for path, identity in found.items() if identity.subject is None]
    folders, names = Counter(path.parent for path in unnamed), Counter(path.name for path in unnamed)
    # As in ann/rec1.edf and bo/rec1.edf; but in pre/1.edf to pre/9.edf and post/1.edf, numbers are people.
    takes = (
        len(folders) > 1
        and max(names.values()) > 1
        and len({_outline(name) for name in names}) == 1
        and (
            len(folders) >= len(names)
            or not stem(unnamed[0]).isdecimal()
            or unnamed[0].parent.name.isdecimal()
        )
    )
    rests = {}
    for path in found:
        undated = _YEAR_LAST.sub("", _DATE.sub("", path)) if path in moments else path
        rests[path] = _without_session(Path(undated).with_name("_.x") if takes else Path(undated))
    if len(set(rests.values())) < 2:
        return {}
    how = f"Each {'folder' if takes else 'differently named file'} is taken as a subject."
    return {
        path: identity._replace(subject=rests[path] or None, how=how)
        for path, identity in found.items()
        if identity.subject is None
    }


def _unnamed_sessions(found: dict[str, Identity], moments: dict[str, tuple[int, ...]]) -> dict[str, Identity]:
    """Number a subject's files, if their names give an order."""
    groups, changed = defaultdict(list), {}
    for path, identity in found.items():
        if identity.session is None:
            groups[identity.subject].append(path)
    for paths in (paths for paths in groups.values() if len(paths) > 1):
        if all(path in moments for path in paths):
            how = "A subject's files are taken as its sessions, in the order of the dates in their names."
            order = {moment: i + 1 for i, moment in enumerate(sorted({moments[path] for path in paths}))}
            numbers = [order[moments[path]] for path in paths]
        elif len({_outline(path) for path in paths}) == 1:
            how = "A subject's numbered files are taken as its sessions."
            digits = zip(*(map(int, re.findall(r"\d+", path)) for path in paths), strict=False)
            differing = [list(column) for column in digits if len(set(column)) > 1]
            numbers = differing[0] if len(differing) == 1 else list(range(1, len(paths) + 1))
        else:
            how, numbers = "A subject's files have no order in their names, so they are one session.", []
        for i, path in enumerate(paths):
            changed[path] = found[path]._replace(
                session=str(numbers[i]) if numbers else None,
                how=f"{found[path].how} {how}".strip(),
                counted=bool(numbers),
            )
    return changed


def class_folders(paths: list[str]) -> dict[str, str]:
    """Return each file's nearest folder that is no subject's or session's, if those could be classes."""
    classes = {}
    for path in paths:
        names = [n for n in Path(path).parent.parts if not (_FOLDER.fullmatch(n) or _NO_CLASS.fullmatch(n))]
        if not names:
            return {}
        classes[path] = names[-1]
    return classes if 1 < len(set(classes.values())) < len(paths) else {}


def of_trial(path: Path) -> Identity:
    """Identify a file that holds one trial. A bare name such as `S001` is the trial's, not a subject's."""
    folders = list(reversed(path.parent.parts))
    own = re.sub(r"^[a-z]?\d+$", "", stem(path), flags=re.IGNORECASE)
    session = _first(_SESSION, [own, *folders])
    return Identity(_first(_SUBJECT, [*folders, own]), session, session == "test")


def study_folder(path: Path) -> Path | None:
    """Return the folder above those of a file's subject and session, or None if its path names neither."""
    path = Path(os.path.abspath(path))  # noqa: PTH100 (a link keeps its own name)
    folder = next((f for f in path.parents if not _FOLDER.fullmatch(f.name)), path.parent)
    return folder if identify(path.relative_to(folder)) != Identity() else None


def _without_session(path: Path) -> str:
    """Return what is left of `ann/run2.edf` or `ann_day1.csv` to tell its subject by: `ann`."""
    sessions = re.compile("|".join(_SESSION), re.IGNORECASE)
    parts = (sessions.sub("", name).strip("_- []()") for name in (*path.parent.parts, stem(path)))
    return "-".join(filter(None, parts))


def _first(patterns: tuple[str, ...], names: list[str]) -> str | None:
    matches = (re.search(pattern, name, re.IGNORECASE) for pattern in patterns for name in names)
    return next((_plain(match[1]) for match in matches if match), None)


def _plain(name: str | None) -> str | None:
    return str(int(name)) if name and name.isdecimal() else name


def same_id(a: str, b: str) -> bool:
    """Tell whether two spellings, such as `1`, `01`, `S001` and `sub-01`, name one subject or session."""
    short = [re.sub(r"^(sub-|ses-|s(?=\d+$))", "", name.casefold()) for name in (a, b)]
    return _plain(short[0]) == _plain(short[1])
