"""Does an adversary that tells subjects apart help a network on new people?

The features are trained to defeat it, through a gradient that is reversed. The plain network is the same,
with the reversed gradient set to zero. docs/results.md has the verdict on BCI Competition IV 2b.

jeeg study --config=domain_adversarial --config.data.source=2B_FOLDER
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

import jeeg


class Adversarial(nn.Module):
    """Log band power of learnt filters, with one head for the class and one for the subject."""

    n_classes: int
    n_subjects: int
    strength: float = 0.3

    @nn.compact
    def __call__(self, x, *, train):
        x = nn.Conv(16, (13,), use_bias=False)(x.swapaxes(1, 2))
        x = nn.BatchNorm(use_running_average=not train, momentum=0.9)(x)
        x = jnp.log(1e-3 + nn.avg_pool(x**2, (32,), strides=(16,)))
        features = nn.elu(nn.Dense(32)(nn.Dropout(0.3, deterministic=not train)(x.reshape(x.shape[0], -1))))
        # The same values, with -strength times the gradient.
        reversed_features = (1 + self.strength) * jax.lax.stop_gradient(features) - self.strength * features
        adversary = nn.Sequential([nn.Dense(32), nn.elu, nn.Dense(self.n_subjects)])
        return {"logits": nn.Dense(self.n_classes)(features), "subject_logits": adversary(reversed_features)}


def adversarial_loss(outputs, batch):
    class_loss = optax.softmax_cross_entropy(outputs["logits"], batch.targets).mean()
    subject_loss = optax.softmax_cross_entropy_with_integer_labels(outputs["subject_logits"], batch.subject)
    subject_accuracy = (outputs["subject_logits"].argmax(1) == batch.subject).mean()
    ramp = jnp.tanh(5 * batch.progress)  # the features mean little at first
    return class_loss + ramp * subject_loss.mean(), {"subject_accuracy": subject_accuracy}


jeeg.register("adversarial", Adversarial)
jeeg.register_loss("adversarial", adversarial_loss)


def get_config():
    # The training recipe of `shallow`, with our own model.
    network = {"config": "shallow", "model.name": "adversarial", "train.loss": "adversarial"}
    return {
        "title": "A domain-adversarial network on new subjects",
        "configs": {"adversarial": network, "plain": network | {"model.strength": 0.0}},
        "baseline": "plain",
        "shared": {
            "seeds": 3,
            "split.protocol": "cross_subject",
            "data.band": (4, 30),
            "data.resample": 64,
            "train.epochs": 15,
            "train.learning_rate": 0.003,
        },
    }
