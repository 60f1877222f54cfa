"""The baselines on real recordings, through the same path as the command line."""

import pytest

import jeeg

P300 = {
    "data.events": "-1=NonTarget,1=Target",
    "data.band": (1, 24),
    "data.window": (0, 1),
    "data.resample": 128,
    "split.protocol": "cross_subject",
}


def run_one_seed(name, source, workdir, keys):
    config = jeeg.load_config(name, {"seeds": 1, "data.source": str(source), **keys})
    table = jeeg.run(config, workdir, report=False)
    assert set(table.status) == {"ok"}
    return table


def test_csp_on_competition_2b(real_data, tmp_path):
    table = run_one_seed("csp_lda", real_data / "bci4_2b", tmp_path, {"split.test_sessions": "4,5"})
    assert table.accuracy.mean() == pytest.approx(0.70, abs=0.03)


@pytest.mark.parametrize(("name", "auc"), [("xdawn_ts_lda", 0.85), ("xdawn_mdm", 0.78)])
@pytest.mark.slow
def test_xdawn_on_held_out_p300_subjects(name, auc, real_data, tmp_path):
    table = run_one_seed(name, real_data / "p300_gtec", tmp_path, P300)
    assert len(table) == 5
    assert table.roc_auc.mean() == pytest.approx(auc, abs=0.03)
