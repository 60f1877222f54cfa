"""Run the README's shell commands in order, without the install steps, and with flags that make them quick.

These are its `sh` blocks. test_manual.py runs the `bash` ones, which need no files.
"""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from data import made

from jeeg.main import main

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")
INSTALLS = re.compile(r"(python3? -m venv|\.|source|pip install|git clone|cd) ")


def commands():
    """Yield each command of the README's `sh` blocks as a list of words."""
    for block in re.findall(r"^```sh\n(.*?)^```", README, re.MULTILINE | re.DOTALL):
        for step in re.split(r"\n|&&", block.replace("\\\n", " ")):
            words = shlex.split(step, comments=True)
            if words:
                yield words


def with_quick_flags(words):
    """Add flags that shrink the job. A later flag overrides an earlier one."""
    flags = ["--config.seeds=2", "--config.train.epochs=1", "--config.auto.effort=quick"]
    uses_simulated_data = not any(word.startswith("--config.data.source") for word in words)
    if uses_simulated_data:
        flags.append("--config.data.size=2,2,16")
    return [*words, *flags]


def write_recordings(folder):
    """Write noise with PhysioNet's file names and events, in place of the user's recordings."""
    events = [(1 + 5 * i, f"T{1 + i % 2}") for i in range(12)]
    for subject in (1, 2):
        for run in (4, 8):
            signals = made.noise(len(made.CH_NAMES), 62 * 160, seed=10 * subject + run)
            made.save_raw(made.make_raw(signals, events, sfreq=160.0), folder / f"S00{subject}R0{run}.edf")


def test_the_install_steps_name_extras_that_exist():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
    installs = " ".join(" ".join(words) for words in commands() if words[:2] == ["pip", "install"])
    named = ",".join(re.findall(r"\[(.*?)\]", installs)).split(",")
    assert "test" in named
    assert set(named) <= set(extras)


@pytest.mark.slow
def test_every_command_after_the_install_runs(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "configs", "configs")
    write_recordings(Path("recordings"))
    ran = []
    for words in commands():
        if INSTALLS.match(shlex.join(words)):
            continue
        if words[0] == "pytest":  # running the whole suite would run this test again
            only = "tests/test_readme.py::test_the_install_steps_name_extras_that_exist"
            status = subprocess.call([sys.executable, "-m", *words, "--collect-only", only], cwd=ROOT)
        elif words[:3] == ["python", "-m", "jeeg.main"]:
            status = subprocess.call([sys.executable, *with_quick_flags(words[1:])])
        else:
            assert words[0] == "jeeg", f"this test cannot run {words}"
            status = main(
                with_quick_flags(words[1:]) if words[1] in ("train", "study", "tune") else words[1:]
            )
        assert status == 0, (words, capfd.readouterr())
        ran.append(words[0])
    assert {"pytest", "jeeg"} <= set(ran)
    assert list(tmp_path.glob("runs/*/report.html"))
    assert [path for path in re.findall(r"`(runs/\S+)`", README) if not Path(path).exists()] == []
