"""MiniRocket-style convolution features, and a ridge classifier.

    jeeg train --config=minirocket

For waveforms of any shape and time scale, such as sleep stages and seizures.
"""

from ml_collections import ConfigDict

from jeeg import default_config


def get_config() -> ConfigDict:
    config = default_config("minirocket")
    config.data.scale = "none"
    return config
