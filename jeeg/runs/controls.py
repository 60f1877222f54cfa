"""Run the artifact controls of a work folder: gather what they need, and write controls.csv."""

import dataclasses
import logging
import re
import weakref
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jeeg import files
from jeeg.config import Config
from jeeg.data import file_names, sources
from jeeg.data.channel_types import type_from_name
from jeeg.data.cleaning import CleanedData, Cleaning
from jeeg.data.dataset import Dataset
from jeeg.data.loading import load_trials
from jeeg.data.readers import event_files, sidecars
from jeeg.data.recording import Reading
from jeeg.data.settings import DataSettings, KeyRole
from jeeg.errors import JeegError
from jeeg.runs import layout
from jeeg.splits import Fold
from jeeg.splits.design import make_design
from jeeg.splits.sampling import subsample_folds
from jeeg.stats.artifact_features import Passband, evenly_spaced
from jeeg.stats.artifacts import ControlInputs, ScoredControl, judge_controls, score_controls
from jeeg.stats.audit import Finding
from jeeg.stats.chance import model_chance_test
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.target_scoring import get_scoring
from jeeg.stats.trial_variance import train_test_overlap
from jeeg.trials import Trials

log = logging.getLogger("jeeg")

_MAX_FOLDS = 200
_MAX_FOLDS_PER_SUBJECT_PROTOCOL = 20  # these folds share no trials, so more would leave each too few
_TRIAL_LIMITS = (200, 3000)
_MAX_VALUES = 2**25
_MIN_SAMPLES = 8
_BEFORE_EVENT = (-0.5, 0.0)  # seconds
_MIN_FOUND_SHARE = 0.8
_SUBJECT_COLUMNS = ("participant_id", "subject", "subject_id", "participant", "patient", "sub", "id")

# The cells of a study share a `Dataset`, and so its controls.
_SCORED: weakref.WeakKeyDictionary[Dataset, dict[str, list[ScoredControl]]] = weakref.WeakKeyDictionary()


def audit_artifacts(
    config: Config, data: Dataset, folds: Sequence[Fold], model: ModelScores, folder: Path
) -> list[Finding]:
    """Write controls.csv for the folds of one seed, and return the findings. An error is only logged."""
    (folder / layout.CONTROLS).unlink(missing_ok=True)
    if not config.audit.artifacts or data.trials.X.shape[2] < _MIN_SAMPLES:
        return []
    try:
        model_test = model_chance_test(model, get_scoring(model.target_type).chance_metrics[0])
        if model_test is None or np.isnan(model_test.score):
            return []
        known = _SCORED.setdefault(data, {})
        overlap = train_test_overlap(model.results)
        key = repr((config.split, _passband(config), model.level, overlap))
        if key not in known:
            known[key] = score_controls(_gather_inputs(config, data, folds), model.level, overlap)
        table, findings = judge_controls(known[key], model_test)
        files.write_csv(folder / layout.CONTROLS, table)
    except Exception as error:  # the scores must be reported even if a control fails
        log.warning(f"The artifact controls could not be run ({type(error).__name__}: {error}).")
        return []
    return findings


def _passband(config: Config) -> Passband:
    """Return `data.band`, narrowed by `data.resample`."""
    low, high = config.data.band or (0.0, 0.0)
    return Passband(low, min(high or np.inf, (config.data.resample or np.inf) / 2), config.data.notch or ())


def _gather_inputs(config: Config, data: Dataset, folds: Sequence[Fold]) -> ControlInputs:
    design = make_design(data.trials, config.split)
    max_folds = _MAX_FOLDS_PER_SUBJECT_PROTOCOL if config.split.one_model_per_subject else _MAX_FOLDS
    folds = [folds[i].without_validation() for i in evenly_spaced(len(folds), max_folds)]
    first_training = folds[0].train
    folds = [dataclasses.replace(fold, train=data.keep_for_training(fold.train)) for fold in folds]
    max_trials = int(np.clip(_MAX_VALUES // data.trials.X[0].size, *_TRIAL_LIMITS))
    index, folds = subsample_folds(data.trials, folds, max_trials)
    trials = data.trials.take(index)
    if data.settings.cleans:  # the features are computed once, so all folds get the first one's cleaning
        trials = CleanedData(
            data, Cleaning.fit(data.trials.take(first_training), data.settings), index
        ).trials
    trials = trials.replace(X=np.asarray(trials.X))
    passband = _passband(config)
    # Where a label lasts, the time before an event has that label too.
    has_events = design.label_level == "trial" and not trials.are_windows
    return ControlInputs(
        trials,
        folds,
        dataclasses.replace(design, unit_ids=design.unit_ids[index]),
        passband,
        eog=_eog_channels(data, trials) if passband.passes_eye_movement else None,
        before=_before_event(data, trials) if has_events else None,
        covariates={} if data.is_given else _covariates(data.settings, trials),
    )


def _read_again(data: Dataset, trials: Trials, **changes: object) -> Trials | None:
    """Read the events of `trials` with other keys, or return None if the source cannot give most of them."""
    if data.is_given or not np.isfinite(trials.onset).all():
        return None
    try:
        settings = dataclasses.replace(data.settings.for_prediction(), **changes)  # type: ignore[arg-type]
        other = load_trials(settings, verbose=False)
    except JeegError:
        return None

    def events(of: Trials) -> list[tuple[str, str, str, float]]:
        return list(zip(of.subject, of.session, of.recording, of.onset.round(1), strict=True))

    position = {event: i for i, event in enumerate(events(other))}
    rows = np.array([position.get(event, -1) for event in events(trials)])
    is_found = rows >= 0
    if is_found.mean() < _MIN_FOUND_SHARE:
        return None
    # An event at the edge of a recording gets another event's signal, drawn without regard to the label.
    rows[~is_found] = np.random.default_rng(0).choice(rows[is_found], np.count_nonzero(~is_found))
    return other.take(rows)


def _eog_channels(data: Dataset, trials: Trials) -> np.ndarray | None:
    """Return the EOG channels that the reader has left out, unless they were regressed out of the EEG."""
    is_regressed = data.settings.eog_regression
    names_in_notes = (name for note in trials.notes for name in re.split(r"[,:] |\.$", note))
    # The notes list the channels that were left out, which saves reading a source that has no EOG.
    if data.settings.eog or is_regressed or "eog" not in map(type_from_name, names_in_notes):
        return None
    other = _read_again(
        data, trials, eog=True, channels=None, whiten="none", align=False, align_by="covariance"
    )
    if other is None:
        return None
    is_eog = [type_from_name(name) == "eog" and name not in trials.ch_names for name in other.ch_names]
    return np.asarray(other.X)[:, is_eog] if any(is_eog) else None


def _before_event(data: Dataset, trials: Trials) -> Trials | None:
    """Return the time before each event: unfiltered if possible, since a filter spreads a response back."""
    if trials.tmin + trials.X.shape[2] / trials.sfreq <= 0:  # that time is what the study is about
        return None
    if data.settings.window:
        unprocessed = DataSettings().values(KeyRole.PREPROCESSING)
        kept = {"window": _BEFORE_EVENT, "resample": data.settings.resample}
        before = _read_again(data, trials, **(unprocessed | kept))
        if before is not None:
            X = np.asarray(before.X)
            # data.baseline removes the offset from what the model sees.
            return before.replace(X=X - X[..., -1:]) if data.settings.baseline else before
    n_samples = round(-trials.tmin * trials.sfreq)
    if _MIN_SAMPLES <= n_samples < trials.X.shape[2]:
        return trials.replace(X=np.asarray(trials.X)[..., :n_samples])
    return None


def _covariates(settings: DataSettings, trials: Trials) -> dict[str, np.ndarray]:
    """Return each trial's cell in the columns of `data.table` or participants.tsv, the label's aside."""
    table = Path(settings.table).expanduser() if settings.table else None
    if table is None:
        paths = [path for source in sources.resolve(settings.source) for path in source.paths[:1]]
        table = sidecars.participants_table(paths[0]) if len(paths) == 1 else None
    if table is None:
        return {}
    columns = event_files.read_columns(table, Reading(settings), *_SUBJECT_COLUMNS)
    ids = next((columns[name] for name in _SUBJECT_COLUMNS if name in columns), [])
    # `P01` and `sub-01` are read as they would be in a file's name.
    bare = [file_names.identify(Path(f"{cell}.x")).subject if cell else None for cell in ids]
    subjects, subject_of_trial = np.unique(trials.subject, return_inverse=True)
    rows_by_subject = [
        [i for i, cell in enumerate(ids) if bare[i] == subject or file_names.same_id(cell, subject)]
        for subject in subjects
    ]

    label = (settings.target or settings.label_from or "").casefold()
    covariates = {}
    for name, cells in columns.items():
        values = [{cells[row] for row in rows} for rows in rows_by_subject]
        is_of_subject = all(len(distinct) <= 1 for distinct in values)
        if is_of_subject and name not in (label, *_SUBJECT_COLUMNS):
            column = np.array([min(distinct, default="") for distinct in values])[subject_of_trial]
            if (column != trials.labels).any():
                covariates[name] = column
    return covariates
