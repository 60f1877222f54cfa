"""xDAWN covariances in the tangent space, for any number of classes.

    jeeg train --config=xdawn_tangent

For evoked responses. Each trial's channels are whitened, which reduces differences between subjects and the
effect of artifacts.
"""

from ml_collections import ConfigDict

from jeeg import default_config


def get_config() -> ConfigDict:
    config = default_config("xdawn_tangent")
    config.data.update(source="simulated:p300", band=(0.5, 20.0), resample=64.0)
    config.data.update(whiten="channels", scale="none")
    return config
