"""ERP covariances and minimum distance to the Riemannian mean (MDM).

    jeeg train --config=erpcov_mdm
    jeeg train --config=erpcov_mdm:paper

The default recipe runs on simulated P300 unless data.source is set. `:paper` has the settings of Aristimunha
et al. (2024), on BNCI2014_008.

For evoked responses such as the P300.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("erpcov_mdm")
    if papers.is_paper(variant):
        papers.aristimunha(config)
    else:
        config.data.source = "simulated:p300"
    return config
