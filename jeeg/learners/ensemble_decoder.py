"""The decoder of every composite learner: weighted members, stored as members.json and their folders."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, cast

import numpy as np
from scipy.special import softmax

from jeeg import files
from jeeg.data.dataset import Dataset, Shape
from jeeg.data.preprocessing.scaling import Scaling
from jeeg.errors import JeegError, WorkdirError
from jeeg.learners import registry
from jeeg.learners.base import EmbeddingDecoder
from jeeg.learners.configs import resolve
from jeeg.learners.members import ALL_SUBJECTS, Candidate, EnsembleMember, MakeLearner
from jeeg.training.checkpoints import damaged_file_error

FORMAT_VERSION = 2  # version 1 has no `min_probability`
MEMBERS_FILE = "members.json"

# Probabilities are clipped at this, so that one confident mistake cannot outweigh all other members.
_MIN_PROBABILITY = 1e-5

Rule = Literal["mean", "product", "sum"]


def centred_log_probabilities(probabilities: np.ndarray, minimum: float = _MIN_PROBABILITY) -> np.ndarray:
    """Return the logarithms of (..., class) probabilities, minus their mean over the classes."""
    logs = np.log(np.maximum(probabilities, minimum))
    return logs - logs.mean(-1, keepdims=True)


@dataclasses.dataclass(frozen=True, eq=False)
class EnsembleDecoder:
    """Combines the predictions of several members.

    Attributes:
        scaling: The scaling of the shared trials, against which new data are checked. Members have their own.
        members: The fitted candidates.
        weights: One for each member.
        rule: How the members' outputs `p` are combined with their weights `w`:
            "mean" is `sum(w * p) / sum(w)`;
            "product", for classes, is `softmax(offset + sum(w * centred_log_probabilities(p)))`;
            "sum", for a number, is `offset + sum(w * p)`.
        offset: One for each output.
        selection: The scores of the candidates from which the members were chosen (`Race.summary`), if any.
        min_probability: For "product", the value at which the members' probabilities are clipped.
    """

    scaling: Scaling
    members: Sequence[EnsembleMember]
    weights: Sequence[float]
    rule: Rule = "mean"
    offset: Sequence[float] = (0.0,)
    selection: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    min_probability: float = _MIN_PROBABILITY

    def combine(self, outputs: Sequence[np.ndarray]) -> np.ndarray:
        """Combine each member's (trial, output) predictions into one such array."""
        if self.rule == "mean":
            return np.average(outputs, axis=0, weights=self.weights)
        if self.rule == "sum":
            return np.tensordot(self.weights, outputs, 1) + self.offset
        logs = centred_log_probabilities(np.array(outputs), self.min_probability)
        return softmax(np.tensordot(self.weights, logs, 1) + self.offset, axis=1)

    def predict(self, data: Dataset, index: np.ndarray) -> np.ndarray:
        return self.combine([member.predict(data, index) for member in self.members])

    def embed(self, data: Dataset, index: np.ndarray) -> np.ndarray:
        """Return the embedding of the only member, which is the network that a search has chosen."""
        (member,) = self.members
        return cast(EmbeddingDecoder, member.decoders[ALL_SUBJECTS]).embed(data, index)

    def save(self, folder: Path) -> None:
        members = [
            _save_member(folder, number, member, weight)
            for number, (member, weight) in enumerate(zip(self.members, self.weights, strict=True))
        ]
        contents = {
            "format_version": FORMAT_VERSION,
            "rule": self.rule,
            "offset": list(self.offset),
            "min_probability": self.min_probability,
            "account": self.selection,
            "members": members,
        }
        files.write_json(folder / MEMBERS_FILE, contents)

    @classmethod
    def load(cls, folder: Path, scaling: Scaling, make_learner: MakeLearner) -> "EnsembleDecoder":
        """Read what `save` wrote. `make_learner` provides the learners that load the members."""
        stored = read_members_file(folder)
        try:
            members = [
                _load_member(folder, number, member, make_learner)
                for number, member in enumerate(stored["members"])
            ]
            weights = [float(member["weight"]) for member in stored["members"]]
            minimum = float(stored.get("min_probability", _MIN_PROBABILITY))
            return cls(
                scaling, members, weights, stored["rule"], stored["offset"], stored["account"], minimum
            )
        except JeegError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise damaged_file_error(folder / MEMBERS_FILE, repr(error)) from error


def read_members_file(folder: Path) -> dict[str, Any]:
    """Read the members.json of a run, without loading its decoders. Its key "account" is the `selection`."""
    path = folder / MEMBERS_FILE
    try:
        stored = json.loads(path.read_bytes())
        too_new = stored["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise damaged_file_error(path, error) from error
    if too_new:
        raise WorkdirError(f"{path} was written by a newer jeeg. Upgrade to read it.")
    return dict(stored)


def _decoder_folder(folder: Path, member_number: int, decoder_number: int) -> Path:
    return folder / f"member-{member_number}-{decoder_number}"


def _save_member(folder: Path, number: int, member: EnsembleMember, weight: float) -> dict[str, Any]:
    """Save a member's decoders, and return its entry in members.json."""
    fits = []
    for decoder_number, (subject, decoder) in enumerate(member.decoders.items()):
        decoder.save(_decoder_folder(folder, number, decoder_number))
        fits.append({"subject": subject, "scaling": np.array(decoder.scaling).tolist()})
    return {
        "name": member.candidate.name,
        # The whole config is stored, so that the member still loads after its config file has changed.
        "config": member.candidate.config.to_dict(),
        "weight": float(weight),
        "shape": member.shape,
        "fits": fits,
    }


def _load_member(
    folder: Path, number: int, stored: Mapping[str, Any], make_learner: MakeLearner
) -> EnsembleMember:
    model = stored["config"]["model"]["name"]
    if model not in registry.names():
        raise WorkdirError(
            f"{folder} holds '{model}'. Register it first, or give its config file as --config."
        )
    config = resolve(stored["config"])
    learner = make_learner(config)
    classes, ch_names, *timing = stored["shape"]
    shape = Shape(tuple(classes), tuple(ch_names), *timing)
    decoders = {}
    for decoder_number, fit in enumerate(stored["fits"]):
        scaling = Scaling(*np.array(fit["scaling"], np.float32))
        decoder_folder = _decoder_folder(folder, number, decoder_number)
        decoders[fit["subject"]] = learner.load(decoder_folder, shape, scaling)
    candidate = Candidate(stored["name"], config, per_subject=ALL_SUBJECTS not in decoders)
    return EnsembleMember(candidate, shape, decoders)
