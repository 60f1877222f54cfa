"""Averages the probabilities of several configs, each with its own preprocessing.

    jeeg train --config=ensemble --config.model.members=motor_imagery,filter_bank_tangent

A member is a name from 'jeeg list' or a config file.
"""

from ml_collections import ConfigDict

from jeeg import default_config


def get_config() -> ConfigDict:
    return default_config("ensemble")
