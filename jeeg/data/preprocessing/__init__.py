"""From a `Recording` to `Trials`. Start with `steps`, which lists the preprocessing steps in their order.

steps                       the order; signal_steps and trial_steps define the steps
epoching                    one recording -> trials, through `continuous` or `epoched`
events, windows, targets    where the trials lie, and their classes or numbers
channels, units, quality    which channels are kept, their unit, and gaps and clipping
merging, duplicates         joining the trials of several recordings
rejection, scaling          learnt later, from each run's training trials
"""
