"""3D convolutions over time and a 7 x 7 grid of electrodes, then a GRU.

    jeeg train --config=conv3d_gru
    jeeg train --config=conv3d_gru:paper

The default recipe runs on simulated motor imagery unless data.source is set. `:paper` has the settings of
Hager et al., on BCI Competition IV 2a.

The grid is made from the channels' 10-5 names. The recipe averages the GRU's outputs over time.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("conv3d_gru")
    if papers.is_paper(variant):
        papers.hager(config, trim=550, epochs=100)
    else:
        config.model.update(readout="mean", dropout=0.25)
    return config
