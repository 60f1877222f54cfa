"""jeeg decode: decode at each time sample, and write the tables and a page."""

import argparse
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jeeg import files
from jeeg.errors import ConfigError, WorkdirError

if TYPE_CHECKING:
    from jeeg.temporal.decoding import TemporalDecoding

log = logging.getLogger("jeeg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add = parser.add_argument
    add("--out", type=Path, default=Path("runs/decode"), help="the folder to write to (default: runs/decode)")
    add("--permutations", type=int, default=1000, help="for the cluster test; 0 skips it (default: 1000)")
    add(
        "--test",
        choices=("auto", "labels", "subjects"),
        default="auto",
        help="permute labels, or flip the subjects' signs (default: the second, for eight subjects or more)",
    )
    add(
        "--regularization",
        type=float,
        default=0.1,
        help="the ridge's alpha per training trial (default: 0.1)",
    )
    add("--no-generalization", action="store_true", help="skip the temporal generalisation matrix")
    add("--seed", type=int, default=0, help="for the folds and the permutations (default: 0)")


def execute(args: argparse.Namespace) -> int:
    """Load `data.source`, decode it, and write the results."""
    from jeeg.data.loading import load
    from jeeg.report.page import write_page
    from jeeg.report.temporal_page import summary, temporal_page
    from jeeg.runs import layout
    from jeeg.temporal.decoding import decode_over_time

    data_keys, split_keys = _keys_by_section(args.overrides)
    folder = args.out.expanduser()
    if (folder / "report.html").exists() and not (folder / "subject_scores.csv").exists():
        raise WorkdirError(f"{folder} holds another command's report. Choose another --out.")
    if (folder / layout.MANIFEST).exists() or (folder / layout.STUDY_MANIFEST).exists():
        raise WorkdirError(f"{folder} is a work folder. Choose another --out.")

    trials = load(**data_keys)
    log.info(f"Data: {trials.describe()}")
    result = decode_over_time(
        trials,
        regularization=args.regularization,
        n_permutations=args.permutations,
        test=args.test,
        generalize=not args.no_generalization,
        seed=args.seed,
        **split_keys,
    )
    log.info(result.method)
    _write_tables(result, folder)
    path = write_page(temporal_page(result, trials), folder)
    print(f"{'On simulated data. ' if trials.simulated else ''}{summary(result)}\nReport: {path}")
    return 0


def _keys_by_section(overrides: dict[str, str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the `data.*` and the `split.*` keys without their prefixes, and refuse any without effect."""
    from jeeg.data.settings import KeyRole, data_keys
    from jeeg.temporal.decoding import SPLIT_KEYS

    sections: dict[str, dict[str, Any]] = {"data": {}, "split": {}}
    for key, value in overrides.items():
        section, _, name = key.partition(".")
        if key in data_keys(KeyRole.LEARNT, "data.") or key == "data.unlabelled":
            raise ConfigError(f"'jeeg decode' has no use for {key}, which acts in training. Leave it out.")
        if section not in sections or (section == "split" and name not in SPLIT_KEYS):
            raise ConfigError(
                f"'jeeg decode' has no use for {key}. It takes the data.* keys that load trials, and "
                f"split.{', split.'.join(SPLIT_KEYS)}."
            )
        sections[section][name] = value
    if "source" not in sections["data"]:
        raise ConfigError(
            "Name the data with --config.data.source=PATH, or try --config.data.source=simulated."
        )
    return sections["data"], sections["split"]


def _write_tables(result: "TemporalDecoding", folder: Path) -> None:
    import pandas as pd

    def write_long(name: str, column: str, values: Any, **axes: Any) -> None:
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        files.write_csv(folder / name, pd.DataFrame({column: values.ravel()}, index=index).reset_index())

    # An earlier result in this folder may have parts that this one lacks.
    for pattern in ("generalization.csv", "figures/generalization.svg", "tables/clusters.*"):
        for path in folder.glob(pattern):
            path.unlink()
    times = result.times
    files.write_csv(folder / "scores.csv", result.scores)
    files.write_csv(folder / "subject_scores.csv", result.subject_scores)
    write_long(
        "patterns.csv", "pattern", result.patterns, output=result.outputs, channel=result.ch_names, time=times
    )
    if result.generalization is not None:
        write_long("generalization.csv", "score", result.generalization, train_time=times, test_time=times)
