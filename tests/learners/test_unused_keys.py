"""A key that the learner cannot use is named in a warning."""

import re

import pytest

import jeeg
from jeeg.config import bundled
from jeeg.learners.configs import resolve
from jeeg.learners.unused_keys import unused_keys, warn_of_unused_keys
from jeeg.targets import Classification, Regression

CLASSES = Classification(("a", "b"))
NUMBER = Regression(("age",))


def config(name, keys=None):
    return resolve(jeeg.load_config(name, keys))


@pytest.mark.parametrize(
    ("name", "target", "unused", "used"),
    [
        ("csp_lda", CLASSES, {"train.epochs": 3, "augment.noise": 0.1}, {"train.class_weights": "balanced"}),
        ("xdawn_mdm:paper", CLASSES, {"train.epochs": 3}, {"train.threshold": "f1"}),
        ("auto", CLASSES, {"train.epochs": 3, "search.candidates": 4}, {"auto.effort": "quick"}),
        ("eegnet", CLASSES, {"auto.effort": "quick"}, {"train.epochs": 3, "train.label_smoothing": 0.3}),
        ("eegnet", NUMBER, {"train.label_smoothing": 0.3, "train.class_weights": "balanced"}, {}),
        ("eegnet", CLASSES, {"train.subject_epochs": 2}, {"split.protocol": "pooled"}),
        ("eegnet", CLASSES, {}, {"train.subject_epochs": 2, "split.protocol": "per_subject"}),
        ("eegnet", CLASSES, {"train.patience": 2}, {"split.validation": 0}),
        ("ensemble", CLASSES, {"train.subject_epochs": 2}, {"split.protocol": "per_subject"}),
        ("csp_lda", CLASSES, {"search.space": "model.components=2,4"}, {"search.candidates": 1}),
    ],
)
def test_only_keys_without_effect_are_named(name, target, unused, used):
    assert unused_keys(config(name, unused | used), target) == list(unused)


def test_bundled_configs_name_none():
    specs = []
    for name, path in bundled("configs").items():
        variants = re.findall(r'(?:is_|variant == ")(\w+)(?:\(variant|")', path.read_text(encoding="utf-8"))
        specs += [name, *(f"{name}:{variant}" for variant in variants)]
    assert {"conformer:p300", "xdawn_mdm:paper"} <= set(specs)
    assert [spec for spec in specs if unused_keys(config(spec), NUMBER)] == []


def test_one_warning_names_the_keys_of_an_ensemble_and_of_its_members(tmp_path, caplog):
    member = tmp_path / "net.py"
    member.write_text(
        "import jeeg\n\ndef get_config():\n    return jeeg.load_config('eegnet', {'train.init_from': 'a'})\n"
    )
    warn_of_unused_keys(config("ensemble"), CLASSES)
    warn_of_unused_keys(config("ensemble", {"model.members": [str(member)], "train.epochs": 3}), CLASSES)
    assert caplog.messages == ["No effect on 'ensemble' here: train.epochs, train.init_from of net."]
