"""Filter bank canonical correlation analysis at given frequencies (Chen et al., 2015).

    jeeg train --config=fbcca --config.model.frequencies=13,17,21

For SSVEP. Give the stimulus frequencies in any order. A class without one, such as rest, is predicted when
all correlations are below a threshold.
"""

from ml_collections import ConfigDict

from jeeg import default_config


def get_config() -> ConfigDict:
    config = default_config("fbcca")
    config.data.scale = "none"
    return config
