"""Ensemble task-related component analysis (Nakanishi et al., 2018).

    jeeg train --config=trca

For SSVEP and coded stimuli whose phase is the same in every trial. Three trials a class can be enough.
"""

from ml_collections import ConfigDict

from jeeg import default_config


def get_config() -> ConfigDict:
    config = default_config("trca")
    config.data.update(source="simulated:p300", scale="none")
    config.split.protocol = "per_subject"
    return config
