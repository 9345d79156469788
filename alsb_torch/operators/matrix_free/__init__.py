"""The sampling and the projection of an operator that is only a pair of functions, A and Aᵀ.

- ``sampling.py`` holds the pair.
- ``projection.py`` fits images to readings, by ``conjugate_gradients.py``.
- ``conditioning.py`` finds how many steps of those that takes, with the subrate and the gain.
"""
