"""One-sided cluster-based permutation tests of a time course against chance.

A cluster is a run of consecutive times whose statistic is above its one-sided 5% threshold, and its mass is
the sum of that statistic. Both tests return (time,) p-values: that of each time's cluster, or else 1.
"""

import numpy as np
from scipy import ndimage, stats

_CLUSTER_FORMING_P = 0.05
_Z_THRESHOLD = stats.norm.isf(_CLUSTER_FORMING_P)


def label_permutation_test(scores: np.ndarray) -> np.ndarray:
    """Test the first of (permutation, time) scores, that of the true labels, against the others."""
    # The true labels count as one of the permutations throughout, which keeps the test valid for few of them.
    deviations = scores - scores.mean(axis=0)
    spread = deviations.std(axis=0)
    z_scores = deviations / np.where(np.ptp(scores, axis=0) > 0, spread, np.inf)
    largest_masses = np.array([_cluster_masses(z).max() for z in z_scores])
    return (largest_masses[:, None] >= _cluster_masses(z_scores[0])).mean(axis=0)


def sign_flip_test(gains: np.ndarray, n_permutations: int, seed: int) -> np.ndarray:
    """Test (subject, time) gains with MNE's cluster test, which flips the subjects' signs."""
    import mne

    threshold = stats.t.isf(_CLUSTER_FORMING_P, len(gains) - 1)
    with mne.use_log_level("error"):  # finding no cluster is a result, and needs no warning
        _, clusters, p_values, _ = mne.stats.permutation_cluster_1samp_test(
            gains, threshold, n_permutations, tail=1, stat_fun=_t_statistic, seed=seed
        )
    p_cluster = np.ones(gains.shape[1])
    for cluster, p_value in zip(clusters, p_values, strict=True):
        p_cluster[cluster] = p_value
    return p_cluster


def _cluster_masses(z_scores: np.ndarray) -> np.ndarray:
    """Return the mass of each time's cluster, or 0 outside clusters."""
    is_above = z_scores > _Z_THRESHOLD
    cluster, _ = ndimage.label(is_above)
    return np.bincount(cluster, weights=z_scores * is_above)[cluster]


def _t_statistic(gains: np.ndarray) -> np.ndarray:
    """Return the one-sample t, which stays finite where all subjects have the same score."""
    return gains.mean(axis=0) / np.maximum(gains.std(axis=0, ddof=1) / np.sqrt(len(gains)), 1e-6)
