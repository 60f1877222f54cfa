"""A Conformer for P300: scaled input, pooling over 60 ms in place of 0.6 s, and class weights.

    jeeg train --config=conformer_p300 --config.data.source=PATH --config.data.events=1=NonTarget,2=Target

Trials are resampled to 64 Hz, so the lengths below are the same durations for any recording. Each trial's
channels are whitened, which reduces differences between subjects and the effect of artifacts. No trials are
held out for validation, so `jeeg tune` needs split.validation set. docs/results.md has its scores.
"""

from ml_collections import ConfigDict

from jeeg import default_config


def get_config() -> ConfigDict:
    config = default_config("conformer")
    config.data.update(source="simulated:p300", window=(0.0, 0.8), band=(0.5, 24.0), resample=64.0)
    config.data.update(whiten="channels", scale="zscore")
    config.split.update(protocol="cross_subject", validation=0.0)
    config.model.update(filters=16, taps=9, pool=(4, 4), layers=1, heads=2, dropout=0.3)
    config.model.update(head=(32, 16), head_dropout=(0.3, 0.1))
    config.train.update(epochs=20, learning_rate=1e-2, weight_decay=0.1, warmup=0.05)
    config.train.update(class_weights="balanced", select="last")
    config.augment.update(shift=0.02, mixup=0.4, channel_dropout=0.25)
    return config
