"""`train.init_from`: fine-tune the networks of another work folder."""

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jeeg.config.settings import Config
from jeeg.data.dataset import PREPROCESSING, Dataset
from jeeg.data.settings import DataSettings
from jeeg.errors import ConfigError, DataError, WorkdirError, suggest
from jeeg.learners import registry
from jeeg.learners.base import Context, Learner, WarmStart
from jeeg.learners.cleaning import with_cleaning
from jeeg.learners.fine_tuning import Pretraining
from jeeg.learners.fitted_run import FittedRun, trial_hashes
from jeeg.runs import workdir
from jeeg.runs.store import Store
from jeeg.schema import value_text
from jeeg.splits import Run
from jeeg.trials import Trials

log = logging.getLogger("jeeg")


class InitFrom(Pretraining):
    """Starts each run from a run of the work folder that `train.init_from` names.

    Seed k starts from the folder's seed k, modulo its number of seeds. The fold is `train.init_fold`, or else
    the folder's only one, or else the one with the same name.
    """

    def __init__(self, config: Config) -> None:
        self._config = config

    def warm_starts(self, data: Dataset, runs: Sequence[Run], context: Context) -> Mapping[Run, WarmStart]:
        if not runs:
            return {}
        source = _SourceFolder(self._config, data.trials)
        hashes = trial_hashes(data.trials)
        starts = {}
        for run in runs:
            pretrained = source.load(run)
            n_leaked = np.isin(hashes[run.fold.test], pretrained.seen).sum()
            if n_leaked:
                raise DataError(
                    f"{n_leaked} test trials of fold '{run.fold.name}' were used to train {source.folder}, "
                    "so the score would be too high. Test on trials that it has not seen: use its split and "
                    "its seeds."
                )
            # The stored scaling suits the data that it was learnt from. New data get their own.
            shares_trials = bool(np.isin(hashes[run.fold.train], pretrained.seen).any())
            starts[run] = WarmStart(pretrained.decoder, keep_scaling=shares_trials, seen=pretrained.seen)
        return starts


class _SourceFolder:
    """The folder of `train.init_from`, checked against the config and the trials that will fine-tune it."""

    def __init__(self, config: Config, trials: Trials) -> None:
        self.folder = Path(str(config.train.init_from)).expanduser()
        self._config = config
        self._manifest = workdir.read_manifest(self.folder)
        self._check_model()
        self._check_trials(trials)
        self._shape = workdir.stored_shape(self._manifest)
        self._learner = with_cleaning(config, lambda _: self._stored_learner())
        self._warn_of_other_preprocessing()
        self._store = Store(self.folder / "checkpoints")
        self._loaded: dict[tuple[int, int], FittedRun] = {}

    def load(self, run: Run) -> FittedRun:
        """Return the stored run that `run` starts from."""
        seed, number = self._locate(run)
        if (seed, number) not in self._loaded:
            stored = self._store.load(seed, number)
            if stored.outcome.failure:
                raise WorkdirError(f"The run to start from, in {self.folder}, {stored.outcome.failure}.")
            decoder = self._store.load_decoder(self._learner, self._shape, seed, number)
            self._loaded[seed, number] = FittedRun(seed, stored.fold, decoder, stored.seen)
        return self._loaded[seed, number]

    def _locate(self, run: Run) -> tuple[int, int]:
        """Return the seed and the fold number of the stored run that `run` starts from."""
        folds = self._manifest["method"]["folds"]
        name = self._config.train.init_fold or (folds[0] if len(folds) == 1 else run.fold.name)
        if name not in folds:
            hint = suggest(name, folds)
            raise ConfigError(f"{self.folder} has no model for fold '{name}'. Set train.init_fold. {hint}")
        seed = run.seed % self._manifest["config"]["seeds"]
        if not self._store.is_finished(seed, folds.index(name)):
            raise WorkdirError(f"Seed {seed} of {self.folder} has not finished training.")
        return seed, folds.index(name)

    def _check_model(self) -> None:
        model, stored_model = self._config.model, self._manifest["config"]["model"]["name"]
        if not registry.entry(model).capabilities.warm_start:
            raise ConfigError(f"train.init_from needs a network, and '{model}' is not one.")
        if stored_model != model:
            raise ConfigError(f"{self.folder} holds '{stored_model}', so it cannot start '{model}'.")
        stored, values = self._manifest["config"]["data"], self._config.to_dict()["data"]
        for key in ("eog_regression", "interpolate_bads"):
            there, here = (value_text(keys.get(key) or None) for keys in (stored, values))
            if there != here:
                raise ConfigError(f"{self.folder} was trained with other cleaning. Set data.{key}={there}.")

    def _check_trials(self, trials: Trials) -> None:
        stored = self._manifest["data"]
        if stored["ch_names"] != list(trials.ch_names):
            raise DataError(
                f"{self.folder} was not trained with ch_names {list(trials.ch_names)}. "
                f"Set data.channels={','.join(stored['ch_names'])}."
            )
        if stored["sfreq"] != trials.sfreq:
            raise DataError(
                f"{self.folder} was not trained with sfreq {trials.sfreq}. "
                f"Set data.resample={stored['sfreq']:g}."
            )

    def _stored_learner(self) -> Learner:
        """Return the learner of the stored weights. Refuse `model.*` keys that change their shapes."""
        from jeeg.learners.network import NetworkLearner

        config, stored_config = self._config, self._manifest["config"]
        values = config.to_dict()["model"]
        changed = {key: value for key, value in stored_config["model"].items() if values.get(key) != value}
        as_stored = dataclasses.replace(config, fields=config.fields | changed)
        if changed:
            shapes = NetworkLearner(config).network(self._shape).parameter_shapes
            if shapes != NetworkLearner(as_stored).network(self._shape).parameter_shapes:
                changes = [f"model.{k} is {v} there and {values.get(k)} here" for k, v in changed.items()]
                raise ConfigError(f"The weights in {self.folder} do not fit: {'; '.join(changes)}.")
        augment = dataclasses.replace(config.augment, downsample=stored_config["augment"]["downsample"])
        return NetworkLearner(dataclasses.replace(as_stored, augment=augment))

    def _warn_of_other_preprocessing(self) -> None:
        # With the default source, the trials may have been passed in, and the keys say nothing about them.
        if self._config.data.source == DataSettings.source:
            return
        stored, values = self._manifest["config"]["data"], self._config.to_dict()["data"]
        changed = [f"data.{key}" for key in PREPROCESSING if stored.get(key, values[key]) != values[key]]
        if changed:
            log.warning(
                f"{self.folder} was trained with other preprocessing ({', '.join(changed)}). Its training "
                "trials cannot be recognised here, so make sure that none of them is a test trial."
            )
