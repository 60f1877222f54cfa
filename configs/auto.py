"""Chooses and stacks models for your data by cross-validation. It needs only data.source.

    jeeg train --config=auto --config.data.source=PATH

It scores models for band power, ERPs, SSVEP and spectra by nested cross-validation on the training trials,
and stacks the best. --config.auto.effort=quick leaves the networks out. docs/auto.md has more.
"""

from ml_collections import ConfigDict

from jeeg import default_config


def get_config() -> ConfigDict:
    config = default_config("auto")
    config.seeds = 1
    return config
