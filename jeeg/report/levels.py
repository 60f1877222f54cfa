"""Words for the design of a study and for the level at which its models are scored."""

from collections.abc import Sequence
from typing import NamedTuple

from jeeg.stats.model_scores import ModelScores

# The key of config.json's "data" that names what windows are averaged over. Only windowed data have it.
PARENTS_KEY = "wholes"

_SCORING_SENTENCES = {
    "subject": "Scores were computed within each subject, and averaged over subjects and seeds.",
    "pooled": (
        "Scores that depend on the classes or on the spread of the target were computed over all subjects' "
        "{samples} together, and the others within each subject. All were averaged over seeds."
    ),
    "person": (
        "Each person's predictions were averaged over their {samples}. Scores were computed over people, and "
        "averaged over seeds."
    ),
}


class SubjectScore(NamedTuple):
    """What to show for each subject.

    Attributes:
        column: The column of results.csv.
        metric: The metric that gives its name and scale.
    """

    column: str
    metric: str


def sample_noun(model: ModelScores) -> str:
    """Return what the model takes as one sample: "window" or "trial"."""
    return "window" if PARENTS_KEY in model.manifest.get("data", {}) else "trial"


def class_names(model: ModelScores) -> list[str]:
    """Name the columns of a classifier's `predictions().outputs`."""
    columns = model.table("probabilities.csv").columns
    return [column.removeprefix("p_") for column in columns if column.startswith("p_")]


def scored_units(models: Sequence[ModelScores]) -> str:
    """Name what the models' scores count: "test subjects", "test trials" or "test windows"."""
    nouns = (
        "test subjects" if model.level == "person" else f"test {sample_noun(model)}s" for model in models
    )
    return " or ".join(dict.fromkeys(nouns))


def scope(models: Sequence[ModelScores]) -> str:
    """Return the words that follow a score: "over 84 people" or "on test trials"."""
    return ", or ".join(dict.fromkeys(_scope_of(model) for model in models))


def _scope_of(model: ModelScores) -> str:
    predictions = model.predictions()
    if model.level == "person" and predictions is not None:
        return f"over {len(set(predictions.subject)):,} people"
    return f"on {scored_units([model])}"


def scoring_text(models: Sequence[ModelScores]) -> str:
    """Say how the predictions became scores."""
    sentences = (_SCORING_SENTENCES[model.level].format(samples=f"{sample_noun(model)}s") for model in models)
    return " ".join(dict.fromkeys(sentences))


def design_text(models: Sequence[ModelScores]) -> str:
    """Return the models' designs, each stated once. Plain tables and older work folders have none."""
    designs = (model.manifest.get("method", {}).get("design", {}) for model in models)
    return " ".join(dict.fromkeys(design["sentence"] for design in designs if "sentence" in design))


def has_subject_scores(model: ModelScores, metric: str) -> bool:
    """Tell whether a score is a mean of subjects' own scores, so that their spread means something."""
    return model.level != "person" and not model.is_pooled(metric)


def subject_score(models: Sequence[ModelScores], metric: str) -> SubjectScore:
    """Choose `metric` if each subject has a score of their own in it, and else accuracy or the error."""
    if all(has_subject_scores(model, metric) for model in models):
        return SubjectScore(metric, metric)
    if all("trial_accuracy" in model.results for model in models):
        return SubjectScore("trial_accuracy", "accuracy")
    fallback = "mae" if "mae" in models[0].results else "accuracy"
    return SubjectScore(fallback, fallback)
