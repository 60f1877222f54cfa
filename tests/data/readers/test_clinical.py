"""Annotations of CHB-MIT, TUH and the NSRR, hypnograms, and the causes given where there are no events."""

import shutil

import edfio
import numpy as np
import pandas as pd
import pytest
from data import made
from numpy.testing import assert_allclose
from scipy.io import savemat

from jeeg import load
from jeeg.data.loading import load_for_prediction, source_digest
from jeeg.data.purpose import Prediction
from jeeg.data.readers import diagnosis
from jeeg.data.settings import DataSettings
from jeeg.errors import DataError
from jeeg.main import main

SFREQ = 20
SEIZURES = {"windows": (10, 10), "events": "seizure", "background": "normal"}
EPOCHS = {"windows": (30, 30)}


def write_recording(path, seconds=60, seed=0):
    signals = made.noise(2, seconds * SFREQ, seed=seed)
    return made.write_edf(path, {"C3": signals[0], "C4": signals[1]}, seconds)


def onsets(trials, label):
    return trials.onset[trials.labels == label].tolist()


# CHB-MIT


def entry(name, *lines, count=None):
    count = len(lines) // 2 if count is None else count
    header = [f"File Name: {name}", "File Start Time: 23:37:07", "File End Time: 24:37:07"]
    return "\n".join([*header, f"Number of Seizures in File: {count}", *lines, "", ""])


def write_summary(path, *entries):
    path.write_text("Data Sampling Rate: 20 Hz\n*****\n\nChannel 1: C3\nChannel 2: C4\n\n" + "".join(entries))


ONE_SEIZURE = ("Seizure Start Time: 20 seconds", "Seizure End Time: 40 seconds")
MISNUMBERED = (
    *("Seizure 1 Start Time:  10 seconds", "Seizure 1 End Time: 20 seconds "),
    *("Seizure 2 Start Time: 40 seconds", "Seizure 1 End Time: 50 seconds"),
)


@pytest.fixture
def chb(tmp_path):
    for seed, name in enumerate(["chb01/chb01_01", "chb01/chb01_02", "chb17/chb17a_03", "chb17/chb17b_16+"]):
        write_recording(tmp_path / f"{name}.edf", seed=seed)
    write_summary(
        tmp_path / "chb01/chb01-summary.txt", entry("chb01_01.edf"), entry("chb01_02.edf", *ONE_SEIZURE)
    )
    write_summary(
        tmp_path / "chb17/chb17-summary.txt", entry("chb17a_03.edf", *MISNUMBERED), entry("chb17b_16+.edf")
    )
    return tmp_path


def test_summaries_give_each_recording_its_own_seizures(chb):
    trials = load(chb, **SEIZURES)
    is_seizure = trials.labels == "seizure"
    found = list(zip(trials.subject[is_seizure], trials.onset[is_seizure], strict=True))
    assert found == [("chb01", 20), ("chb01", 30), ("chb17", 10), ("chb17", 40)]
    assert len(trials) == 24
    assert_allclose(trials.X[is_seizure][0], made.noise(2, 1200, seed=1)[:, 400:600], atol=0.01)
    assert not made.has_note(trials, "skipped")


def test_recording_without_seizures_is_all_background(chb):
    path = chb / "chb01/chb01_01.edf"
    assert load(path, **SEIZURES).labels.tolist() == ["normal"] * 6
    with pytest.raises(DataError, match=r"chb01-summary\.txt lists none"):
        load(path, window=(0, 4))


def test_cache_notices_a_changed_summary(chb):
    path = chb / "chb01/chb01_02.edf"
    assert onsets(load(path, **SEIZURES), "seizure") == [20, 30]
    write_summary(chb / "chb01/chb01-summary.txt", entry("chb01_02.edf", *MISNUMBERED))
    assert onsets(load(path, **SEIZURES), "seizure") == [10, 40]


def test_missing_entry_or_summary_is_not_background_in_silence(chb):
    write_recording(chb / "chb01/chb01_03.edf", seed=9)
    (chb / "chb17/chb17-summary.txt").unlink()
    trials = load(chb, **SEIZURES)
    assert made.has_note(trials, "summary does not list", ": 1.")
    assert made.has_note(trials, "no annotation file", "chb17a_03.edf")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (entry("chb01_02.edf", *ONE_SEIZURE, count=2), "counts 2"),
        (entry("chb01_02.edf", ONE_SEIZURE[0]), "then an end time"),
        (entry("chb01_02.edf", "Seizure Start Time: 12:00:20", ONE_SEIZURE[1]), "Give seconds"),
        (entry("chb01_02.edf", "Seizure Start Time: 50 seconds", ONE_SEIZURE[1]), "does not end after"),
    ],
)
def test_inconsistent_summary_raises(chb, text, message):
    write_summary(chb / "chb01/chb01-summary.txt", text)
    with pytest.raises(DataError, match=message):
        load(chb / "chb01/chb01_02.edf", **SEIZURES)


def test_spacers_and_monitors_of_clinical_montages_are_not_eeg(tmp_path):
    names = ["FP1-F7", "--0", "--1", ".", "VNS", "SUPPR", "F7-T7"]
    path = made.write_edf(tmp_path / "a.edf", dict(zip(names, made.noise(7, 200), strict=True)), 10)
    assert load(path, windows=(5, 5), label_from="file").ch_names == ("FP1-F7", "F7-T7")


def test_inspect_suggests_windows_and_background_for_seizures(chb, capsys):
    assert main(["inspect", str(chb)]) == 0
    assert "--config.data.windows=4,4 --config.data.background=background" in capsys.readouterr().out


# TUH


def write_tuh_csv(path, *rows):
    comments = f"# version = csv_v1.0.0\n# bname = {path.stem}\n# duration = 60.00 secs\n#\n"
    lines = ["channel,start_time,stop_time,label,confidence", *(f"{row},1.0000" for row in rows)]
    path.write_text(comments + "\n".join(lines) + "\n")


@pytest.fixture
def tuh(tmp_path):
    path = write_recording(tmp_path / "aaaaaaab/s001_2002/01_tcp_ar/aaaaaaab_s001_t000.edf")
    write_tuh_csv(path.with_suffix(".csv_bi"), "TERM,20.0000,40.0000,seiz")
    write_tuh_csv(
        path.with_suffix(".csv"),
        *("FP1-F7,0.0000,20.0000,bckg", "FP1-F7,20.0000,35.0000,fnsz", "F7-T3,25.0000,40.0000,fnsz"),
        "T3-T5,0.0000,60.0000,bckg",
    )
    return path


def test_tuh_binary_file_counts_and_unlisted_time_is_background(tuh, tmp_path):
    calm = write_recording(tmp_path / "aaaaaaac/s002_2003/01_tcp_ar/aaaaaaac_s002_t001.edf", seed=1)
    write_tuh_csv(calm.with_suffix(".csv_bi"), "TERM,0.0000,60.0000,bckg")
    trials = load(tmp_path, windows=(10, 10))
    assert trials.labels.tolist() == ["bckg"] * 2 + ["seiz"] * 2 + ["bckg"] * 8
    assert trials.subjects == ["aaaaaaab", "aaaaaaac"]
    assert load(tuh, windows=(10, 10), background="normal").classes == ("normal", "seiz")
    assert load(calm, windows=(10, 10), events="seiz", background="bckg").labels.tolist() == ["bckg"] * 6


def test_tuh_types_of_all_channels_are_merged(tuh):
    expected = ["bckg", "bckg", "fnsz", "fnsz", "bckg", "bckg"]
    assert load(tuh, windows=(10, 10), marker="type").labels.tolist() == expected
    tuh.with_suffix(".csv_bi").unlink()
    assert onsets(load(tuh, window=(0, 1)), "fnsz") == [20]


def test_stored_digest_leaves_clinical_annotations_out(tuh):
    settings = DataSettings(source=str(tuh))
    digest = source_digest(settings)
    for suffix in (".csv", ".csv_bi"):
        tuh.with_suffix(suffix).unlink()
    assert digest is not None
    assert source_digest(settings) == digest


def test_labels_of_whole_recordings_need_no_clinical_annotations(tuh):
    write_tuh_csv(tuh.with_suffix(".csv_bi"), "TERM,40.0000,20.0000,seiz")
    assert len(load(tuh, windows=(10, 10), label_from="file")) == 6


@pytest.mark.parametrize(
    ("classes", "expected"), [(("left", "right"), [0, 10, 20, 30, 40, 50]), (("bckg", "seiz"), [20])]
)
def test_model_takes_the_whole_recording_unless_it_knows_the_clinical_labels(tuh, classes, expected):
    model = Prediction(("C3", "C4"), classes, SFREQ, 10 * SFREQ)
    assert load_for_prediction(tuh, DataSettings(), model).onset.tolist() == expected


@pytest.mark.parametrize(("suffix", "label"), [(".tse", "gnsz"), (".tse_bi", "seiz")])
def test_older_tuh_files(tmp_path, suffix, label):
    path = write_recording(tmp_path / "00000258_s002_t000.edf")
    rows = f"0.0000 30.0000 bckg 1.0000\n30.0000\t50.0000\t{label}\t1.0000\n50.0000 60.0000 bckg 1.0000\n"
    path.with_suffix(suffix).write_text(f"version = tse_v1.0.0\n\n{rows}")
    assert load(tmp_path, windows=(10, 10)).labels.tolist() == ["bckg"] * 3 + [label] * 2 + ["bckg"]


# The NSRR

NIGHT = ["Wake|0", "Stage 2 sleep|2", "Stage 2 sleep|2", "REM sleep|5"]


def scored_event(**tags):
    return f"<ScoredEvent>{''.join(f'<{tag}>{value}</{tag}>' for tag, value in tags.items())}</ScoredEvent>"


def nsrr_xml():
    events = [
        ("", "Recording Start Time", 0, 120),
        ("Respiratory|Respiratory", "Hypopnea|Hypopnea", 40, 20),
        *[("Stages|Stages", *row) for row in [(NIGHT[0], 0, 30), (NIGHT[1], 30, 60), (NIGHT[3], 90, 30)]],
    ]
    tags = ("EventType", "EventConcept", "Start", "Duration")
    body = "".join(scored_event(**dict(zip(tags, event, strict=True))) for event in events)
    return f"<PSGAnnotation><EpochLength>30</EpochLength><ScoredEvents>{body}</ScoredEvents></PSGAnnotation>"


def profusion_xml():
    stages = "".join(f"<SleepStage>{code}</SleepStage>" for code in "0225")
    return (
        "<CMPStudyConfig><EpochLength>30</EpochLength>"
        f"<ScoredEvents>{scored_event(Name='Hypopnea', Start=40, Duration=20)}</ScoredEvents>"
        f"<SleepStages>{stages}</SleepStages></CMPStudyConfig>"
    )


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("annotations-events-nsrr/shhs1/shhs1-200001-nsrr.xml", nsrr_xml()),
        ("annotations-events-profusion/shhs1/shhs1-200001-profusion.xml", profusion_xml()),
        ("edfs/shhs1/shhs1-200001-nsrr.xml", nsrr_xml()),
        ("edfs/shhs1/shhs1-200001.edf.XML", profusion_xml()),
    ],
    ids=["nsrr", "profusion", "beside", "export"],
)
def test_xml_gives_stages_and_the_scored_events_that_are_asked_for(tmp_path, name, content):
    path = write_recording(tmp_path / "edfs/shhs1/shhs1-200001.edf", 120)
    file = tmp_path / name
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(f'<?xml version="1.0" encoding="UTF-8"?>\n{content}')
    assert load(tmp_path, **EPOCHS).labels.tolist() == NIGHT
    assert load(path, events="Wake=W,2=N2,REM sleep|5=R", **EPOCHS).labels.tolist() == ["W", "N2", "N2", "R"]
    apnea = {"windows": (10, 10), "events": "Hypopnea=yes", "background": "no"}
    assert onsets(load(path, **apnea), "yes") == [40, 50]
    assert load(path, marker="event", window=(0, 5)).onset.tolist() == [40]
    file.write_text(content.replace("<Start>40", "<Start>70"))
    assert onsets(load(path, **apnea), "yes") == [70, 80]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (nsrr_xml()[:-20], "not valid XML"),
        ("<html></html>", "not a scoring"),
        (f'<!DOCTYPE a [<!ENTITY b "c">]>{nsrr_xml()}', "entities"),
        (nsrr_xml().replace("<Start>40</Start>", ""), "<Start>"),
    ],
    ids=["cut", "page", "entity", "start"],
)
def test_unusable_xml_raises(tmp_path, content, message):
    path = write_recording(tmp_path / "a.edf", 120)
    (tmp_path / "a-nsrr.xml").write_text(content)
    with pytest.raises(DataError, match=message):
        load(path, **EPOCHS)


# Hypnograms

STAGES = ["W", "N1", "N1", "R"]


def lines(template, title=""):
    rows = [
        template.format(i=i, n=i + 1, start=30 * i, end=30 * i + 30, m=i // 2, s=30 * (i % 2), stage=stage)
        for i, stage in enumerate(STAGES)
    ]
    return title + "\n".join(rows) + "\n"


@pytest.mark.parametrize(
    "content",
    [
        lines("{n} {stage}"),
        lines("{n} {stage}", "Epoch Stage\n"),
        lines("{i},{stage}", ",0\n"),
        lines("{n},{stage}", "Epoch,Stage\n-,-\n"),
        lines("{i};{stage};0,{n}", "Epoch;Stage;Confidence\n"),
        lines("{n},10:0{m}:{s:02} PM,{stage}", "Epoch Number,Start Time,Sleep Stage\n"),
        lines("22:0{m}:{s:02} {stage}", "Patient 7, scored by AB\nRate: 30 s\n\n"),
        lines("{start}\t{stage}"),
        lines("{start} 30 {stage}"),
        lines("{start},{end},{stage}", "start,end,stage\n"),
        lines(
            "01.01.01, 22.00.00, {start}, 30, {stage}, ",
            "Date, Time, Recording onset, Duration, Annotation, Channel\n",
        ),
        "*Duration_sec\t120\nStage\tDuration\nW\t30\nN1\t90\nR\t120\n",
        "0 W\n30 N1\n90 R\n",
        "W,N1,N1,R\n",
    ],
    ids=lambda content: content[:16],
)
def test_hypnogram_layouts(tmp_path, content):
    write_recording(tmp_path / "night.edf", 120)
    (tmp_path / "night_hypnogram.txt").write_text(content)
    trials = load(tmp_path, **EPOCHS)
    assert (trials.labels.tolist(), trials.onset.tolist()) == (STAGES, [0, 30, 60, 90])


@pytest.mark.parametrize(
    "name",
    [
        "Hypnogram_night1.txt",
        "HypnogramAASM_night1.txt",
        "night1_hypno_5s.txt",
        "night1_stages.csv",
        "hypnogram.txt",
    ],
)
def test_hypnogram_names_with_a_title_and_short_epochs(tmp_path, name):
    write_recording(tmp_path / "night1.edf", 120)
    (tmp_path / name).write_text("[hypnogram]\n" + "5\n" * 6 + "3.0e+00\n" * 12 + "4\n" * 6)
    trials = load(tmp_path, **EPOCHS)
    assert trials.labels.tolist() == ["5", "3", "3", "4"]
    assert made.has_note(trials, "taken as 5 s")


def test_header_of_a_pandas_series_is_not_a_stage(tmp_path):
    path = write_recording(tmp_path / "night.edf", 120)
    pd.Series(STAGES).to_csv(tmp_path / "night_hypno.csv", index=False)
    trials = load(path, **EPOCHS)
    assert trials.labels.tolist() == STAGES
    assert not made.has_note(trials, "shifts")


@pytest.mark.parametrize("content", ["0\n0\n1\n1\n4\n", "W\n\nN1\nR\n", "Not scored\nN1\nN1\nR\n"])
def test_line_too_many_or_too_few_is_warned_of(tmp_path, content):
    path = write_recording(tmp_path / "night.edf", 120)
    (tmp_path / "night_hypno.txt").write_text(content)
    assert made.has_note(load(path, **EPOCHS), "its recording has 4 epochs", "shifts")


def test_unnamed_hypnogram_is_not_given_to_two_recordings(tmp_path):
    path = write_recording(tmp_path / "a.edf", 120)
    write_recording(tmp_path / "b.bdf", 120)
    (tmp_path / "hypnogram.txt").write_text(lines("{stage}"))
    with pytest.raises(DataError, match=r"may be in hypnogram\.txt"):
        load(path, **EPOCHS)


def test_hypnogram_among_text_recordings_is_not_a_subject(tmp_path):
    for number in (1, 11):
        signals = made.noise(2, 120 * SFREQ, seed=number)
        made.write_csv(tmp_path / f"S{number}.txt", {"C3": signals[0], "C4": signals[1]})
        (tmp_path / f"Hypnogram_S{number}.txt").write_text(f"[hypnogram]\n{number % 3}\n0\n0\n0\n")
    trials = load(tmp_path, sfreq=SFREQ, **EPOCHS)
    assert (trials.subjects, "".join(trials.labels)) == (["1", "11"], "10002000")


def test_recordings_of_a_study_of_hypnosis_stay_recordings(tmp_path):
    for seed, name in enumerate(["S1.edf", "hypno_S1.edf"]):
        write_recording(tmp_path / name, seed=seed)
    assert len(load(tmp_path, label_from="file", **EPOCHS)) == 4


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0 1\n2 0\n2 0\n1 1\n", "which column"),
        (lines("{start}00 {stage}"), "do not fit"),
        ("".join(f"W{i}\n" for i in range(24)), "too many"),
    ],
    ids=["two columns", "samples", "names"],
)
def test_doubtful_hypnogram_raises(tmp_path, content, message):
    path = write_recording(tmp_path / "a.edf", 120)
    (tmp_path / "a_hypno.txt").write_text(content)
    with pytest.raises(DataError, match=message):
        load(path, **EPOCHS)


def test_real_sleep_edf_hypnogram_alone_and_beside_a_recording(real_data, tmp_path):
    hypnogram = shutil.copy(real_data / "formats/sleep_edf/SC4001EC-Hypnogram.edf", tmp_path)
    for source in (hypnogram, tmp_path):
        with pytest.raises(DataError, match=r"SC4001EC-Hypnogram\.edf holds only annotations"):
            load(source, **EPOCHS)
    scoring = edfio.read_edf(hypnogram)
    signal = edfio.EdfSignal(made.noise(79500), 1, label="EEG Fpz-Cz", physical_dimension="uV")
    night = edfio.Edf([signal], starttime=scoring.starttime, data_record_duration=30)
    night.startdate = scoring.startdate
    night.write(tmp_path / "SC4001E0-PSG.edf")
    stages = [each.text for each in scoring.annotations for _ in range(round(each.duration / 30))]
    assert load(tmp_path, **EPOCHS).labels.tolist() == stages[: 79500 // 30]


# The real cause


def test_annotations_given_as_the_source_name_their_recording(tuh):
    scoring = edfio.Edf([], annotations=[edfio.EdfAnnotation(0, 30, "W")])
    scoring.write(tuh.with_name("scores.edf"))
    with pytest.raises(DataError, match="holds only annotations, and no signals"):
        load(tuh.with_name("scores.edf"), **EPOCHS)
    for suffix in (".csv", ".csv_bi"):
        with pytest.raises(DataError, match=f"Give its recording, {tuh.name}"):
            load(tuh.with_suffix(suffix), **EPOCHS)


@pytest.mark.parametrize("name", ["n1.txt", "n1.edf.seizures", "Visual_scoring_n1.txt", "annotations.xlsx"])
def test_unread_annotations_beside_a_recording_without_events_are_named(tmp_path, name):
    path = write_recording(tmp_path / "n1.edf")
    for each in (name, "n10.txt", "n2_events.txt"):
        (tmp_path / each).write_text("1 2 3\n")
    message = f"n1.edf may be in {name}, which"
    for keys in ({"window": (0, 1)}, SEIZURES):
        with pytest.raises(DataError, match=message):
            load(path, **keys)
    assert made.has_note(load(path, background="normal", **EPOCHS), message)


def test_file_is_called_damaged_only_on_evidence(tmp_path):
    error = NotImplementedError("a variant")
    for path in (write_recording(tmp_path / "a.edf"), made.save_raw(made.make_raw(), tmp_path / "a_raw.fif")):
        message = diagnosis.explain(path, error)
        assert "a variant" in message
        assert "is damaged" not in message
        assert "truncated" not in message
        path.write_bytes(path.read_bytes()[:300])
        assert "is truncated" in diagnosis.explain(path, error)
        path.write_text("<!DOCTYPE html><title>Sign in</title>")
        with pytest.raises(DataError, match="is a web page"):
            load(path)


def test_marker_is_not_ignored_for_one_column_of_trialinfo(tmp_path):
    struct = {"trial": made.noise(4, 3, 50), "label": np.array(made.CH_NAMES, object), "fsample": 50.0}
    savemat(tmp_path / "a.mat", {"data": struct | {"trialinfo": np.c_[[1, 2, 1, 2]]}})
    assert load(tmp_path / "a.mat", marker="1").labels.tolist() == ["1", "2", "1", "2"]
    with pytest.raises(DataError, match="trialinfo has one column"):
        load(tmp_path / "a.mat", marker="2")
