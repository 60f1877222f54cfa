import dataclasses
import re
from pathlib import Path

from jeeg.data.settings import DataSettings


def test_the_manual_lists_every_key_and_no_other():
    text = (Path(__file__).parents[2] / "docs/data.md").read_text(encoding="utf-8")
    first_cells = re.findall(
        r"^\| (.+?) \|", text.partition("## Keys")[2].partition("\n## ")[0], re.MULTILINE
    )
    listed = {key for cell in first_cells for key in re.findall(r"`(\w+)`", cell)}
    assert listed == {field.name for field in dataclasses.fields(DataSettings)}
