"""The "Method" section: a paragraph to paste into a paper, and tables of all settings, from config.json."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jeeg.config.settings import SECTIONS
from jeeg.data.settings import KeyRole, data_keys
from jeeg.report.levels import design_text, sample_noun, scoring_text
from jeeg.report.page import Section
from jeeg.report.score_tables import positive_class_text
from jeeg.report.target_reports import target_report
from jeeg.schema import fields_of, value_text
from jeeg.stats.formatting import format_count
from jeeg.stats.model_scores import ModelScores
from jeeg.trials import listed

_MAX_MODELS_IN_PARAGRAPH = 6
_MAX_CLASSES_NAMED = 20
_OPTIMIZER_NAMES = {"adamw": "AdamW", "sgd": "SGD"}
# Epochs and validation trials are a network's, and a paper on a pipeline would mention neither.
_REWORDINGS = {
    "No epoch is chosen: the pipeline is fitted once, on training and validation trials together.": (
        "The pipeline was fitted once on each training set."
    ),
}
# Where the data came from and how they were held in memory are not part of the method.
_UNREPORTED_KEYS = data_keys(KeyRole.NOT_IN_IDENTITY)


def methods_section(models: Sequence[ModelScores], statistics_text: str = "") -> Section:
    """Describe how some models' scores were produced. `statistics_text` ends the paragraph."""
    text = f"{_methods_paragraph(models)} {statistics_text}".strip()
    return Section("Method", text, tables=_settings_tables(models))


def _methods_paragraph(models: Sequence[ModelScores]) -> str:
    """Describe the data, the split and the models. Tables from other tools have no config to describe."""
    imported = [model.name for model in models if model.manifest and not model.was_trained_by_jeeg]
    models = [model for model in models if model.was_trained_by_jeeg]
    if not models:
        return ""
    sentences = []
    for model in models:
        sentences += [_describe_data(model), _describe_split(model), design_text([model])]
    names_by_description: dict[str, list[str]] = {}
    for model in models[:_MAX_MODELS_IN_PARAGRAPH]:
        names_by_description.setdefault(_describe_model(model), []).append(model.name)
    sentences += [f"For {' and '.join(names)}, {text}" for text, names in names_by_description.items()]
    if len(models) > _MAX_MODELS_IN_PARAGRAPH:
        sentences.append("The table below has the other models' settings.")
    software = f"jeeg {models[0].manifest.get('versions', {}).get('jeeg', '')}".strip()
    sentences += [
        _describe_use_of_test_labels(imported),
        scoring_text(models),
        positive_class_text(models),
        f"The analysis was run with {software}.",
    ]
    # Models that share their data and split would repeat those sentences.
    return " ".join(filter(None, dict.fromkeys(sentences)))


def _describe_use_of_test_labels(imported: Sequence[str]) -> str:
    """Vouch for the models that jeeg has trained, and not for those whose predictions were `imported`."""
    if not imported:
        return "No test label was used for scaling or model selection."
    return (
        f"The predictions of {listed(imported)} were made with another tool, for the same test trials. For "
        "the other models, no test label was used for scaling or model selection."
    )


def _describe_data(model: ModelScores) -> str:
    data = model.manifest["data"]
    noun = "simulated dataset" if model.simulated else "dataset"
    outputs = target_report(model.target_type).methods_phrase(data["classes"])
    channels = format_count(len(data["ch_names"]), "channel")
    return f"We analysed {_describe_size(model)} {outputs}, on {channels} ({noun}: {data['name']})."


def _describe_split(model: ModelScores) -> str:
    split = model.manifest.get("method", {}).get("split")
    return f"The evaluation was as follows: {split}" if split else ""


def _describe_size(model: ModelScores) -> str:
    data = model.manifest["data"]
    samples = format_count(data["n_trials"], sample_noun(model))
    return f"{samples} of {format_count(len(data['subjects']), 'subject')}"


def _describe_model(model: ModelScores) -> str:
    """Describe the input and the training, in words that follow "For NAME,"."""
    seeds = format_count(model.results.seed.nunique(), "random seed")
    text = f"the input was {_describe_input(model)}, and we ran {seeds}."
    if _is_trained_in_epochs(model):
        train = model.manifest["config"]["train"]
        optimizer = _OPTIMIZER_NAMES.get(train["optimizer"], train["optimizer"].capitalize())
        text += (
            f" We trained with {optimizer}, at a peak learning rate of {train['learning_rate']:g} and in "
            f"batches of {train['batch_size']}."
        )
    return f"{text} {_describe_selection(model)}".strip()


def _describe_selection(model: ModelScores) -> str:
    """Turn the learner's description, which is written to follow "Tested:", into sentences of a paper."""
    text: str = model.manifest.get("method", {}).get("selection", "")
    if text.startswith(("The ", "A ")):  # a noun phrase, such as "The weights of the best epoch."
        return f"We tested {text[0].lower()}{text[1:]}"
    for stored, reworded in _REWORDINGS.items():
        text = text.replace(stored, reworded)
    return text


def _describe_input(model: ModelScores) -> str:
    data = model.manifest["data"]
    settings = model.manifest["config"]["data"]
    steps = [f"{sample_noun(model)}s of {data['n_samples'] / data['sfreq']:.3g} s at {data['sfreq']:g} Hz"]
    if settings.get("band"):
        low, high = settings["band"]
        nyquist = data["sfreq"] / 2
        steps.append(f"filtered to {low:g}-{high or nyquist:g} Hz")
    if settings.get("whiten", "none") != "none":
        steps.append(f"whitened by their own {settings['whiten']}")
    if settings.get("align_by") == "quartiles":
        steps.append("scaled by the quartiles of each recording's unlabelled signals")
    elif settings.get("align"):
        steps.append("with Euclidean alignment on each session's unlabelled signals")
    return ", ".join(steps)


def _is_trained_in_epochs(model: ModelScores) -> bool:
    return len(model.table("history.csv")) > 0


def _settings_tables(models: Sequence[ModelScores]) -> dict[str, pd.DataFrame]:
    """Return tables of the shared settings ("method") and of those that differ ("settings"), if not empty."""
    details = {model.name: _details_by_topic(model) for model in models}
    topics = dict.fromkeys(topic for by_topic in details.values() for topic in by_topic)

    shared_rows = []
    differences: dict[str, list[str]] = {name: [] for name in details}
    for topic in topics:
        items_by_model = {name: by_topic[topic] for name, by_topic in details.items() if by_topic.get(topic)}
        if not items_by_model:
            continue
        first, *others = items_by_model.values()
        shared = [item for item in first if all(item in items for items in others)]
        if shared:
            text = f"{'; '.join(shared)}."
            if len(items_by_model) < len(details):
                text += f" Only for {listed(items_by_model)}."
            shared_rows.append((topic, text))
        for name, items in items_by_model.items():
            not_shared = [item for item in items if item not in shared]
            if not_shared:
                differences[name].append(f"{topic}: {'; '.join(not_shared)}.")

    difference_rows = [(name, " ".join(sentences)) for name, sentences in differences.items() if sentences]
    tables = {}
    if shared_rows:
        tables["method"] = pd.DataFrame(shared_rows, columns=["Step", "Details"])
    if difference_rows:
        tables["settings"] = pd.DataFrame(difference_rows, columns=["Model", "What differs"])
    return tables


def _details_by_topic(model: ModelScores) -> dict[str, list[str]]:
    """List a model's settings under each topic. A topic that does not apply to it has an empty list."""
    if not model.was_trained_by_jeeg:
        content = "predictions" if model.manifest else "scores"
        return {
            "Source": [f"a table of {content}, with no record of how they were produced"],
            "Data": sorted(set(model.results.dataset) - {""}),
            "Split": sorted(set(model.results.protocol) - {""}),
        }
    data = model.manifest["data"]
    config = model.manifest["config"]
    method = model.manifest.get("method", {})
    has_epochs = _is_trained_in_epochs(model)
    preprocessing = _non_default_values(config, "data") | {"scale": config["data"].get("scale")}
    augmentation = _format_settings(_non_default_values(config, "augment")) or ["none"]
    selection = [method["selection"].rstrip(".")] if method.get("selection") else []
    return {
        "Data": [
            data["name"],
            _describe_size(model),
            format_count(len(data["ch_names"]), "channel"),
            f"{data['n_samples']} samples at {data['sfreq']:g} Hz",
            f"{target_report(model.target_type).outputs_noun} {listed(data['classes'], _MAX_CLASSES_NAMED)}",
        ],
        "Preprocessing": _format_settings(preprocessing),
        "Notes on the data": [note.rstrip(".") for note in data.get("notes", [])],
        "Split": [method["split"].rstrip(".")] if method.get("split") else _format_settings(config["split"]),
        "Model": _format_settings(config["model"], keep_zeros=True),
        "Training": _format_settings(config["train"]) if has_epochs else [],
        "Scoring": _format_settings(config.get("score", {})),
        "Augmentation": augmentation if has_epochs else [],
        # Only `auto` and searches store remarks.
        "Model selection": selection if "remarks" in method else [],
        "Epoch selection": selection if has_epochs else [],
        "Fingerprints": [f"data {data['fingerprint']}", f"splits {method.get('split_fingerprint')}"],
        "Versions": [f"{name} {version}" for name, version in model.manifest.get("versions", {}).items()],
    }


def _non_default_values(config: Mapping[str, Any], section: str) -> dict[str, Any]:
    defaults = {key: field.default for key, field in fields_of(SECTIONS[section]).items()}
    return {
        key: value
        for key, value in config.get(section, {}).items()
        if key not in _UNREPORTED_KEYS and value != defaults.get(key)
    }


def _format_settings(values: Mapping[str, Any], *, keep_zeros: bool = False) -> list[str]:
    """Return "key = value" for each key that is set. Zero and False usually switch something off."""
    return [
        f"{key} = {value_text(value)}"
        for key, value in values.items()
        if value or (keep_zeros and value is not None)
    ]
