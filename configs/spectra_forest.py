"""Band powers and time-domain statistics of each channel, and extremely randomised trees.

    jeeg train --config=spectra_forest

For states that differ in many ways at once, such as sleep stages and seizures.
"""

from ml_collections import ConfigDict

from jeeg import default_config


def get_config() -> ConfigDict:
    config = default_config("spectra_forest")
    config.data.scale = "none"
    return config
