"""xDAWN covariances, the tangent space and a support vector machine.

    jeeg train --config=xdawn_ts_svm
    jeeg train --config=xdawn_ts_svm:paper

The default recipe runs on simulated P300 unless data.source is set. `:paper` has the settings of Aristimunha
et al. (2024), on BNCI2014_008.

For evoked responses such as the P300. An RBF kernel's time grows with the square of the trials or faster, and
the paper's datasets have hundreds of thousands, so `:paper` fits the SVM on a sample of 20,000.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("xdawn_ts_svm")
    if papers.is_paper(variant):
        papers.aristimunha(config)
        config.model.max_trials = 20_000
    else:
        config.data.source = "simulated:p300"
    return config
