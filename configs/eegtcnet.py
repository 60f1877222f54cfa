"""EEG-TCNet (Ingolfsson et al., 2020).

    jeeg train --config=eegtcnet

`:paper` has the data and training of Vinther (2024), for comparison with that thesis's models.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("eegtcnet")
    if papers.is_paper(variant):
        papers.vinther(config)
    else:
        config.train.update(epochs=30, learning_rate=5e-3, warmup=0.05)
        config.augment.update(recombine=0.5, shift=0.05)
    return config
