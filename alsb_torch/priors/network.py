"""A user's denoiser as a prior: any function or module in deepinv's convention."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..config import Schedule
from ..runtime.allocation import is_out_of_memory
from ..signals.colour import from_opponent, to_opponent
from .contract import Context, Prior
from .network_calls import Network, call_network

_OPPONENT_SCALE = 3**-0.5  # brings brightness into [0, 1]


@dataclass(frozen=True, kw_only=True)
class NetworkSettings(Schedule):
    """The schedule of a stage with a user's denoiser, and that denoiser.

    Attributes:
        network: the denoiser.
        colours: ``"joint"`` if every three images were measured as one picture, ``"apart"`` if they
            may be one picture's channels, and else ``"none"``.
        moved: whether the recovery has fallen back to the CPU, while a module stays where it was.
    """

    network: Network
    colours: str = "none"
    moved: bool = False


class NetworkPrior(Prior):
    """Calls a user's denoiser, on the images themselves.

    Each call turns or flips them in another of the eight ways, so that the denoiser's errors differ
    from one iteration to the next. The first call finds out whether it takes grey or colour.
    """

    works_on_planes = False
    settings: NetworkSettings

    def __init__(self, settings: NetworkSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._turn = 0
        self._way: Callable[[Tensor, Tensor], Tensor] | None = None

    def __call__(self, planes: Tensor, sigma: Any) -> Tensor:
        """Denoise ``(n, H, W)``. σ is a number, or a map of that shape."""
        turn = self._turn
        self._turn += 1
        if isinstance(sigma, Tensor):
            sigmas = _turned(sigma, turn)
        else:
            sigmas = sigma * self.context.texture.factors.mean((1, 2)).sqrt()
        return _unturned(self._denoise(_turned(planes, turn), sigmas), turn)

    def _denoise(self, images: Tensor, sigmas: Tensor) -> Tensor:
        """Denoise ``(n, H, W)``, with ``(n,)`` levels or an ``(n, H, W)`` map."""
        if self._way is not None:
            return self._way(images, sigmas)
        errors: list[Exception] = []
        for way in self._ways():
            try:
                result = way(images, sigmas)
            except (RuntimeError, ValueError, AssertionError) as error:  # such as of its channels
                if is_out_of_memory(error):
                    raise
                errors.append(error)
            else:
                self._way = way
                return result
        raise _failure(self.settings.network, errors, with_map=sigmas.ndim > 1)

    def _ways(self) -> Iterator[Callable[[Tensor, Tensor], Tensor]]:
        """Yield the ways to hand the images to the denoiser, the better first."""
        colours = self.settings.colours
        if colours == "joint":
            yield from (self._in_colour, self._by_opponent_colours)
        else:
            yield from (self._in_grey, self._in_colour if colours == "apart" else self._tripled)

    def _in_grey(self, images: Tensor, sigmas: Tensor) -> Tensor:
        return self._call(images[:, None], sigmas)[:, 0]

    def _in_colour(self, images: Tensor, sigmas: Tensor) -> Tensor:
        pictures = images.unflatten(0, (-1, 3))
        return self._call(pictures, _pooled(sigmas)).flatten(0, 1)

    def _by_opponent_colours(self, images: Tensor, sigmas: Tensor) -> Tensor:
        """Give a grey denoiser brightness and the two colour differences, each around mid-grey."""
        planes = to_opponent(images.unflatten(0, (-1, 3)) - 0.5, 1).flatten(0, 1)
        sigmas = _pooled(sigmas).repeat_interleave(3, 0)
        cleaned = self._in_grey(planes * _OPPONENT_SCALE + 0.5, sigmas * _OPPONENT_SCALE) - 0.5
        return from_opponent(cleaned.unflatten(0, (-1, 3)) / _OPPONENT_SCALE, 1).flatten(0, 1) + 0.5

    def _tripled(self, images: Tensor, sigmas: Tensor) -> Tensor:
        """Give a colour denoiser grey pictures, whose brightness has √3 times the noise."""
        return self._call(images[:, None].repeat(1, 3, 1, 1), sigmas * 3**0.5).mean(1)

    def _call(self, pictures: Tensor, sigmas: Tensor) -> Tensor:
        """Return the denoiser's result for ``(B, C, H, W)``, if it is sound."""
        network = self.settings.network
        dtype = _dtype_of(network, pictures.dtype)
        if sigmas.ndim > 1:
            sigmas = sigmas[:, None]
        moved = self.settings.moved
        result = call_network(network, pictures.to(dtype), sigmas.to(dtype), moved=moved)
        if not isinstance(result, Tensor) or result.shape != pictures.shape:
            found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise _BadResultError(
                f"the denoiser {name_of(network)} must return a tensor of the shape that it gets, "
                f"{tuple(pictures.shape)}, but returned {found}"
            )
        if not result.is_meta and not result.isfinite().all():
            raise _BadResultError(f"the denoiser {name_of(network)} returned NaN or infinity")
        return result.to(pictures)


class _BadResultError(ValueError):
    """A denoiser ran, but its result is of no use."""


def _failure(network: Network, errors: list[Exception], with_map: bool) -> Exception:
    """Return the error to raise for a denoiser that failed on grey images and on colour ones.

    Its channels are to blame only if both of its errors speak of them.
    """
    others = [error for error in errors if "channel" not in str(error).lower()]
    cause = (others or errors)[0]
    if isinstance(cause, _BadResultError):
        return cause
    quoted = f"{type(cause).__name__}: {cause}"
    message = f"raised {quoted}" if others else f"takes neither 1 channel nor 3 ({quoted})"
    if others and with_map:
        message += "; with sigma_map=True it gets σ as (B, 1, H, W), which not every denoiser takes"
    failure = ValueError(f"the denoiser {name_of(network)} {message}")
    failure.__cause__ = cause
    return failure


def name_of(network: object) -> str:
    """Return a function's name, or that of an object's class."""
    return str(getattr(network, "__name__", type(network).__name__))


def _dtype_of(network: Network, default: torch.dtype) -> torch.dtype:
    """Return the dtype of a module's weights, or the default for a function."""
    weights = network.parameters() if isinstance(network, torch.nn.Module) else ()
    return next((weight.dtype for weight in weights if weight.is_floating_point()), default)


def _pooled(sigmas: Tensor) -> Tensor:
    """Return the root mean square of every three levels or maps."""
    return sigmas.unflatten(0, (-1, 3)).square().mean(1).sqrt()


def _turned(images: Tensor, turn: int) -> Tensor:
    """Return ``(n, H, W)`` in one of the eight symmetries of a square."""
    images = images.rot90(turn % 4, (1, 2))
    return images.mT if turn // 4 % 2 else images


def _unturned(images: Tensor, turn: int) -> Tensor:
    """Undo :func:`_turned`."""
    images = images.mT if turn // 4 % 2 else images
    return images.rot90(-(turn % 4), (1, 2))
