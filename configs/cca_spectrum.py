"""Canonical correlation analysis (CCA) at every frequency, and a linear classifier.

    jeeg train --config=cca_spectrum

For SSVEP at frequencies that are not given, with any phase.
"""

from ml_collections import ConfigDict

from jeeg import default_config


def get_config() -> ConfigDict:
    config = default_config("cca_spectrum")
    config.data.scale = "none"
    return config
