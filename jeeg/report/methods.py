"""Describe, from config.json, how some models' scores were made."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jeeg.config.settings import SECTIONS
from jeeg.schema import fields_of, value_text
from jeeg.stats.model_scores import Entry
from jeeg.stats.verdict import count
from jeeg.trials import listed

_MOST_WORDED = 6


def method_tables(entries: Sequence[Entry]) -> dict[str, pd.DataFrame]:
    """Return what the models share (`method`) and, if anything, what sets each apart (`settings`)."""
    facts = {entry.name: _facts(entry) for entry in entries}
    topics = dict.fromkeys(topic for by_topic in facts.values() for topic in by_topic)
    shared, own = [], {name: list[str]() for name in facts}
    for topic in topics:
        having = {name: by_topic[topic] for name, by_topic in facts.items() if by_topic.get(topic)}
        first = next(iter(having.values()), [])
        common = [part for part in first if all(part in parts for parts in having.values())]
        if common:
            only = f" Only for {listed(having)}." if len(having) < len(facts) else ""
            shared.append((topic, f"{'; '.join(common)}.{only}"))
        for name, parts in having.items():
            if rest := [part for part in parts if part not in common]:
                own[name].append(f"{topic}: {'; '.join(rest)}.")
    apart = [(name, " ".join(parts)) for name, parts in own.items() if parts]
    found = {
        "method": pd.DataFrame(shared, columns=["Step", "How"]),
        "settings": pd.DataFrame(apart, columns=["Model", "What differs"]),
    }
    return {name: table for name, table in found.items() if len(table)}


def method_paragraph(entries: Sequence[Entry]) -> str:
    """Word what was done, as a paper's methods would. It is empty for tables from other tools."""
    if not (known := [entry for entry in entries if entry.about]):
        return ""
    said = []
    for entry in known:
        data, method = entry.about["data"], entry.about.get("method", {})
        classes = data["classes"]
        outcome = f"with the target {classes[0]}" if entry.has_target else f"in {len(classes)} classes"
        said.append(
            f"The {'simulated ' * entry.simulated}data ({data['name']}) were "
            f"{_size(data)} {outcome}, on {count(len(data['ch_names']), 'channel')}."
        )
        said.append(f"The split was: {method.get('split', 'not recorded.')}")
    for entry in known[:_MOST_WORDED]:
        data, config = entry.about["data"], entry.about["config"]
        keys, how = config["data"], config["train"]
        steps = [f"trials of {data['n_samples'] / data['sfreq']:.3g} s at {data['sfreq']:g} Hz"]
        steps += (
            [f"filtered to {keys['band'][0]:g}-{keys['band'][1] or data['sfreq'] / 2:g} Hz"]
            if keys.get("band")
            else []
        )
        steps += [f"whitened by their own {keys.get('whiten')}"] * (keys.get("whiten", "none") != "none")
        steps += ["aligned by each session's unlabelled signals"] * bool(keys.get("align"))
        trained = (
            f", and was trained with {how['optimizer'].capitalize().replace('mw', 'mW')} at a peak learning "
            f"rate of {how['learning_rate']:g} in batches of {how['batch_size']}"
        ) * (len(entry.table("history.csv")) > 0)
        seeds = count(entry.results.seed.nunique(), "seed")
        selection = entry.about.get("method", {}).get("selection", "")
        said.append(
            f"{entry.name} ({seeds}) took {', '.join(steps)}{trained}. Tested: "
            f"{selection[:1].lower()}{selection[1:]}"
        )
    said += ["The table below has the other models' settings."] * (len(known) > _MOST_WORDED)
    version = known[0].about.get("versions", {}).get("jeeg", "")
    said.append(
        f"Scaling and choices were learnt from training and validation trials, with jeeg {version}".strip()
        + "."
    )
    return " ".join(dict.fromkeys(said))


def _size(data: Mapping[str, Any]) -> str:
    noun = "window" if "wholes" in data else "trial"
    return f"{count(data['n_trials'], noun)} of {count(len(data['subjects']), 'subject')}"


def _facts(entry: Entry) -> dict[str, list[str]]:
    if not entry.about:
        return {
            "Source": ["a table of scores, which does not say how they were made"],
            "Data": sorted(set(entry.results.dataset) - {""}),
            "Split": sorted(set(entry.results.protocol) - {""}),
        }
    about, data, config = entry.about, entry.about["data"], entry.about["config"]
    method, trained = about.get("method", {}), len(entry.table("history.csv")) > 0
    return {
        "Data": [
            data["name"],
            _size(data),
            count(len(data["ch_names"]), "channel"),
            f"{data['n_samples']} samples at {data['sfreq']:g} Hz",
            f"{'target' if entry.has_target else 'classes'} {listed(data['classes'], 20)}",
        ],
        "Preparation": _settings(_changed(config, "data") | {"scale": config["data"].get("scale")}),
        "Notes on the data": [note.rstrip(".") for note in data.get("notes", [])],
        "Split": [method["split"].rstrip(".")] if method.get("split") else _settings(config["split"]),
        "Model": _settings(config["model"], zeros=True),
        "Training": _settings(config["train"]) if trained else [],
        "Augmentation": (_settings(_changed(config, "augment")) or ["none"]) if trained else [],
        "Choice of learners": [method["selection"].rstrip(".")] if "remarks" in method else [],
        "Choice of epoch": [method["selection"].rstrip(".")] if trained and method.get("selection") else [],
        "Fingerprints": [f"data {data['fingerprint']}", f"splits {method.get('split_fingerprint')}"],
        "Versions": [f"{name} {version}" for name, version in about.get("versions", {}).items()],
    }


def _changed(config: Mapping[str, Any], section: str) -> dict[str, Any]:
    """Keep the keys that are not at their defaults, which do nothing."""
    defaults = {key: field.default for key, field in fields_of(SECTIONS[section]).items()}
    ignored = ("source", "cache", "max_gb")
    return {k: v for k, v in config.get(section, {}).items() if k not in ignored and v != defaults.get(k)}


def _settings(section: Mapping[str, Any], *, zeros: bool = False) -> list[str]:
    """List the keys that are set. Zero usually means that something is switched off."""
    return [
        f"{key} = {value_text(value)}"
        for key, value in section.items()
        if value or (zeros and value is not None)
    ]
