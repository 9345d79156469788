"""A prior for colour: a grey one on the opponent colours, of which two hold little detail."""

from collections.abc import Callable

from torch import Tensor

from ..config import COLOUR
from ..kernels.opponent import from_opponent, to_opponent


def in_colour(prior: Callable[[Tensor, float], Tensor], image: Tensor, sigma: float) -> Tensor:
    """Apply ``prior`` to ``(batch · 3, H, W)``."""
    planes = to_opponent(image.unflatten(0, (-1, 3)), 1)
    cleaned = prior(planes.flatten(0, 1), sigma * COLOUR.sigma)
    return from_opponent(cleaned.unflatten(0, (-1, 3)), 1).flatten(0, 1)
