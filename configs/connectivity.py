"""The coherency of each pair of channels, and a ridge classifier.

    jeeg train --config=connectivity

For states and traits in new people. It needs two channels or more.
"""

from ml_collections import ConfigDict

from jeeg import default_config


def get_config() -> ConfigDict:
    config = default_config("connectivity")
    config.data.scale = "none"
    return config
