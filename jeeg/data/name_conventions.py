"""File names of clinical archives, which hold a person's code and a number for the session."""

import re
from typing import NamedTuple


class Convention(NamedTuple):
    """One shape of file name.

    Attributes:
        pattern: Matches the whole name without its extension, with the groups `subject` and `session`.
        rule: A sentence on it for the user.
        is_last_resort: Whether it counts only where the path names no subject or session in another way.
        is_guess: Whether the name only resembles an archive's. In `task01_02`, the code may be no person.
    """

    pattern: str
    rule: str
    is_last_resort: bool = False
    is_guess: bool = False

    def match(self, name: str) -> re.Match[str] | None:
        return re.fullmatch(self.pattern, name, re.IGNORECASE)


_TUH_ENDING = r"_s(?P<session>\d{3})_t\d{3}(?:[-_ ].*)?"
_TUH_RULE = "As in the TUH corpus, a name is the patient, the session (s001) and a part of it (t000)."
# Without the studies' names, `run1-240109` would pass too, and its date would be the subject.
_NSRR_STUDIES = "abc|bestair|cfs|chat|heartbeat|mros|shhs|sof|wsc"
_NUMBER_AFTER_CODE = r"[a-z]?[-_](?P<session>\d{1,3})(?:\+|(?:\.\d+)+)?"
_CODE_RULE = "In a name such as chb01_03, the code is the subject and the number after it the session."

# The first that matches counts.
CONVENTIONS = (
    Convention(
        r"(?P<subject>(?:SC4|ST7)\d\d)(?P<session>\d)(?:[A-Z][A-Z0]?)?(?:[-_ ].*)?",
        "As in Sleep-EDF, the two digits after SC4 or ST7 number the person, and the third the night.",
    ),
    Convention(rf"(?P<subject>a[a-z]{{7}}|\d{{8}}){_TUH_ENDING}", _TUH_RULE),
    Convention(
        rf"(?:{_NSRR_STUDIES})(?:-visit-?|-month|-(?=baseline|followup))?"
        r"(?P<session>\d{1,2}|(?<=-)baseline|(?<=-)followup)"
        r"-(?P<subject>[1-9]\d{4,6}|[a-z]{2}\d{4})(?:[-_][a-z]+)?",
        "As in the NSRR's studies, a name is the study, the visit and the participant's long number.",
    ),
    # CHB-MIT and Siena
    Convention(rf"(?P<subject>(?:chb|pn)\d\d){_NUMBER_AFTER_CODE}", _CODE_RULE, is_last_resort=True),
    Convention(rf"(?P<subject>[a-z]{{2,}}\d*|\d+){_TUH_ENDING}", _TUH_RULE, is_guess=True),
    Convention(
        rf"(?P<subject>[a-z]{{2,}}\d{{2,3}}){_NUMBER_AFTER_CODE}",
        _CODE_RULE,
        is_last_resort=True,
        is_guess=True,
    ),
)

# Codes that an archive gives to one person. CHB-MIT recorded chb21 a year and a half after chb01.
SAME_PERSON = (("chb01", "chb21"),)
