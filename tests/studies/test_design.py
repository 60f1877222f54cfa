"""Reading a study file, expanding it into cells, and pairing them. Nothing is trained."""

import re

import pytest

from jeeg import JeegError
from jeeg.config import bundled, flatten
from jeeg.studies.cells import choose_pairs, make_cells, metric_for
from jeeg.studies.design import read_design


def cells_of(study, **flags):
    return {cell.name: cell for cell in make_cells(read_design(study, flags))}


def pairs_of(study, **flags):
    design = read_design(study, flags)
    cells = make_cells(design)
    pairs = choose_pairs([cell.point for cell in cells], design.analysis)
    return [(cells[i].name, cells[j].name) for i, j in pairs]


def bundled_studies():
    """List each bundled study as (name, variant). Those on real data have no ":paper" variant."""
    names = bundled("experiments")
    return [(name, "") for name in names] + [
        (name, ":paper")
        for name in names
        if ":paper" in bundled("experiments")[name].read_text(encoding="utf-8")
    ]


@pytest.mark.parametrize("variant", [":conformer", ":eegmmidb"])
def test_each_variant_of_real_stems_compares_both_stems(variant):
    stems = [cell.load().fields["stem"] for cell in cells_of("real_stems" + variant).values()]
    assert stems == ["collapsed", "split"]


@pytest.mark.parametrize(("name", "variant"), bundled_studies())
def test_every_bundled_study_is_valid(name, variant):
    design = read_design(name + variant)
    cells = make_cells(design)
    assert choose_pairs([cell.point for cell in cells], design.analysis)
    assert len({cell.folder for cell in cells}) == len(cells)
    for cell in (cells[0], cells[-1]):
        assert cell.load().data.source.startswith("simulated") == (not variant)
    paper = design.analysis.paper
    if not variant or name in ("vinther_conditions", "vinther_deep4"):
        assert paper is None
        return
    for scores in (paper.scores, *paper.others.values()):
        assert set(scores) <= {cell.name for cell in cells}
        assert all(0 < score < 1 for score in scores.values())


@pytest.mark.parametrize(
    ("study", "varied"),
    [
        *((f"vinther_conditions:{data}", "stem") for data in ("2b", "eegmmidb", "p300", "ssvep")),
        ("vinther_deep4:2b", "stem"),
        ("vinther_graph:2b", "edges"),
        ("vinther_depth:2b", "layers"),
    ],
)
def test_a_study_on_real_data_varies_one_field_and_never_falls_back_to_simulated_data(study, varied):
    values = {name: flatten(cell.load()) for name, cell in cells_of(study).items()}
    changed = {key for a, b in pairs_of(study) for key in values[a] if values[a][key] != values[b][key]}
    assert changed - {"model.name"} == {f"model.{varied}"}
    assert all(each["data.source"].endswith("_FOLDER") for each in values.values())
    with pytest.raises(JeegError, match=r"Unknown variant 'other'\. This study has ':paper', ':2b'"):
        read_design(study.partition(":")[0] + ":other")


def test_collapsed_vs_split_differs_only_in_the_stem():
    a, b = (cell.load().to_dict() for cell in cells_of("collapsed_vs_split").values())
    assert (a["model"].pop("stem"), b["model"].pop("stem")) == ("collapsed", "split")
    assert a == b


def test_precedence_is_flags_then_grid_then_model_then_shared(learner, study_file):
    path = study_file(
        configs={"a": {"config": "learner.py", "train.epochs": 2, "train.patience": 2, "data.trim": 2}},
        shared={"train": {"epochs": 1, "patience": 1, "batch_size": 1}},
        grid={"size": {"big": {"train.patience": 3, "data.trim": 3}, "small": {}}},
    )
    config = cells_of(path, **{"data.trim": "4"})["a (size=big)"].load()
    assert config.train.batch_size == 1
    assert config.train.epochs == 2
    assert config.train.patience == 3
    assert config.data.trim == 4


def test_every_cell_gets_the_same_seeds(learner, study_file):
    path = study_file(configs={"a": "learner.py", "b": {"config": "learner.py", "seeds": 7}})
    assert [cell.load().seeds for cell in cells_of(path).values()] == [7, 7]


def test_pairs_differ_on_one_axis_and_have_the_baseline_second(learner, study_file):
    path = study_file(configs={"a": "learner.py", "b": "learner.py"}, grid={"model.channel": [0, 1]})
    assert pairs_of(path) == [("a (channel=0)", "b (channel=0)"), ("a (channel=1)", "b (channel=1)")]
    assert pairs_of(path, compare="model.channel", baseline="0") == [
        ("a (channel=1)", "a (channel=0)"),
        ("b (channel=1)", "b (channel=0)"),
    ]


def test_a_model_may_have_a_grid_of_its_own(learner, study_file):
    path = study_file(
        configs={"a": {"config": "learner.py", "grid": {"model.channel": [0, 1]}}, "b": "learner.py"}
    )
    assert pairs_of(path) == [("a (channel=0)", "b"), ("a (channel=1)", "b")]


def test_a_study_can_be_defined_by_flags_alone(learner):
    cells = cells_of(None, configs=str(learner), **{"grid.data.band": "(1,4),(2,6)"})
    assert [cell.load().data.band for cell in cells.values()] == [(1, 4), (2, 6)]


def test_a_flag_selects_labels_of_an_axis_and_a_source_flag_removes_the_dataset_axis():
    models = {"configs": "shallow,csp_lda"}
    assert list(cells_of("vinther_table:paper", **models, **{"grid.dataset": "2b"})) == [
        "shallow (dataset=2b)",
        "csp_lda (dataset=2b)",
    ]
    assert list(cells_of("vinther_table:paper", **models, **{"data.source": "mine"})) == [
        "shallow",
        "csp_lda",
    ]


def test_a_baseline_that_flags_remove_is_ignored(learner, study_file):
    path = study_file(configs=["learner.py"], grid={"data.trim": [4, 8]}, compare="data.trim", baseline=8)
    assert pairs_of(path, **{"grid.data.trim": "2,3"}) == [("learner (trim=2)", "learner (trim=3)")]
    assert pairs_of(path, **{"data.trim": "2"}) == []


def test_every_label_gets_a_distinct_folder_inside_the_study(learner, study_file):
    labels = ["a", "A", "../a", "a/", "..", "网络", "x" * 300]
    folders = [
        cell.folder for cell in cells_of(study_file(configs=dict.fromkeys(labels, "learner.py"))).values()
    ]
    assert len({folder.lower() for folder in folders}) == len(labels)
    assert all(re.fullmatch(r"cells/[^./][^/]{0,99}", folder) for folder in folders)


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({"gird": {}}, "Did you mean 'grid'"),
        ({"seeds": 3}, "under 'shared'"),
        ({"configs": []}, "needs configs"),
        ({"configs": ["learner.py", "learner.py"]}, "the same name"),
        ({"grid": {"model.chanel": [1]}}, "Did you mean 'model.channel'"),
        ({"grid": {"model.channel": []}}, "one value or more"),
        ({"baseline": "lerner"}, "Did you mean 'learner'"),
        ({"compare": "data.trim"}, "not in its grid"),
        ({"margin": 2}, "a fraction"),
        ({"configs": ["learner.py", "csp_lda"]}, "different trials: data.source"),
    ],
)
def test_an_invalid_study_raises_before_training(study, message, learner, study_file):
    with pytest.raises(JeegError, match=message):
        cells_of(study_file(**{"configs": ["learner.py"], **study}))


def test_the_default_metric_becomes_r2_for_regression_and_other_class_metrics_raise(learner):
    (regression,) = cells_of(None, configs=str(learner), **{"data.target": "y"}).values()
    assert metric_for(regression.load(), "accuracy") == "r2"
    with pytest.raises(JeegError, match=r"Regression .* has no kappa"):
        metric_for(regression.load(), "kappa")
    with pytest.raises(JeegError, match=r"Classification .* has no mae"):
        cells_of(None, configs=str(learner), metric="mae")


def test_a_grid_beyond_the_limit_is_refused_before_it_is_expanded():
    values = ",".join(map(str, range(1, 1001)))
    axes = {f"grid.train.{key}": values for key in ("epochs", "batch_size", "patience")}
    with pytest.raises(JeegError, match="1,000,000,000 cells, and the limit is 5,000"):
        make_cells(read_design(None, {"configs": "shallow", **axes}))
