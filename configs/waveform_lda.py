"""Shrinkage LDA on unfiltered, decimated samples.

    jeeg train --config=waveform_lda

For slow potentials and evoked responses. Nothing is filtered, so slow shifts are preserved.
"""

from ml_collections import ConfigDict

from jeeg import default_config


def get_config() -> ConfigDict:
    config = default_config("waveform_lda")
    config.data.update(source="simulated:p300", scale="none")
    return config
