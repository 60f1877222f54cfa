"""The names of the files in a work folder. docs/config.md describes their contents.

Released folders must stay readable, so these names cannot change.
"""

MANIFEST = "config.json"  # the config, library versions, and a description of the data and the split
CHECKPOINTS = "checkpoints"  # a folder with a subfolder for each run: see store.py
RESULTS = "results.csv"  # a row for each seed, fold and test subject
AGGREGATED_RESULTS = "whole_results.csv"  # the same, with windows aggregated to trials or recordings
HISTORY = "history.csv"  # a row for each run and epoch
PRETRAINING = "pretraining.csv"  # the same for the loss of `train.pretrain`
PROBABILITIES = "probabilities.csv"  # a row for each run and test trial
AUDIT = "audit.csv"  # a row for each finding about the split, such as a leak
CONTROLS = "controls.csv"  # a row for each artifact control
WITHOUT_LINE_NOISE = "without_line_noise.csv"  # the score of `auto` once a flagged line is removed
PERMUTATIONS = "permutations.csv"  # a row for each training on permuted labels
TIMING = "timing.csv"  # the training time of one run
REPORT = "report.html"
LOCK = ".lock"  # held by the job that is writing to the folder

STUDY_MANIFEST = "study.json"  # marks the folder of a study, which holds a work folder for each config
