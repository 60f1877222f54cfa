"""Covariances of the mu and beta band in the tangent space, and logistic regression.

    jeeg train --config=tangent_lr

For changes in band power, as in motor imagery. model.band chooses another band.
"""

from ml_collections import ConfigDict

from jeeg import default_config


def get_config() -> ConfigDict:
    config = default_config("tangent_lr")
    config.data.scale = "none"
    return config
