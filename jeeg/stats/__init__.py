"""Metrics, statistical tests and verdicts. Arrays and tables go in, tables come out, and there is no I/O.

Scoring predictions:
    metrics: The table of metrics. Start here to add one.
    custom_metrics, metric_examples: `jeeg.register_metric`, and what it learns by calling the function.
    classification, regression: The formulas of the built-in metrics.
    influence, jackknife: Each trial's influence on a score, from which the score's variance follows.
    target_scoring: All that differs between scoring classes and scoring numbers.
    aggregation: Scores of whole trials or recordings, from their windows.

One model:
    model_scores, predictions: Its tables, and its test predictions as arrays.
    summary: Means and confidence intervals over seeds.
    chance: Whether it is above chance.
    audit: Whether its split leaks.
    artifacts: Whether an artifact predicts the label too.

Two models or more:
    comparison: The entry point, which builds comparison.csv with the modules below.
    pairing: Matches two models' scores by seed, fold and subject.
    paired_tests: Tests over seeds, subjects or folds alone.
    overall, overall_row, trial_variance: The test over seeds, test trials and subjects together.
    verdict, formatting: The result in words.
    meta_analysis: One result from several datasets.
"""
