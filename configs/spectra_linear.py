"""Band powers and time-domain statistics of each channel, and a linear classifier.

    jeeg train --config=spectra_linear

It has the features of spectra_forest.
"""

from ml_collections import ConfigDict

from jeeg import default_config


def get_config() -> ConfigDict:
    config = default_config("spectra_linear")
    config.data.scale = "none"
    return config
