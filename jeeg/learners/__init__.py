"""Learners (models that can be fitted) and decoders (fitted models).

base, capabilities     the `Learner` and `Decoder` protocols, and what a learner declares that it can do
registry, factory      models by name, and the learner of a config
network, pipeline      Flax modules and scikit-learn pipelines as learners
fine_tuning            a wrapper that starts a network from pre-trained weights
class_weights          `train.class_weights` for the learners that are not networks
cleaning               a wrapper that interpolates bad channels and regresses the eye channels out
threshold              a wrapper that moves the decision threshold of two classes
unused_keys            the keys of a config that its learner cannot use
composite              the base of the learners that are made of others: ensemble, calibration, selection/
members                fitting one member of a composite learner
ensemble_decoder       the decoder of every composite learner
stacking               the weights with which members are combined
"""
