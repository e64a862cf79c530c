"""Helpers that several test folders share."""

import numpy as np


def banded_matrix(rng, size, bandwidth):
    root = np.triu(np.tril(rng.normal(size=(size, size)) * 0.4, -1), -bandwidth) + np.eye(size)
    return root @ root.T + 0.2 * np.eye(size)


def to_bands(dense, bandwidth, outside=0.0):
    bands = np.full((bandwidth + 1, len(dense)), outside)
    for j in range(min(bandwidth + 1, len(dense))):
        bands[j, : len(dense) - j] = np.diagonal(dense, -j)
    return bands


def to_dense(bands):
    size = bands.shape[1]
    lower = sum(np.diag(bands[j, : size - j], -j) for j in range(min(len(bands), size)))
    return lower + np.tril(lower, -1).T


def assert_same_means(first, second, limit=4.5):
    """Two sets of independent draws, (draw, ...), have the same mean in every component."""
    error = np.sqrt(first.var(axis=0) / len(first) + second.var(axis=0) / len(second))
    z = (first.mean(axis=0) - second.mean(axis=0)) / (error + 1e-12)
    assert np.abs(z).max() < limit, z
