"""Does a learnt graph add anything over none, and over a fixed one? (Vinther, 2024, 6.5; docs/results.md)

jeeg study --config=vinther_graph          # small, simulated
jeeg study --config=vinther_graph:paper    # the thesis's GraphFormer, and its Conformers with a graph
jeeg study --config=vinther_graph:2b --config.data.source=2B_FOLDER
"""

from jeeg import papers

EDGES = ("learnt", "nearby", "none")


def get_config(variant=None):
    study = {
        "title": "A learnt graph, a fixed one, and none",
        "configs": {edges: {"config": "graphformer", "model.edges": edges} for edges in EDGES},
    }
    if not variant:
        small = {"seeds": 3, "data.size": (3, 2, 48), "data.resample": 62.5, "train.epochs": 10}
        return study | {"shared": small}
    if variant != "paper":
        return study | {"shared": papers.recordings(variant, "2b") | {"seeds": 4}}
    graphs = {
        "graphformer": {edges: {"model.edges": edges} for edges in EDGES},
        "conformer": {place: {"model.graph": place} for place in ("before", "after", "none")},
    }
    return study | {
        "configs": {name: {"config": name, "grid": {"graph": axis}} for name, axis in graphs.items()},
        "variant": "paper",
        "grid": {"dataset": papers.VINTHER_DATASETS},
        "compare": "graph",
        "shared": {"seeds": 5},
        "paper": {
            "source": "Vinther (2024), Table 5.1",
            "scores": {
                "graphformer (dataset=2a, graph=learnt)": 0.2728,
                "graphformer (dataset=2a_hands, graph=learnt)": 0.5401,
                "conformer (dataset=2a, graph=none)": 0.6312,
                "conformer (dataset=2a_hands, graph=none)": 0.7347,
            },
            "note": f"The thesis gives no score for a Conformer with a graph. {papers.VINTHER_2B}",
        },
    }
