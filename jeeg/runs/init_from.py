"""Start runs from the weights in another work folder."""

import dataclasses
import logging
from pathlib import Path

import numpy as np

from jeeg.config.settings import Config
from jeeg.data.dataset import PREPROCESSING
from jeeg.data.settings import DataSettings
from jeeg.errors import ConfigError, DataError, WorkdirError, suggest
from jeeg.learners import registry
from jeeg.learners.base import Learner, Start
from jeeg.learners.fitted_run import Member
from jeeg.runs import workdir
from jeeg.runs.store import Store
from jeeg.splits import Run
from jeeg.trials import Trials

log = logging.getLogger("jeeg")


class Source:
    """The work folder that `train.init_from` names. Seed k starts from its seed k."""

    def __init__(self, config: Config, trials: Trials) -> None:
        self._folder = Path(str(config.train.init_from)).expanduser()
        self._stored = workdir.read_manifest(self._folder)
        self._store, self._fold = Store(self._folder / "checkpoints"), config.train.init_fold
        model, data = self._stored["config"]["model"]["name"], self._stored["data"]
        if not registry.entry(config.model).is_network:
            raise ConfigError(f"train.init_from needs a network, and '{config.model}' is not one.")
        if model != config.model:
            raise ConfigError(f"{self._folder} holds '{model}', so it cannot start '{config.model}'.")
        for key, here, fix in (
            ("ch_names", list(trials.ch_names), "data.channels"),
            ("sfreq", trials.sfreq, "data.resample"),
        ):
            if data[key] != here:
                wanted = ",".join(data[key]) if key == "ch_names" else f"{data[key]:g}"
                raise DataError(f"{self._folder} was not trained with {key} {here}. Set {fix}={wanted}.")
        self._shape = workdir.stored_shape(self._stored)
        self._learner = self._stored_learner(config)
        self._members: dict[tuple[int, int], Member] = {}
        old, new = self._stored["config"]["data"], config.to_dict()["data"]
        # With the default source, the trials may have come prepared, and these keys say nothing of them.
        read_here = config.data.source != DataSettings.source
        if read_here and (changed := [f"data.{k}" for k in PREPROCESSING if old.get(k, new[k]) != new[k]]):
            log.warning(
                f"{self._folder} was trained with other preprocessing ({', '.join(changed)}). Its training "
                "trials cannot be recognised here, so make sure that none of them is a test trial."
            )

    def _stored_learner(self, config: Config) -> Learner:
        """Refuse model.* values, such as more filters, under which the stored weights have no place."""
        from jeeg.learners.network import NetworkLearner

        old, new = self._stored["config"]["model"], config.to_dict()["model"]
        changed = [f"model.{k} is {v} there and {new.get(k)} here" for k, v in old.items() if new.get(k) != v]
        here = NetworkLearner(config)
        fields = config.fields | {key: old[key] for key in old if key != "name" and old[key] != new.get(key)}
        augment = dataclasses.replace(
            config.augment, downsample=self._stored["config"]["augment"]["downsample"]
        )
        if changed:
            there = NetworkLearner(dataclasses.replace(config, fields=fields))
            if here.network(self._shape).parameter_shapes != there.network(self._shape).parameter_shapes:
                raise ConfigError(f"The weights in {self._folder} do not fit: {'; '.join(changed)}.")
        return NetworkLearner(dataclasses.replace(config, fields=fields, augment=augment))

    def _locate(self, run: Run) -> tuple[int, int]:
        folds = self._stored["method"]["folds"]
        name = self._fold or (folds[0] if len(folds) == 1 else run.fold.name)
        if name not in folds:
            hint = suggest(name, folds)
            raise ConfigError(f"{self._folder} has no model for fold '{name}'. Set train.init_fold. {hint}")
        seed = run.seed % self._stored["config"]["seeds"]
        if not self._store.is_finished(seed, folds.index(name)):
            raise WorkdirError(f"Seed {seed} of {self._folder} has not finished training.")
        return seed, folds.index(name)

    def member(self, run: Run) -> Member:
        """Return the stored run that `run` starts from."""
        if (place := self._locate(run)) not in self._members:
            record = self._store.load(*place)
            if record.outcome.failure:
                raise WorkdirError(f"The run to start from, in {self._folder}, {record.outcome.failure}.")
            decoder = self._store.load_decoder(self._learner, self._shape, *place)
            self._members[place] = Member(place[0], record.fold, decoder, record.seen)
        return self._members[place]

    def start(self, run: Run, hashes: np.ndarray) -> Start:
        """Refuse test trials that the source has learnt from. Keep its scaling for trials that it knows."""
        member = self.member(run)
        if leaked := np.isin(hashes[run.fold.test], member.seen).sum():
            raise DataError(
                f"{leaked} test trials of fold '{run.fold.name}' were used to train {self._folder}, so the "
                "score would be too high. Test on trials that it has not seen: use its split and its seeds."
            )
        return Start(member.decoder, bool(np.isin(hashes[run.fold.train], member.seen).any()))
