"""Augmented (time-delayed) covariances in the tangent space.

    jeeg train --config=augmented_tangent

For changes in band power, on few channels.
"""

from ml_collections import ConfigDict

from jeeg import default_config


def get_config() -> ConfigDict:
    config = default_config("augmented_tangent")
    config.data.update(band=(4.0, 36.0), resample=80.0, scale="none")
    return config
