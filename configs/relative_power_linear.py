"""Relative band power and the aperiodic slope, and a ridge classifier.

    jeeg train --config=relative_power_linear

It has the features of relative_power_forest.
"""

from ml_collections import ConfigDict

from jeeg import default_config


def get_config() -> ConfigDict:
    config = default_config("relative_power_linear")
    config.data.scale = "none"
    return config
