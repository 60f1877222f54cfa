"""Filter bank common spatial patterns (Ang et al., 2008).

    jeeg train --config=fbcsp

For changes in band power, as in motor imagery.
"""

from ml_collections import ConfigDict

from jeeg import default_config


def get_config() -> ConfigDict:
    config = default_config("fbcsp")
    config.data.scale = "none"
    return config
