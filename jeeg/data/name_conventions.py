"""File names of clinical archives, which hold a person's code and a number for the session."""

import re
from typing import NamedTuple


class Convention(NamedTuple):
    """One shape of file name.

    Attributes:
        pattern: Matches the whole name without its extension, with the groups `subject` and `session`.
        rule: A sentence on it for the user.
        is_last_resort: Whether it counts only where the path names no subject or session in another way.
    """

    pattern: str
    rule: str
    is_last_resort: bool = False

    def match(self, name: str) -> re.Match[str] | None:
        return re.fullmatch(self.pattern, name, re.IGNORECASE)


# The first that matches counts.
CONVENTIONS = (
    Convention(
        r"(?P<subject>(?:SC4|ST7)\d\d)(?P<session>\d)(?:[A-Z][A-Z0]?)?(?:[-_ ].*)?",
        "As in Sleep-EDF, the two digits after SC4 or ST7 number the person, and the third the night.",
    ),
    Convention(
        r"(?P<subject>[a-z]{2,}\d*|\d+)_s(?P<session>\d{3})_t\d{3}(?:[-_ ].*)?",
        "As in the TUH corpus, a name is the patient, the session (s001) and a part of it (t000).",
    ),
    Convention(
        r"[a-z]{3,}(?:-visit-?|-month|-(?=baseline|followup))?(?P<session>\d{1,2}|(?<=-)baseline|(?<=-)followup)"
        r"-(?P<subject>[1-9]\d{4,6}|[a-z]{2}\d{4})(?:[-_][a-z]+)?",
        "As in the NSRR's studies, a name is the study, the visit and the participant's long number.",
    ),
    Convention(
        r"(?P<subject>[a-z]{2,}\d{2,3})[a-z]?[-_](?P<session>\d{1,3})(?:\+|(?:\.\d+)+)?",
        "In a name such as chb01_03, the code is the subject and the number after it the session.",
        is_last_resort=True,
    ),
)
