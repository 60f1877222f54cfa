"""Windows, from a recording to a live stream."""

import io
import sys
from fractions import Fraction
from types import SimpleNamespace

import mne
import numpy as np
import ongoing
import pandas as pd
import pytest
import tiny
import toy
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

import jeeg
from jeeg import windows
from jeeg.data.preprocessing import causal
from jeeg.inference import lsl
from jeeg.learners import pipeline
from jeeg.main import main

CAUSAL = {"data__filter": "causal", "data__band": (4, 30), "data__notch": (45,)}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("continuous")
    ongoing.states(folder / "train_raw.fif", count=20, seconds=4)
    ongoing.states(folder / "new_raw.fif", seed=1, count=2, seconds=3)
    return folder


@pytest.fixture(scope="module")
def new_signals(home):
    return mne.io.read_raw(home / "new_raw.fif", verbose="error").get_data()


@pytest.fixture(scope="module")
def trained(home):
    keys = {"data__source": str(home / "train_raw.fif"), "data__windows": (1, 0.5), **CAUSAL}
    trials = {"data__windows": None, "data__window": (0.5, 1.5), "data__baseline": (0, 0.5)}
    configs = {
        "network": toy.config(**keys, seeds=1, data__resample=64, data__reference="average"),
        "pipeline": ongoing.config("csp_lda", **keys, data__reference="Cz", data__channels="C4,C3"),
        "auto": ongoing.config("auto", **keys, auto__effort="quick"),
        "ensemble": ongoing.config("ensemble", **keys, model__members="xdawn_tangent,tangent_lr"),
        "trials": ongoing.config("tangent_lr", **keys | trials, data__pool=2, data__pooling="mean"),
        "zero phase": ongoing.config("tangent_lr", **keys | {"data__filter": "iir"}),
    }
    for name, config in configs.items():
        jeeg.run(config, home / name, report=name == "pipeline")
    return lambda name: jeeg.load_model(home / name)


@pytest.mark.parametrize("learner", ["network", "pipeline", "auto"])
def test_windows_and_their_parent_segments_are_scored(home, trained, learner):
    per_window, per_parent, rows = (
        pd.read_csv(home / learner / f"{n}.csv") for n in ("results", "whole_results", "probabilities")
    )
    means = rows.groupby(["whole", "label"]).p_task.mean().reset_index()
    assert (per_window.n_test.item(), per_parent.n_test.item()) == (28, 4)
    assert per_window.accuracy.item() > 0.85
    assert per_parent.accuracy.item() == np.mean((means.p_task > 0.5) == (means.label == "task"))
    assert "Whole trials and recordings" in (home / "pipeline" / "report.html").read_text("utf-8")


def test_large_windows_are_never_copied_whole_and_give_the_same_network(home, trained, tmp_path, monkeypatch):
    monkeypatch.setattr(windows, "MAX_COPY_BYTES", 2**12)
    monkeypatch.setattr(pipeline, "_MAX_COPIED_BYTES", 1)
    jeeg.run(trained("network").config, tmp_path / "a", report=False)
    streamed, sent = (
        pd.read_csv(folder / "probabilities.csv") for folder in (tmp_path / "a", home / "network")
    )
    assert_allclose(streamed.p_task, sent.p_task, atol=1e-5)
    assert jeeg.run(trained("pipeline").config, tmp_path / "b", report=False).n_train.item() == 112 // 2


@given(st.sampled_from([(1, 2), (16, 25), (5, 2), (3, 1)]), st.lists(st.integers(1, 299), unique=True))
def test_causal_steps_match_scipy_however_the_signal_is_chunked(ratio, cuts):
    x, (up, down) = ongoing.signals(3), ratio
    x, sos = x - x[:, :1], signal.butter(4, 0.3, output="sos")
    filtered, resampled = (
        np.concatenate([step(chunk) for chunk in np.split(x, sorted(cuts), axis=1)], axis=1)
        for step in (causal.Filter(sos), causal.Resampler(Fraction(up, down)))
    )
    assert_allclose(filtered, signal.sosfilt(sos, x), atol=1e-9)
    delay = 10 * max(ratio) // down
    assert_allclose(resampled[:, delay:], signal.resample_poly(x, up, down, axis=1)[:, :-delay], atol=1e-9)


@pytest.mark.parametrize("learner", ["network", "pipeline", "auto", "ensemble", "trials"])
def test_a_stream_gives_what_sliding_over_the_file_gives(home, trained, new_signals, learner):
    model = trained(learner)
    table = model.predict_table(home / "new_raw.fif", stride=0.333)
    stream = model.stream(0.333, sfreq=100, ch_names=ongoing.CHANNELS[::-1])
    cuts = np.sort(np.random.default_rng(0).integers(0, 600, 25))
    decisions = [each for chunk in np.split(new_signals[::-1], cuts, axis=1) for each in stream.push(chunk)]
    assert len(decisions) == (14 if learner == "trials" else 16)
    assert_allclose([each.time for each in decisions], table.end)
    assert_allclose([each.probabilities for each in decisions], tiny.probabilities(table), atol=1e-4)
    assert [each.prediction for each in decisions] == table.label.tolist()
    assert set(table.true_label) == {"rest", "", "task"} and not table.in_training.any()


def test_a_regression_model_decodes_a_stream(tmp_path):
    x, level = ongoing.signals(60), np.repeat(np.random.default_rng(0).uniform(-1, 1, 60), 100)
    x[0] *= np.exp(level)
    source = ongoing.save(tmp_path / "a_raw.fif", ongoing.raw(x, level=level))
    config = ongoing.config(
        "tangent_lr", data__source=str(source), data__windows=(1, 1), data__target="level"
    )
    assert jeeg.run(config, tmp_path / "run", report=False).r2.item() > 0.8
    model = jeeg.load_model(tmp_path / "run")
    assert_allclose([each.prediction for each in model.stream().push(x)], model.predict(x), atol=1e-5)


def test_sliding_windows_that_overlap_training_trials_are_marked(home, trained, capsys):
    assert main(["predict", str(home / "pipeline"), str(home / "train_raw.fif"), "--stride=0.37"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    tested = pd.read_csv(home / "pipeline" / "probabilities.csv").whole
    inside = (table.start // 4).isin(tested) & ((table.end - 0.005) // 4).isin(tested)
    assert inside.sum() > 20 and (table.in_training == ~inside).all()
    joined = trained("pipeline").predict_table(home / "train_raw.fif", stride=0.37, whole=True)
    assert joined.p_task.item() == pytest.approx(table.p_task.mean())


def test_a_stream_fills_nan_and_raises_for_wrong_arguments(home, trained, new_signals):
    stream, with_nan = trained("pipeline").stream(), np.where(np.arange(600) == 50, np.nan, new_signals)
    assert stream.ch_names == ("C4", "C3", "Cz")
    assert [each.prediction for each in stream.push(with_nan[[2, 0, 1]])][::10] == ["rest", "task"]
    for call, message in [
        (lambda: trained("zero phase").stream(), "Train it with data.filter=causal"),
        (lambda: trained("network").stream(), "give the stream's rate"),
        (lambda: trained("auto").stream(ch_names="C3,C4"), "no channel Cz"),
        (lambda: trained("auto").stream(0), "above 0 seconds"),
        (lambda: trained("auto").stream(sfrq=3), "Did you mean 'sfreq'"),
        (lambda: stream.push(new_signals.T), "Transpose it"),
        (lambda: trained("trials").predict(np.zeros((2, 3, 200)), stride=1), "leave the stride out"),
    ]:
        with pytest.raises(jeeg.JeegError, match=message):
            call()


@pytest.fixture
def fake_lsl(new_signals, monkeypatch):
    """What jeeg uses of `mne_lsl.lsl`, which would look for streams on the network."""
    info = SimpleNamespace(name="cap", stype="EEG", source_id="", sfreq=100.0, dtype=float, n_channels=3)
    info.get_channel_names, info.get_channel_units = lambda: ongoing.CHANNELS, lambda: None
    stamps = 1000 + np.arange(600) / 100 + 5 * (np.arange(600) >= 450)
    chunks = zip(np.array_split(new_signals.T, 37), np.array_split(stamps, 37), strict=True)
    inlet = SimpleNamespace(open_stream=dict, close_stream=dict, flush=dict, get_sinfo=lambda **_: info)
    inlet.pull_chunk = lambda **_: next(chunks, ((), ()))
    module = SimpleNamespace(resolve_streams=lambda **_: [info], StreamInlet=lambda _: inlet)
    monkeypatch.setitem(sys.modules, "mne_lsl.lsl", module)
    monkeypatch.setattr(lsl, "_SILENT_SECONDS", 0.01)


def test_the_predict_command_decodes_a_fake_lsl_stream(home, trained, fake_lsl, capsys):
    command = ["predict", str(home / "pipeline")]
    assert main([*command, "lsl:cap", "--seconds=6"]) == 0
    live, offline = (
        pd.read_csv(io.StringIO(capsys.readouterr().out)),
        trained("pipeline").predict_table(home / "new_raw.fif"),
    )
    assert_allclose(live.p_task[:8], offline.p_task[:8], atol=1e-4)
    assert_allclose(live.end, [*offline.end[:8], 5.5, 6])  # a full window after the lost samples
    assert_allclose(live.timestamp, 999.99 + live.end + 5 * (live.end > 5))
    for name, message in (("lsl:other", "from: cap (EEG"), ("lsl:", "has sent nothing")):
        assert main([*command, name]) == 2
        assert message in capsys.readouterr().err
