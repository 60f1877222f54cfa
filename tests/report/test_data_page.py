"""The table of `data.*` keys in docs/data.md."""

import dataclasses
import re
from pathlib import Path

from jeeg.data.settings import DataSettings


def test_the_manual_lists_exactly_the_data_keys():
    manual = (Path(__file__).parents[2] / "docs/data.md").read_text(encoding="utf-8")
    keys_section = manual.partition("## Keys")[2].partition("\n## ")[0]
    first_column = re.findall(r"^\| (.+?) \|", keys_section, re.MULTILINE)
    documented = {key for cell in first_column for key in re.findall(r"`(\w+)`", cell)}
    assert documented == {field.name for field in dataclasses.fields(DataSettings)}
