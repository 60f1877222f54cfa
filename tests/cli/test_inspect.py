"""What `jeeg inspect` prints, and the page that it writes."""

import shlex

import numpy as np
from data import made

from jeeg import Trials
from jeeg.main import main
from jeeg.report.data_page import class_means


def test_a_folder_is_described_before_events_are_chosen(tmp_path, capsys):
    channel_gains = np.array([1, 0, 1, 30, 1])  # Cz is flat and Pz is noisy
    signals = made.noise(5, 1200) * channel_gains[:, None]
    for name in ("S001R04.edf", "S002R04.edf"):
        made.save_raw(made.make_raw(signals, names=["C3..", "Cz..", "C4..", "Pz..", "EOG"]), tmp_path / name)
    assert main(["inspect", str(tmp_path)]) == 0
    text = " ".join(capsys.readouterr().out.split())
    for expected in (
        "Rate 100 Hz",
        "C3, Cz, C4, Pz Eye",
        "Subjects 1, 2",
        "T1 (4), T2 (2)",
        "Cz (flat), Pz (",
        "data.window",
    ):
        assert expected in text


def test_trials_are_shown_when_events_and_a_window_are_given(tmp_path, capsys):
    command = ["inspect", str(made.save_raw(made.make_raw(), tmp_path / "a.edf")), "--config.data.window=0,2"]
    assert main([*command, "--config.data.events=T1=left,T2=right"]) == 0
    text = capsys.readouterr().out
    assert "3 trials x 3 channels x 200 samples at 100 Hz" in text
    assert "left (2), right (1)" in text
    assert main([*command, "--config.data.events=T9"]) == 2
    assert "T1, T2" in capsys.readouterr().err


def test_control_characters_in_a_file_do_not_reach_the_terminal(tmp_path, capsys):
    assert main(["inspect", str(made.write_npz(tmp_path / "a.npz", y=["\x1b[2J", "b"] * 4))]) == 0
    assert "\x1b" not in capsys.readouterr().out


def test_a_damaged_file_and_a_key_outside_data_are_errors(tmp_path, capsys):
    (tmp_path / "a.edf").write_text("not EEG")
    assert main(["inspect", str(tmp_path / "a.edf")]) == 2
    assert "a.edf is damaged" in capsys.readouterr().err
    assert main(["inspect", "simulated", "--config.train.epochs=1"]) == 2


def write_headset_csv(path):
    """Write 42 s in volts, with a gyroscope column, markers 1 and 2 in turn, and one stray marker."""
    cues = {100 + 200 * i: 1 + i % 2 for i in range(20)} | {50: 99}
    columns = {
        "time": np.arange(4200) / 100,
        **dict(zip(made.CH_NAMES, made.noise(3, 4200) * 1e-6, strict=True)),
    }
    return made.write_csv(
        path, columns | {"gyro x": made.noise(4200), "marker": made.trigger_line(4200, cues)}
    )


def test_each_guess_names_its_key_and_the_suggested_command_trains(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_headset_csv(tmp_path / "my data/P01/S1.csv")
    assert main(["inspect", "my data"]) == 0
    lines = capsys.readouterr().out.splitlines()
    for key, guess in {
        "sfreq": "100 Hz",
        "unit": "volts",
        "marker": "from marker",
        "pattern": "subject 1, session 1",
        "channels": "gyro x",
        "window": "0,2",
        "events": "1,2",
    }.items():
        assert any(f"data.{key}  " in line and guess in line for line in lines), key
    command = shlex.split(lines[-1])
    assert command[:2] == ["jeeg", "train"]
    assert main([*command[1:], "--config.seeds=1", "--workdir=out"]) == 0
    assert (tmp_path / "out/results.csv").exists()


def test_an_unknown_sampling_rate_gets_a_placeholder_in_the_command(tmp_path, capsys):
    assert main(["inspect", str(made.write_npz(tmp_path / "a.npz", sfreq=None))]) == 0
    assert capsys.readouterr().out.strip().endswith("--config.data.sfreq=HZ")


def test_the_page_is_one_file_and_escapes_names_from_the_data(tmp_path):
    source = made.write_npz(tmp_path / "a.npz", y=["<script>$a$", "_b"] * 4, ch_names=["<i>", "Cz", "C4"])
    assert main(["inspect", str(source), f"--out={tmp_path}/out/page.html"]) == 0
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["page.html"]
    html = (tmp_path / "out/page.html").read_text(encoding="utf-8")
    assert html.count("<svg") == 4
    assert "&lt;script&gt;$a$" in html
    assert not any(text in html for text in ("<script", "<i>", "Verdict", "folders beside"))
    assert "Trials for each subject and class" in html


def test_a_recording_without_events_still_gets_its_signal_and_spectrum(tmp_path):
    source = made.save_raw(made.make_raw(events=()), tmp_path / "a.edf")
    assert main(["inspect", str(source), f"--out={tmp_path}/p.html"]) == 0
    html = (tmp_path / "p.html").read_text(encoding="utf-8")
    assert html.count("<svg") == 2
    assert "has no events" in html


def test_class_means_put_a_10_hz_sine_in_the_alpha_band():
    sine = np.sin(2 * np.pi * 10 * np.arange(400) / 100)
    X = np.array([2, 6, 2, 6])[:, None, None] * sine
    means, powers, bands = class_means(Trials(X, list("abab"), 100))
    np.testing.assert_allclose(means, X[:2], atol=1e-6)
    np.testing.assert_allclose(powers[:, 0], np.outer([2, 18], np.array(bands) == "alpha"), atol=1e-3)
