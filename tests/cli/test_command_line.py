"""Parsing the command line, its error messages, and its progress lines."""

import subprocess
import sys

import pytest
import toy

import jeeg
from jeeg.cli import common
from jeeg.config import bundled, load_config
from jeeg.learners.factory import resolve
from jeeg.main import COMMANDS, main


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("trian", "Did you mean 'train'"),
        ("--config=shalow", "Did you mean 'shallow'"),
        ("--config=configs/shalow.py", "shallow"),
        ("--config=shallow:papr", ":paper"),
        ("--config=collapsed_vs_split", "collapsed_vs_split"),
        ("--config=shallow --config.train.epoch=3", "Did you mean 'train.epochs'"),
        ("--config=shallow --config.epochs=3", "Did you mean 'train.epochs'"),
        ("--config=shallow --config.model.name=eegnt", "Did you mean 'eegnet'"),
        ("--config=shallow --config.model.dropot=0.1", "Did you mean 'model.dropout'"),
        ("--config=shallow --config.model.stem=colapsed", "Did you mean 'collapsed'"),
        ("--config=shallow --config.train.epochs=many", "train.epochs must be a whole number"),
        ("--config=shallow --config.train.learning_rate=-1", "must be positive"),
        ("--config=shallow --config.seeds=0", "seeds must be at least 1"),
        ("--config=shallow --config.split.protocol=poled", "Did you mean 'pooled'"),
        ("--config=shallow --config.data.source=nowhere.npz", "nowhere.npz"),
        ("--config=shallow --workdri=x", "Did you mean '--workdir'"),
        ("--config=shallow --train.epochs=3", "Did you mean '--config.train.epochs'"),
        ("--config=shallow --config.seeds", "--config.seeds needs a value"),
        ("--config=shallow --config.seeds --no-report", "--config.seeds needs a value"),
        ("--config=shallow --config.seeds 0", "seeds must be at least 1"),
        ("list modles", "Did you mean 'models'"),
    ],
)
def test_a_user_error_exits_with_status_2_and_one_line(flags, expected, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(flags.split()) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert expected in message
    assert not list(tmp_path.iterdir())


def test_an_error_in_a_config_file_gives_the_file_and_line(tmp_path):
    (tmp_path / "mine.py").write_text("def get_config():\n    return 1 / 0\n")
    with pytest.raises(jeeg.JeegError, match=r"mine\.py, line 2: ZeroDivisionError"):
        load_config(tmp_path / "mine.py")


def test_help_imports_no_heavy_library():
    program = f"""
import contextlib, sys
from jeeg.main import main
for command in {list(COMMANDS)}:
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
assert not {{"jax", "mne", "pandas", "sklearn", "scipy"}} & set(sys.modules)
"""
    process = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert process.stdout.count("usage: jeeg") == len(COMMANDS)


@pytest.mark.parametrize("name", bundled("configs"))
def test_configs_use_simulated_data_except_for_their_paper_variant(name):
    assert resolve(name).data.source.startswith("simulated")
    if ":paper" in bundled("configs")[name].read_text():
        assert not resolve(f"{name}:paper").data.source.startswith("simulated")


def test_flag_text_is_converted_to_tuples_and_mappings():
    flags = {"data.window": "(0.0,4.0)", "data.events": "T1=left,T2=right", "split.test_sessions": "4,5"}
    config = resolve(load_config("shallow:paper", flags | {"model.name": "eegnet", "model.taps": "32,8"}))
    assert config.data.window == (0, 4)
    assert config.data.events == {"T1": "left", "T2": "right"}
    assert config.split.test_sessions == ("4", "5")
    assert config.fields["taps"] == (32, 8)


def test_the_default_work_folder_is_reused_only_for_the_same_config(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    source = toy.save(tmp_path / "toy.npz", toy.trials())
    for epochs in (2, 2, 3):
        flags = [f"--config.train.epochs={epochs}", "--config.seeds=2", f"--config.data.source={source}"]
        assert main([f"--config={toy.__file__}", "--no-report", *flags]) == 0
    assert len(list(tmp_path.glob("runs/toy-toy-*/results.csv"))) == 2
    assert capsys.readouterr().err.count("is finished, so nothing is trained") == 1


def test_the_estimated_time_left_excludes_compilation(monkeypatch, capsys):
    with common.progress_bar() as progress:
        for now, share in ((0, 0.0), (50, 0.1), (70, 0.3)):
            monkeypatch.setattr(common.time, "monotonic", lambda now=now: now)
            progress(share, "training")
    assert capsys.readouterr().err.splitlines()[-1] == " 30%  training, 70 s left"
