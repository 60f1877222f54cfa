"""What a learner declares that it can do. Other code reads this, and never guesses from a name or a class."""

import dataclasses


@dataclasses.dataclass(frozen=True, kw_only=True)
class Capabilities:
    """The properties of a learner that other code depends on.

    Attributes:
        uses_validation: It keeps the validation trials out of training, to choose an epoch. Other learners
            are fitted on the training and validation trials together.
        uses_seed: The seed changes its fit. If it does not, seeds with the same trials can share one fit.
        warm_start: It can start from a fitted decoder (`Context.starts`), and so be fine-tuned.
        regression: It can predict a number.
        export: Its decoders can be written as StableHLO.
        interpretation: `jeeg.explain.probing` can look inside its decoders.
        embedding: Its decoders have `embed`, which returns the input of a network's last layer.
        thread_safe: Several of its runs can be fitted at once, on threads.
        selects_candidates: It compares candidates by nested cross-validation, and its decoders hold their
            scores in `selection`.
        uses_training_loop: It is trained by `jeeg.training`, as the `train.*` and `augment.*` keys say.
        uses_effort: The `auto.*` keys set what it tries.
        has_members: Its `model.members` are configs with keys of their own.
        predicts_out_of_fold: Its fits come with `out_of_fold` predictions.
        uses_context: A prediction depends on the neighbouring trials: it has a `TemporalContextDecoder`.
        rescores_without_line_noise: Where the audit flags a line, it is trained and scored again without it.
    """

    uses_validation: bool = False
    uses_seed: bool = False
    warm_start: bool = False
    regression: bool = True
    export: bool = False
    interpretation: bool = False
    embedding: bool = False
    thread_safe: bool = False
    selects_candidates: bool = False
    uses_training_loop: bool = False
    uses_effort: bool = False
    has_members: bool = False
    predicts_out_of_fold: bool = False
    uses_context: bool = False
    rescores_without_line_noise: bool = False


NETWORK = Capabilities(
    uses_validation=True,
    uses_seed=True,
    warm_start=True,
    export=True,
    interpretation=True,
    embedding=True,
    uses_training_loop=True,
)
PIPELINE = Capabilities(thread_safe=True)
ENSEMBLE = Capabilities(uses_seed=True)
SELECTION = Capabilities(uses_seed=True, selects_candidates=True)
AUTO = dataclasses.replace(
    SELECTION, uses_effort=True, predicts_out_of_fold=True, rescores_without_line_noise=True
)
