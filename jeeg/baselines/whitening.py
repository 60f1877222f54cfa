"""A mean of covariance matrices that resists artifacts, and the spatial filters that whiten it."""

import numpy as np

# A standard deviation or an eigenvalue below this fraction of the largest one counts as no signal.
_RELATIVE_TOLERANCE = 1e-6


def robust_mean(covariances: np.ndarray) -> np.ndarray:
    """Average (trial, n, n) covariances, after scaling those with a trace above the median down to it.

    So a trial with a large artifact weighs no more than an ordinary one.
    """
    traces = np.einsum("bii->b", covariances)
    median_trace = np.median(traces)
    weights = np.divide(median_trace, traces, out=np.ones_like(traces), where=traces > median_trace)
    return np.tensordot(weights, covariances, axes=1).astype(float) / len(covariances)


def inverse_std(covariance: np.ndarray) -> np.ndarray:
    """Return 1 / each channel's standard deviation, or 0 for a flat channel."""
    std = np.sqrt(np.diag(covariance))
    return np.divide(1, std, out=np.zeros_like(std), where=std > _RELATIVE_TOLERANCE * std.max())


def whitening_filters(covariance: np.ndarray, max_components: int) -> np.ndarray:
    """Return PCA whitening filters W, for which W C W^T = I.

    Args:
        covariance: The (channel, channel) matrix C.
        max_components: Keep at most this many principal components of the standardised channels.

    Returns:
        (component, channel) filters, the strongest component first. A component without signal, such as an
        average reference or a flat channel leaves, gets a filter of zeros.
    """
    gain = inverse_std(covariance)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance * np.outer(gain, gain))
    eigenvalues = eigenvalues[::-1][:max_components]
    eigenvectors = eigenvectors[:, ::-1][:, :max_components]
    has_signal = eigenvalues > _RELATIVE_TOLERANCE * eigenvalues[0]
    nonzero_eigenvalues = np.where(has_signal, eigenvalues, 1)
    scales = np.where(has_signal, nonzero_eigenvalues**-0.5, 0)
    return (eigenvectors * scales).T * gain
