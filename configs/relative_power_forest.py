"""Relative band power and the aperiodic slope, and extremely randomised trees.

    jeeg train --config=relative_power_forest

For states and traits in new people. No feature depends on a channel's gain.
"""

from ml_collections import ConfigDict

from jeeg import default_config


def get_config() -> ConfigDict:
    config = default_config("relative_power_forest")
    config.data.scale = "none"
    return config
