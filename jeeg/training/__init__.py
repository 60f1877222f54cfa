"""Fit many runs of a learner: the step, the loop, placement on devices and checkpoints."""
