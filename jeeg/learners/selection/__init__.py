"""Model selection by nested cross-validation: `auto`, and hyperparameter search.

auto             races the `candidates` that its `budget` allows, and stacks the good ones
racing           cross-validates candidates on inner folds, and drops hopeless ones early
scorers          score and stack out-of-fold predictions, of classes or of a number
search_engine    the loop behind `search.*` and `jeeg tune`, with its `search_space` and `samplers`
search           the learner that `search.candidates` makes
"""
