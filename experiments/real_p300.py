"""Does a Conformer that is scaled and pooled for P300 match xDAWN on a new subject? (docs/results.md)

jeeg study --config=real_p300 --config.data.source=GTEC_FOLDER --config.data.events=-1=NonTarget,1=Target
"""


def get_config():
    preprocessing = {"data.window": (0, 1), "data.band": (1, 24), "data.resample": 128}
    return {
        "title": "The Conformer on P300",
        "configs": {
            "conformer_p300": "conformer_p300",
            "xdawn_ts_lda": {"config": "xdawn_ts_lda", **preprocessing},
        },
        "metric": "roc_auc",
        "shared": {"seeds": 8, "split.protocol": "cross_subject", "data.source": "simulated:p300"},
    }
