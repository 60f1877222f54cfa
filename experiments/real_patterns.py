"""Can ordinal (rank) patterns, or a learnt graph, decode real motor imagery? (docs/results.md)

jeeg study --config=real_patterns --config.data.source=2B_FOLDER --config.split.test_sessions=4,5
"""


def get_config():
    return {
        "title": "Rank patterns and a learnt graph",
        "configs": {
            "ordinal_former": "ordinal_former",
            "ordinal_former with amplitude": {"config": "ordinal_former", "model.amplitude": True},
            "graphformer": "graphformer",
            "csp_lda": "csp_lda",
        },
        "baseline": "csp_lda",
        "shared": {"seeds": 8, "data.resample": 125},
    }
