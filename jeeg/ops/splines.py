"""What the electrodes would record if the cap were rotated, from spherical splines (Perrin et al., 1989)."""

import numpy as np
from numpy.polynomial import legendre

# MNE's choices, so that these splines are those of `interpolate_bads`.
_LEGENDRE_TERMS = 50
_STIFFNESS = 4
_REGULARIZATION = 1e-5


def rotation_matrices(positions: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """Compute the matrices that map signals to those of a rotated cap.

    What the smooth spline does not explain stays on its electrode, so a rotation by zero changes nothing.

    Args:
        positions: (channel, 3) electrode positions, from the centre of the head.
        rotations: (rotation, 3) right-handed rotation vectors, each as long as its angle in degrees.

    Returns:
        (rotation, channel, channel).
    """
    from scipy.spatial.transform import Rotation

    channels = len(positions)
    on_sphere = positions / np.linalg.norm(positions, axis=1, keepdims=True)
    unrotated = _spline_kernel(on_sphere, on_sphere)
    ones = np.ones((channels, 1))
    system = np.block([[unrotated + _REGULARIZATION * np.eye(channels), ones], [ones.T, 0]])
    spline_weights = np.linalg.inv(system)[:channels, :channels]

    matrices = []
    for rotation in Rotation.from_rotvec(rotations, degrees=True).as_matrix():
        rotated = _spline_kernel(on_sphere @ rotation.T, on_sphere)
        matrices.append(np.eye(channels) + (rotated - unrotated) @ spline_weights)
    return np.stack(matrices)


def _spline_kernel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return Perrin's function g of the cosine between each pair of (point, 3) unit vectors."""
    n = np.arange(1.0, _LEGENDRE_TERMS + 1)
    coefficients = (2 * n + 1) / (4 * np.pi * (n * (n + 1)) ** _STIFFNESS)
    return legendre.legval(a @ b.T, [0, *coefficients])
