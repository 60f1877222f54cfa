"""Which trials train, validate and test each run. Nothing outside this package draws a split."""

from jeeg.splits.folds import Fold, Run
from jeeg.splits.leakage import check_no_leak
from jeeg.splits.nested_cv import inner_folds, with_validation
from jeeg.splits.outer_cv import describe, hold_out, make_folds, make_runs, pretraining_runs, training_fold
from jeeg.splits.protocols import SplitSettings, get_protocol

__all__ = [
    "Fold",
    "Run",
    "SplitSettings",
    "check_no_leak",
    "describe",
    "get_protocol",
    "hold_out",
    "inner_folds",
    "make_folds",
    "make_runs",
    "pretraining_runs",
    "training_fold",
    "with_validation",
]
