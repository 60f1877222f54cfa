"""Give a recording its subject and session.

The first of these counts: what the user gives; a column or variable of the file; a clear file name; an MNE
object's `subject_info`; and a guess from the file's name.
"""

from typing import Any, NamedTuple

import numpy as np

from jeeg.data.file_names import FileIds
from jeeg.data.recording import Reading, Recording
from jeeg.errors import ConfigError
from jeeg.trials import as_text, listed


class GivenIds(NamedTuple):
    """The `subject` and `session` that `jeeg.load` was given for one item of a source."""

    subject: str | None = None
    session: str | None = None

    def override(self, ids: FileIds) -> FileIds:
        """Return the IDs of a path, with the given ones in their place."""
        if self.subject:
            ids = ids._replace(subject=self.subject, subject_is_given=True, subject_is_guess=False, rule="")
        if self.session:
            ids = ids._replace(
                session=self.session, session_is_given=True, is_test=False, session_from_order=False
            )
        return ids


def given_ids(subject: Any, session: Any, n_items: int) -> list[GivenIds]:
    """Return the IDs of each item of a source, from None, one value for all, or a value for each."""
    return list(map(GivenIds, _per_item("subject", subject, n_items), _per_item("session", session, n_items)))


def _per_item(key: str, values: Any, n_items: int) -> list[str | None]:
    if values is None:
        return [None] * n_items
    cells = np.asarray(values, object).ravel().tolist()
    if np.ndim(values) == 0:
        cells *= n_items
    if len(cells) != n_items:
        raise ConfigError(
            f"{key} has {len(cells)} values, but the source has {n_items} item(s). Give one for each file or "
            f"object. To choose among the {key}s of a source, use {key}s."
        )
    names = [str(as_text(cell)[0]).strip() for cell in cells]
    if any(cell is None for cell in cells) or {"", "nan"} & set(names):
        raise ConfigError(f"{key} has an empty value. Give one for each file or object.")
    return list(names)


def set_ids(
    recording: Recording, name: str, ids: FileIds, reading: Reading, *, is_object: bool = False
) -> bool:
    """Set the subject and the session of a recording.

    Args:
        recording: Changed in place. It has the subject and session that its file holds, if any.
        name: Its path, for the note that gives an example of each rule.
        ids: What the path and the user say.
        reading: Where that is noted.
        is_object: Whether it is an MNE object, so that a single name as its subject is from `subject_info`.

    Returns:
        Whether the subject is only a guess.
    """
    has_header_subject = is_object and isinstance(recording.subject, str)
    has_clear_name = bool(ids.subject) and not ids.subject_is_guess
    takes_subject = (
        recording.subject is None or ids.subject_is_given or (has_header_subject and has_clear_name)
    )
    from_path = []
    if takes_subject:
        _replace(recording, "subject", ids.subject, reading)
        if ids.subject and not ids.subject_is_given:
            from_path.append(f"subject {ids.subject}")
    elif has_header_subject:
        reading.guess(
            "pattern",
            "An MNE object whose file name gives no clear subject has the one in its subject_info. Override "
            "with subject= in jeeg.load.",
        )
    if recording.session is None or ids.session_is_given:
        _replace(recording, "session", ids.session, reading)
        recording.test_sessions = [ids.session] if ids.is_test and ids.session else []
        if ids.session and not ids.session_is_given:
            from_path.append(f"session {ids.session}")
        if ids.session_from_order:
            reading.sessions_from_file_order.add(reading.source)
    if from_path and ids.rule not in reading.reported_rules:
        reading.reported_rules.add(ids.rule)
        example = f"From its path, {name} is {', '.join(from_path)}."
        reading.guess("pattern", f"{ids.rule} {example} Override with data.pattern.".strip())
    return takes_subject and ids.subject_is_guess


def set_given_ids(recording: Recording, given: GivenIds, reading: Reading) -> None:
    """Replace the subject and the session of a recording by those that are given."""
    if given.subject:
        _replace(recording, "subject", given.subject, reading)
    if given.session:
        _replace(recording, "session", given.session, reading)
        recording.test_sessions = []


def _replace(recording: Recording, key: str, name: str | None, reading: Reading) -> None:
    own = recording.ids_per_sample.get(key, getattr(recording, key))
    if own is not None and len(distinct := np.unique(as_text(own))) > 1:
        reading.warn(
            f"{recording.origin} holds the {key}s {listed(distinct, 5)}, which all become {key} {name}. To "
            f"choose among them, use data.{key}s."
        )
    recording.ids_per_sample = {other: ids for other, ids in recording.ids_per_sample.items() if other != key}
    setattr(recording, key, name)
