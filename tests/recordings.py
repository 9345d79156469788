"""The rule by which a recording passes, and what labs' instruments would read of a picture."""

import numpy as np
import torch

import alsb_torch as alsb


def fitted_psnr(found, truth):
    """Return the PSNR after the best gain, which must be positive, and offset."""
    truth = np.asarray(truth, float)
    assert found.shape == truth.shape
    gain, offset = np.polyfit(found.ravel().astype(float), truth.ravel(), 1)
    assert gain > 0
    return -10 * np.log10(np.mean((gain * found + offset - truth) ** 2))


def hadamard_readings(x, ordering, subrate=1.0):
    """Return ``(..., M)`` sums through patterns of ±1."""
    size = x.shape[-2:]
    y = alsb.HadamardCS(size, subrate, ordering)(torch.as_tensor(x).double())
    return y.numpy() * np.sqrt(np.prod(size))


def count_pairs(light, total, photons, flicker, seed=0, efficiency=1):
    """Return ``(M, 2)`` photon counts through masks and their complements, under an unsteady lamp.

    ``light`` of the ``total`` passes each mask. A pair has so many ``photons`` on average,
    times its ``efficiency``.
    """
    random = np.random.RandomState(seed)
    lamp = 1 + flicker * random.standard_normal((len(light), 1))
    shares = np.stack([light, total - light], 1).clip(0) / total
    return random.poisson(photons * efficiency * lamp * shares + 20).astype(float)


def hadamard_counts(x, ordering, subrate=1.0, photons=1e6, flicker=0.05, seed=0, loss=0):
    """Return ``(M, 2)`` photon counts of Hadamard patterns and of their complements.

    The finest patterns lose the share ``loss`` of their light.
    """
    total = float(x.sum())
    light = (hadamard_readings(x, ordering, subrate) + total) / 2
    efficiency = 1
    if loss:
        patterns = alsb.HadamardCS(x.shape, subrate, ordering).patterns().numpy()
        edges = sum((np.diff(patterns, axis=axis) != 0).mean((1, 2)) for axis in (1, 2))
        efficiency = 1 - loss * (1 - np.exp(-8 * edges[:, None]))
    return count_pairs(light, total, photons, flicker, seed=seed, efficiency=efficiency)


def low_frequencies(radius):
    """Return the ``(K, 2)`` signed frequencies of half a disc, from the lowest."""
    span = range(-radius, radius + 1)
    found = [(r, c) for r in span for c in span if (r, c) >= (0, 0) and np.hypot(r, c) <= radius]
    return np.array(sorted(found, key=lambda frequency: np.hypot(*frequency)))


def fringe_readings(x, frequencies, degrees):
    """Return ``(K, P)`` sums through cosine fringes from 0 to 1, at these phases."""
    x = np.asarray(x, float)
    places = np.indices(x.shape).reshape(2, -1) / np.array(x.shape)[:, None]
    angles = 2 * np.pi * frequencies @ places
    fringes = (1 + np.cos(angles[:, None] + np.radians(degrees)[:, None])) / 2
    return fringes @ x.ravel()
