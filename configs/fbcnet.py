"""FBCNet (Mane et al., 2021).

    jeeg train --config=fbcnet

`:paper` has the data and training of Vinther (2024), for comparison with that thesis's models.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("fbcnet")
    if papers.is_paper(variant):
        papers.vinther(config)
    else:
        config.data.resample = 100.0  # enough for its highest band
        config.train.update(epochs=30, learning_rate=3e-3, warmup=0.05)
        config.augment.update(recombine=0.5, shift=0.05)
    return config
