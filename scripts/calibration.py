"""Simulate comparisons whose truth is known, and print how often the verdict errs. See docs/statistics.md.

python scripts/calibration.py [--repeats 1000] [--seed 0] [--designs WORD ...]

Splits, scores, tests and verdicts are jeeg's own code. The models are nearest-class-mean classifiers on a few
Gaussian features, so that a repeat takes milliseconds. They are fitted on each run's training trials, and
each seed adds noise to their weights. calibration_dependent.py has the designs with dependent trials.
"""

import argparse
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from calibration_dependent import DESIGNS as DEPENDENT_DESIGNS
from calibration_dependent import DependentDesign, DependentExperiment
from scipy.special import expit, ndtri

from jeeg import Trials
from jeeg.splits import SplitSettings, get_protocol, make_folds
from jeeg.stats import verdict
from jeeg.stats.chance import chance_test
from jeeg.stats.metrics import get_metric
from jeeg.stats.overall import TOO_FEW_UNITS, OverallTest
from jeeg.stats.overall_row import compare_predictions
from jeeg.stats.predictions import Predictions

N_FEATURES = 4
MARGIN = 0.02
TRUE_GAIN = 0.05  # of model a over model b, where the power is measured

# The relative standard deviation of the class separation: between subjects, and for one model within those.
SUBJECT_SD = 0.3
SUBJECT_BY_MODEL_SD = 0.12
# The weights of the feature noise that both models share and of each model's separate noise.
# Their squares add up to 1.
SHARED_NOISE = 0.8
SEPARATE_NOISE = 0.6
# With class means at -d and +d and unit noise, accuracy = Phi(d) and ROC AUC = Phi(d sqrt(2)).
SEPARATION_PER_Z = {"accuracy": 1, "roc_auc": 2**-0.5}


class Design(NamedTuple):
    """A simulated experiment.

    Attributes:
        trials: The number of trials of one subject.
        score: Model b's score with ideal weights.
        seed_noise: The standard deviation of the noise that a seed adds to the weights.
        one_target_in: One trial in so many is of class 1.
        group_size: So many consecutive trials have the same features, like overlapping windows.
    """

    subjects: int = 1
    seeds: int = 4
    trials: int = 400
    protocol: str = "pooled"
    metric: str = "accuracy"
    score: float = 0.72
    seed_noise: float = 0.25
    sessions: int = 2
    one_target_in: int = 2
    group_size: int = 1

    @property
    def overlap(self):
        """Where test trials are training trials of other runs."""
        if get_protocol(self.protocol).is_cross_validation:
            return "folds"
        return "seeds" if self.sessions == 1 else "none"


DESIGNS = {
    "1 subject, 4 seeds": Design(),
    "1 subject, 20 seeds": Design(seeds=20),
    "1 subject, deterministic learners": Design(seed_noise=0),
    "1 subject, seeds matter most": Design(seed_noise=0.7, trials=2000),
    "1 subject, a test share drawn for each seed": Design(sessions=1),
    "1 subject, windows in fives": Design(trials=2000, group_size=5),
    "1 subject, noise labels": Design(score=0.5),
    "5 subjects, 4 seeds": Design(subjects=5),
    "5 subjects, 20 seeds": Design(subjects=5, seeds=20),
    "20 subjects, 4 seeds": Design(subjects=20, trials=200),
    "20 subjects, 20 seeds": Design(subjects=20, seeds=20, trials=200),
    "`kfold`, 1 subject": Design(protocol="kfold"),
    "`kfold`, 1 subject, weak signal": Design(protocol="kfold", score=0.6, trials=200, seed_noise=0),
    "`kfold`, 1 subject, noise labels": Design(protocol="kfold", score=0.5, trials=200, seed_noise=0),
    "`kfold`, 5 subjects": Design(subjects=5, trials=200, protocol="kfold"),
    "`cross_subject`, 5 subjects": Design(subjects=5, trials=200, protocol="cross_subject"),
    "`cross_subject`, 20 subjects": Design(subjects=20, trials=100, protocol="cross_subject"),
    "ROC AUC, 1 target in 8, 1 subject": Design(trials=1600, metric="roc_auc", one_target_in=8, score=0.8),
    "ROC AUC, 1 target in 8, 5 subjects": Design(
        subjects=5, trials=800, metric="roc_auc", one_target_in=8, score=0.8
    ),
}


class Repeat(NamedTuple):
    """The result of one simulated comparison."""

    verdict: str
    overall: OverallTest
    is_above_chance: bool


class Experiment:
    """The labels and folds of a design, for which features and predictions are drawn anew in every repeat."""

    def __init__(self, design, rng, *, has_signal=True):
        self.design = design if has_signal else design._replace(score=0.5)
        self.rng = rng
        self.subject, position = np.indices((design.subjects, design.trials)).reshape(2, -1)
        self.y = (position // design.group_size % design.one_target_in == 0).astype(int)
        session = position * design.sessions // design.trials
        trials = Trials(np.zeros((len(self.y), 1, 1)), self.y, 1, subject=self.subject, session=session)
        settings = SplitSettings(design.protocol, validation=0)
        self.folds_by_seed = [make_folds(trials, settings, seed) for seed in range(design.seeds)]

        # The trial and the seed of each row of the predictions.
        tested = [np.concatenate([fold.test for fold in folds]) for folds in self.folds_by_seed]
        self.row_trial = np.concatenate(tested)
        self.row_seed = np.repeat(range(design.seeds), [len(test) for test in tested])

    def draw_predictions(self, gain):
        """Return the scoring level and two models' predictions. The first's ideal score is `gain` higher."""
        subject_effect = self._draw_subject_factors(SUBJECT_SD)
        shared_noise = self._draw_noise()
        a = self._predict(self._draw_features(self.design.score + gain, subject_effect, shared_noise))
        b = self._predict(self._draw_features(self.design.score, subject_effect, shared_noise))
        return "subject", a, b

    def _draw_subject_factors(self, standard_deviation):
        deviations = self.rng.normal(0, standard_deviation, self.design.subjects)
        return 1 + deviations if self.design.subjects > 1 else np.ones(1)

    def _draw_noise(self):
        n_groups = len(self.y) // self.design.group_size
        return self.rng.normal(size=(n_groups, N_FEATURES)).repeat(self.design.group_size, axis=0)

    def _draw_features(self, score, subject_effect, shared_noise):
        """Return one model's (trial, feature) features."""
        separation = ndtri(score) * SEPARATION_PER_Z[self.design.metric]
        subject_factor = subject_effect * self._draw_subject_factors(SUBJECT_BY_MODEL_SD)
        class_sign = 2 * self.y - 1
        direction = np.full(N_FEATURES, N_FEATURES**-0.5)
        signal = np.outer(class_sign * separation * subject_factor[self.subject], direction)
        return SHARED_NOISE * shared_noise + SEPARATE_NOISE * self._draw_noise() + signal

    def _predict(self, X):
        """Fit a model for each seed and fold, and return the predictions for their test trials."""
        p_class_1 = []
        for folds in self.folds_by_seed:
            weight_noise = self.design.seed_noise * self.rng.normal(size=N_FEATURES)
            for fold in folds:
                weights = self._fit(X[fold.train], self.y[fold.train]) + weight_noise
                p_class_1.append(expit(X[fold.test] @ weights))
        p = np.concatenate(p_class_1)
        trial = self.row_trial
        return Predictions(
            seed=self.row_seed,
            subject=self.subject[trial],
            group=trial // self.design.group_size,
            y=self.y[trial],
            outputs=np.column_stack([1 - p, p]),
        )

    def _fit(self, X, y):
        """Return the unit vector from the mean of class 0 to that of class 1."""
        if self.design.overlap == "none":
            # With one fixed training set the verdict is about the models that it gave, so they must not vary.
            weights = np.ones(N_FEATURES)
        else:
            weights = X[y == 1].mean(axis=0) - X[y == 0].mean(axis=0)
        return weights / np.linalg.norm(weights)


def compare(design, level, a, b):
    """Test two models' predictions as `jeeg compare` does, without going through tables."""
    metric = get_metric(design.metric)
    chance_tests = [chance_test(model, metric, design.overlap) for model in (a, b)]
    result = compare_predictions(
        a, b, metric, MARGIN, level=level, overlap=design.overlap, chance_tests=chance_tests
    )
    row = SimpleNamespace(  # Holm's correction changes nothing for a single pair
        metric=metric.name,
        mean_difference=result.test.mean_difference,
        p_holm=result.test.p,
        p_equivalent_holm=result.test.p_equivalent,
        above_chance=result.above_chance,
    )
    return Repeat(verdict.decide(row), result.test, chance_tests[0].passed)


def simulate(design, gain, repeats, seed, *, has_signal=True):
    """Return a `Repeat` for each of `repeats` comparisons in which model a is better by `gain`."""
    make_experiment = DependentExperiment if isinstance(design, DependentDesign) else Experiment
    experiment = make_experiment(design, np.random.default_rng(seed), has_signal=has_signal)
    return [compare(design, *experiment.draw_predictions(gain)) for _ in range(repeats)]


def rate_of(results, *verdicts):
    return np.mean([result.verdict in verdicts for result in results])


def mean_difference(results):
    return np.mean([result.overall.mean_difference for result in results])


def coverage(results, true_difference):
    return np.mean([result.overall.ci_low <= true_difference <= result.overall.ci_high for result in results])


def find_gain(design, repeats, seed):
    """Return the gain in ideal score that leaves about `TRUE_GAIN` after training and the seeds' noise."""
    # Two short pilot simulations each rescale the gain, by a factor of at most 2.
    gain = TRUE_GAIN
    for attempt in range(2):
        pilot = simulate(design, gain, max(repeats // 4, 10), [seed, 1, attempt])
        gain *= np.clip(TRUE_GAIN / max(mean_difference(pilot), 1e-3), 0.5, 2)
    return gain


def error_rates(design, repeats, seed):
    """Return the rates of a design of independent trials, by their headings."""
    gain = find_gain(design, repeats, seed)
    noise = simulate(design, 0, repeats, [seed, 3], has_signal=False)
    equal = simulate(design, 0, repeats, [seed, 0])
    at_margin = simulate(design, gain * MARGIN / TRUE_GAIN, repeats, [seed, 4])
    unequal = simulate(design, gain, repeats, [seed, 2])
    return {
        'False "above chance"': np.mean([result.is_above_chance for result in noise]),
        "False winners": rate_of(equal, verdict.BETTER, verdict.WORSE),
        "False equivalence": rate_of(at_margin, verdict.EQUIVALENT),
        "Covers 0": coverage(equal, 0),
        "Covers 5 points": coverage(unequal, mean_difference(unequal)),
        "Power": rate_of(unequal, verdict.BETTER),
    }


def dependent_error_rates(design, repeats, seed):
    """Return the rates of a design of dependent trials, by their headings."""
    noise = simulate(design, 0, repeats, [seed, 3], has_signal=False)
    equal = simulate(design, 0, repeats, [seed, 0])
    return {
        'False "above chance"': np.mean([result.is_above_chance for result in noise]),
        "False winners, no signal": rate_of(noise, verdict.BETTER, verdict.WORSE),
        "False winners, signal": rate_of(equal, verdict.BETTER, verdict.WORSE),
        # Equivalence is found most often where the models are equal, so this bounds the rate of false ones.
        "Equivalence, at most": rate_of(equal, verdict.EQUIVALENT),
        "Signal found": np.mean([result.is_above_chance for result in equal]),
        "Too few units": np.mean([result.overall.note == TOO_FEW_UNITS for result in equal]),
    }


def print_table(designs, rates_of, args):
    has_header = False
    for name, design in designs.items():
        if not any(word in name for word in args.designs):
            continue
        rates = rates_of(design, args.repeats, args.seed)
        if not has_header:
            print(f"\n| Design | {' | '.join(rates)} |\n{'|---' * (1 + len(rates))}|")
            has_header = True
        print(f"| {name} | {' | '.join(f'{rate:.1%}' for rate in rates.values())} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--repeats", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--designs", nargs="+", default=[""], help="only those whose name holds one of these")
    parser.add_argument("--only", choices=["independent", "dependent"], help="only one of the two tables")
    args = parser.parse_args()
    if args.only != "dependent":
        print_table(DESIGNS, error_rates, args)
    if args.only != "independent":
        print_table(DEPENDENT_DESIGNS, dependent_error_rates, args)


if __name__ == "__main__":
    main()
