"""Model selection by nested cross-validation: `auto`, hyperparameter search and stacking."""
