"""Our recipe for motor imagery: a small Shallow ConvNet, pre-trained on all subjects and fine-tuned on each.

    jeeg train --config=motor_imagery --config.data.source=PATH

Trials are resampled to 80 Hz, which keeps the mu and beta rhythms and fixes the durations of the lengths
below: filters of 0.26 s and power over 0.5 s. It needs trials of a second or more. Each trial's spectrum is
whitened, so that weak beta rhythms count as much as strong mu ones. With split.protocol=cross_subject or
pooled there is no fine-tuning. No trials are held out for validation, so `jeeg tune` needs split.validation
set. docs/results.md has its scores.
"""

from ml_collections import ConfigDict

from jeeg import default_config


def get_config() -> ConfigDict:
    config = default_config("shallow")
    config.data.update(resample=80.0, band=(4.0, 36.0), whiten="spectrum")
    config.split.update(protocol="per_subject", validation=0.0)
    config.model.update(taps=21, pool=(40, 20))
    config.train.update(epochs=40, learning_rate=1e-2, warmup=0.05, select="last")
    config.train.update(subject_epochs=20, subject_learning_rate=2e-3)
    config.augment.update(recombine=0.5, segments=4, shift=0.05)
    return config
