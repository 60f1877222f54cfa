"""Artifact controls: ridge decoders that see only what should not predict the label.

Each is fitted on the training trials of each fold, and its test predictions are tested against chance as a
model's are. docs/artifacts.md gives the rules, and `artifact_features.py` what each control sees.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jeeg.splits import Fold
from jeeg.splits.design import Design
from jeeg.splits.groups import group_ids
from jeeg.splits.sampling import folds_of_training_people
from jeeg.stats import artifact_features as features
from jeeg.stats import brain_responses, spectral_lines
from jeeg.stats.artifact_features import Control, Passband, evenly_spaced
from jeeg.stats.audit import WARNING, Finding
from jeeg.stats.chance import ChanceTest, chance_test
from jeeg.stats.formatting import format_named_p, format_score
from jeeg.stats.levels import ScoringLevel, at_level
from jeeg.stats.metrics import get_metric
from jeeg.stats.paired_tests import holm
from jeeg.stats.predictions import Predictions
from jeeg.stats.summary import ALPHA
from jeeg.stats.target_scoring import get_scoring
from jeeg.stats.trial_variance import Overlap
from jeeg.targets import Classification, Regression
from jeeg.trials import Trials

CHECK = "artifact"
COLUMNS = ("kind", "control", "metric", "score", "model_score", "chance", "p", "p_holm", "verdict")

# A control predicts well if it goes this share of the way from chance to a perfect score, and a third of the
# way from chance to the model's score.
_MIN_GAIN = {"balanced_accuracy": 0.25, "r2": 0.1}
_MIN_SHARE_OF_MODEL = 1 / 3
_MIN_SHARE_OF_CONTROL = 0.5  # for `must_also_predict`

_MAX_TRAINING_ROWS = 30_000  # of all folds together
_MIN_TRAINING_ROWS = 300  # of one fold
_MAX_Z = 4.0  # features are clipped, so that one wild trial does not decide a fit


class ControlInputs(NamedTuple):
    """What the controls are computed from. All arrays have one row for each of `trials`.

    Attributes:
        trials: Labelled trials, as the model gets them.
        folds: The folds of one seed, as indices into `trials`.
        design: The design, with the `unit_ids` of these trials.
        passband: The frequencies that reach the model.
        eog: (trial, channel, sample) eye channels that are not among the model's.
        before: The time before each trial's event.
        covariates: The columns of the participants' table, as text.
    """

    trials: Trials
    folds: Sequence[Fold]
    design: Design
    passband: Passband
    eog: np.ndarray | None
    before: Trials | None
    covariates: Mapping[str, np.ndarray]


class ScoredControl(NamedTuple):
    """A control's test against chance, and whether it meets its `must_also_predict` or `must_beat`."""

    control: Control
    test: ChanceTest
    p_holm: float
    is_specific: bool


def score_controls(inputs: ControlInputs, level: ScoringLevel, overlap: Overlap) -> list[ScoredControl]:
    """Fit and test every control that applies. `level` and `overlap` are those of the model's scores."""
    metric = get_metric(get_scoring(inputs.trials.target_type).chance_metrics[0])
    # A few test people prove little, so the training people are predicted too, each from the others.
    evidence_folds, evidence_overlap = inputs.folds, overlap
    if level == "person" and len(inputs.folds) == 1:
        evidence_folds = [*inputs.folds, *folds_of_training_people(inputs.trials, inputs.folds[0])]
        evidence_overlap = "folds"

    def test_of(values: np.ndarray, folds: Sequence[Fold] = evidence_folds) -> ChanceTest:
        return chance_test(at_level(_cross_validate(values, folds, inputs), level), metric, evidence_overlap)

    controls = _make_controls(inputs)
    tests = [test_of(control.features) for control in controls]
    scored = []
    for control, test, p_holm in zip(controls, tests, holm([test.p for test in tests]), strict=True):
        is_specific = True
        if test.passed and control.must_also_predict is not None:
            is_specific = _gain(test_of(control.must_also_predict)) >= _MIN_SHARE_OF_CONTROL * _gain(test)
        if test.passed and control.must_beat is not None:
            is_specific = test_of(control.must_beat).score < test.score
        # The score itself is always that of the test trials, like the model's.
        score = (
            test.score if evidence_folds is inputs.folds else test_of(control.features, inputs.folds).score
        )
        scored.append(ScoredControl(control, test._replace(score=score), p_holm, is_specific))
    return scored


def _make_controls(inputs: ControlInputs) -> list[Control]:
    trials, passband = inputs.trials, inputs.passband
    channels = evenly_spaced(len(trials.ch_names), features.MAX_CHANNELS)
    spectrum = spectral_lines.welch_spectrum(np.asarray(trials.X)[:, channels], trials.sfreq)
    training = np.unique(np.concatenate([fold.train for fold in inputs.folds]))
    is_visible = passband.contains(spectrum.freqs) & spectral_lines.has_signal(spectrum, training)

    controls: list[Control] = []
    if not brain_responses.has_code_response(spectrum, training, is_visible, trials):
        lines = brain_responses.suspect_lines(
            spectrum, training, is_visible, trials.y, inputs.design.label_level, passband.notches
        )
        is_background = is_visible.copy()
        for hz in (*spectrum.freqs[lines], *passband.notches):
            is_background &= np.abs(spectrum.freqs - hz) >= spectrum.flank_steps[0] * spectrum.resolution
        trial_sets = [training]
        for labels in (trials.y[training], trials.subject[training]):
            trial_sets += [training[labels == label] for label in np.unique(labels)]
        controls += features.line_controls(spectrum, lines, trial_sets)
        controls += features.muscle_controls(spectrum, is_background)
        controls += features.gain_controls(spectrum, is_background)
    controls += features.bad_channel_controls(trials)
    if passband.passes_eye_movement:
        controls += features.eye_controls(trials, inputs.eog)
    if inputs.before is not None:
        controls.append(features.pre_event_control(inputs.before, passband))
    return [*controls, *features.covariate_controls(inputs.covariates)]


def _cross_validate(values: np.ndarray, folds: Sequence[Fold], inputs: ControlInputs) -> Predictions:
    """Predict each fold's test trials from (trial, feature) values, by ridge regression."""
    trials, units = inputs.trials, inputs.design.unit_ids
    values, y = values.astype(float), trials.outcome
    encode = _ENCODERS[type(trials.target_type)]
    scoring = get_scoring(trials.target_type)
    max_rows = max(_MIN_TRAINING_ROWS, _MAX_TRAINING_ROWS // len(folds))
    outputs = []
    for fold in folds:
        train = fold.train[evenly_spaced(len(fold.train), max_rows)]
        targets, weights = encode(y[train], len(trials.classes))
        mean = weights @ values[train]
        scale = np.sqrt(weights @ (values[train] - mean) ** 2)
        scale[np.ptp(values[train], axis=0) == 0] = np.inf
        X, X_test = (np.clip((values[rows] - mean) / scale, -_MAX_Z, _MAX_Z) for rows in (train, fold.test))
        centre, intercept = weights @ X, weights @ targets
        weighted = (X - centre).T * weights
        penalty = X.shape[1] / len(np.unique(units[train]))  # features for each independent observation
        coefficients = np.linalg.solve(weighted @ X + penalty * np.eye(X.shape[1]), weighted @ targets)
        outputs.append(scoring.outputs((X_test - centre) @ coefficients + intercept, intercept[0]))

    test = np.concatenate([fold.test for fold in folds])
    subject, group = group_ids(trials.subject[test]), np.unique(units[test], return_inverse=True)[1]
    return Predictions(np.zeros(len(test), int), subject, group, y[test], np.concatenate(outputs))


def _encode_classes(y: np.ndarray, n_classes: int) -> tuple[np.ndarray, np.ndarray]:
    weights = 1 / np.bincount(y)[y]
    return np.eye(n_classes)[y], weights / weights.sum()


def _encode_numbers(y: np.ndarray, n_classes: int) -> tuple[np.ndarray, np.ndarray]:
    return y[:, None], np.full(len(y), 1 / len(y))


# Each returns the (trial, output) targets of the ridge regression, and (trial,) weights that sum to 1.
_ENCODERS = {Classification: _encode_classes, Regression: _encode_numbers}


def _gain(test: ChanceTest) -> float:
    return (test.score - test.level) / (1 - test.level)


def judge_controls(scored: Sequence[ScoredControl], model: ChanceTest) -> tuple[pd.DataFrame, list[Finding]]:
    """Return controls.csv, and a finding for the best control of each cause that predicts the label well."""
    rows = []
    warned_by_cause: dict[str, list[ScoredControl]] = {}
    for each in sorted(scored, key=lambda each: -each.test.score):
        control, test = each.control, each.test
        if test.too_few_units:
            verdict = "too few independent units"
        elif not each.p_holm < ALPHA / 2:
            verdict = "not clearly above chance"
        elif not each.is_specific:
            verdict = "not specific"
        elif _gain(test) < max(_MIN_GAIN[test.metric], _MIN_SHARE_OF_MODEL * _gain(model)):
            verdict = "weak"
        else:
            verdict = WARNING
            warned_by_cause.setdefault(control.cause, []).append(each)
        scores = (test.score, model.score, test.level, test.p, each.p_holm)
        rows.append((control.kind, control.name, test.metric, *scores, verdict))
    findings = [Finding(CHECK, WARNING, _message(warned, model)) for warned in warned_by_cause.values()]
    return pd.DataFrame(rows, columns=list(COLUMNS)).sort_values("p", kind="stable"), findings


def _message(warned: Sequence[ScoredControl], model: ChanceTest) -> str:
    best, *others = warned
    metric = get_metric(best.test.metric)

    def show(score: float) -> str:
        return f"{format_score(score)}%" if metric.target_type is Classification else f"{score:.3f}"

    also = f" So does {' and '.join(each.control.name for each in others)}." if others else ""
    name = best.control.name
    return (
        f"{name[0].upper()}{name[1:]} alone predicts the label: {metric.label} {show(best.test.score)}, "
        f"against the model's {show(model.score)} (chance {show(best.test.level)}, "
        f"{format_named_p(best.p_holm, 'corrected p')}).{also} The model may be using {best.control.cause}. "
        f"{best.control.remedy}"
    )
