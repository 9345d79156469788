"""Adaptive sampling: the readings are spent where the picture needs them.

- ``lapped.py`` has the orthonormal transform whose coefficients are read.
- ``choice.py`` chooses them, round by round, from the readings so far.
"""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ... import checks
from ...runtime.precision import no_autocast, working_dtype
from ...signals.colour import JOINT_COLOUR, from_opponent, to_opponent
from ...signals.contract import Signal
from ...signals.grey import GREY
from ..contract import Readings, Size, budget, others
from ..whole import WholeImage
from .choice import Array, Chooser
from .lapped import analyse, block_lengths, filter_bank, synthesise

# A block has the least of these sides with which it gets so many readings in the mean. With fewer,
# the first round cannot show its detail. Stored files rest on both.
_SIDES = (16, 32, 64, 128)
_LEAST_READINGS = 24
_MOST_PATTERN_VALUES = 2**28  # in one call of an instrument; a longer round takes several

Instrument = Callable[[Tensor], Tensor]


class AdaptiveCS(WholeImage):
    """Orthonormal rows that were chosen for one image, each from the readings before it.

    Make it with :meth:`acquire` or :meth:`from_readings`. y is ``(..., M)``. With three
    ``channels`` it measures the opponent colours of ``(..., 3, H, W)``.

    Args:
        picks: which coefficients of the transform it reads, in their order; or how many, if they
            are still to be chosen.

    >>> x = torch.linspace(0, 1, 40).expand(30, 40)
    >>> op, y = AdaptiveCS.acquire(x, subrate=0.25)
    >>> again = AdaptiveCS.from_readings(y, (30, 40), subrate=0.25)
    >>> y.shape, torch.equal(again(x), y)
    (torch.Size([300]), True)
    """

    kind = "adaptive"
    orthonormal = True
    smoothing = 0
    picks: Tensor
    # The transform along each axis, as ``filter_bank`` gives it.
    bank_down: Tensor
    bank_across: Tensor
    pixels_down: Tensor
    pixels_across: Tensor

    def __init__(self, size: Size, picks: Tensor | int, channels: int = 1) -> None:
        super().__init__(size)
        self.channels = checks.channels(channels)
        self.count = picks if isinstance(picks, int) else len(picks)
        side = next(
            (each for each in _SIDES if self.subrate * each**2 >= _LEAST_READINGS), _SIDES[-1]
        )
        self._lengths = [block_lengths(length, side) for length in self.size]
        for name, lengths in zip(("down", "across"), self._lengths, strict=True):
            bank, pixels = filter_bank(lengths)
            self.register_buffer(f"bank_{name}", bank.float())
            self.register_buffer(f"pixels_{name}", pixels)
        self.register_buffer("picks", None if isinstance(picks, int) else self._checked(picks))

    def _checked(self, picks: Tensor) -> Tensor:
        """Return stored picks as integers, if they name different coefficients that there are."""
        numbers = checks.as_tensor("picks", picks).detach().cpu()
        allowed = torch.from_numpy(self._exists().ravel()).nonzero()[:, 0]
        is_sound = numbers.ndim == 1 and torch.isin(numbers.double(), allowed.double()).all()
        if not (is_sound and 0 < len(numbers.unique()) == len(numbers)):
            raise ValueError("picks must list different coefficients; see AdaptiveCS.acquire")
        return numbers.long()

    @classmethod
    def acquire(
        cls,
        x: Tensor | Instrument,
        subrate: float = 0.25,
        *,
        size: Size | None = None,
        channels: int = 1,
        noise_std: float = 0.0,
        seed: int = 0,
    ) -> tuple["AdaptiveCS", Tensor]:
        """Measure one image in 16 rounds, and return the operator and its y.

        Args:
            x: ``(H, W)``, or ``(3, H, W)`` in colour. Or an instrument: a function that gets
                patterns ``(n, H, W)`` or ``(n, 3, H, W)``, of both signs and of norm 1, and returns
                their n readings, with no offset.
            subrate: the readings for each value of the image.
            size, channels: of an instrument's image.
            noise_std, seed: of Gaussian noise that is added to each reading before it is used.
        """
        if callable(x):
            if size is None:
                raise ValueError("an instrument needs size=(H, W)")
            op = cls._unchosen(size, subrate, channels)
            take = op._reader_through(x)
        else:
            image = _checked_image(x, size)
            op = cls._unchosen((image.shape[-2], image.shape[-1]), subrate, len(image))
            with no_autocast(image.device):
                coefficients = cast(AdaptiveCS, op.near(image))._analyse(
                    image.to(working_dtype(image))
                )[0]

            def take(picks: Tensor) -> Tensor:
                return coefficients[picks.to(image.device)].to(image.dtype)

        noise_std = checks.number("noise_std", noise_std)
        generator = torch.Generator().manual_seed(checks.seed(seed))
        rounds = []

        def read(picks: Array) -> Array:
            readings = take(torch.from_numpy(picks))
            if noise_std:
                noise = torch.randn(len(picks), generator=generator, device="cpu")
                readings = readings + noise_std * noise.to(readings)
            rounds.append(readings)
            return _as_array(readings)

        op.picks = torch.from_numpy(op._chooser().run(op.count, read))
        return op.to(rounds[0].device), torch.cat(rounds)

    @classmethod
    def from_readings(
        cls, y: Tensor, size: Size, subrate: float | None = None, channels: int | None = None
    ) -> "AdaptiveCS":
        """Return the operator that :meth:`acquire` chose, from its ``(M,)`` readings alone.

        They must be as they were taken, but for their units. Of ``subrate`` and ``channels``,
        either tells the other; with neither, the image is grey.
        """
        y = checks.tensor("y", y, "M")
        checks.finite("y", y)
        pixels = math.prod(checks.image_size(size))
        if channels is None:
            channels = 3 if subrate is not None and len(y) > budget(subrate, pixels) else 1
        values = checks.channels(channels) * pixels
        count = min(max(len(y), 1), values) if subrate is None else budget(subrate, values)
        if len(y) != count:
            raise ValueError(
                f"y must have {count} readings for this size and subrate, got {len(y)}"
            )
        op = cls._unchosen(size, count / values, channels)
        unread = _as_array(y)

        def read(picks: Array) -> Array:
            nonlocal unread
            readings, unread = np.split(unread, [len(picks)])
            return readings

        op.picks = torch.from_numpy(op._chooser().run(count, read))
        return op.to(y.device)

    @classmethod
    def _unchosen(cls, size: Size, subrate: float, channels: int) -> "AdaptiveCS":
        """Return an operator with the right transform, whose ``picks`` are still to be set."""
        count = budget(subrate, checks.channels(channels) * math.prod(checks.image_size(size)))
        return cls(size, count, channels)

    def _reader_through(self, instrument: Instrument) -> Callable[[Tensor], Tensor]:
        """Return the function that has an instrument read some coefficients."""

        def show(picks: Tensor) -> Tensor:
            readings = checks.as_tensor(
                "the instrument's result", instrument(self._patterns(picks))
            )
            if readings.numel() != len(picks):
                raise ValueError(
                    f"the instrument must return one reading for each of {len(picks)} patterns, "
                    f"got shape {tuple(readings.shape)}"
                )
            readings = readings.flatten()
            readings = readings if readings.is_floating_point() else readings.double()
            checks.finite("the instrument's result", readings)
            return readings

        at_a_time = max(_MOST_PATTERN_VALUES // (self.channels * math.prod(self.size)), 1)
        return lambda picks: torch.cat([show(each) for each in picks.split(at_a_time)])

    def _patterns(self, picks: Tensor) -> Tensor:
        """Return the basis functions of some coefficients: products of a column and a row."""
        down, across, planes = torch.unravel_index(picks, self._shape)
        factors = []
        banks = ((self.bank_down, self.pixels_down), (self.bank_across, self.pixels_across))
        for numbers, (bank, pixels), length in zip((down, across), banks, self.size, strict=True):
            functions = bank.flatten(0, 1)[numbers]
            places = pixels[numbers // bank.shape[1]]
            factors.append(
                functions.new_zeros(len(picks), length).scatter_add(1, places, functions)
            )
        patterns = factors[0][:, :, None] * factors[1][:, None]
        if self.channels == 1:
            return patterns
        colours = from_opponent(torch.eye(3, device="cpu")[planes], 1)
        return colours[:, :, None, None] * patterns[:, None]

    @property
    def signal(self) -> Signal:
        return JOINT_COLOUR if self.channels == 3 else GREY

    @property
    def density(self) -> Tensor:
        """``(H, W)``: the share of its coefficients that were read, for each pixel's block."""
        exists = self._exists()
        is_read = np.zeros(exists.shape, bool)
        is_read.ravel()[self.picks.cpu().numpy()] = True
        shares = is_read.sum((1, 3, 4)) / exists.sum((1, 3, 4))
        down, across = self._lengths
        return torch.from_numpy(shares.repeat(down, 0).repeat(across, 1)).float()

    def measure(self, images: Tensor) -> Tensor:
        return self._analyse(images).index_select(1, self.picks)

    def spread(self, readings: Tensor) -> Tensor:
        height, width = self.size
        rows, columns, planes = self._shape
        zeros = readings.new_zeros(len(readings), rows * columns * planes)
        values = zeros.index_copy_(1, self.picks, readings).view(-1, rows, columns, planes)
        if self.channels == 3:
            values = from_opponent(values, 3)
        values = values.permute(2, 0, 3, 1).reshape(columns, -1)
        values = synthesise(values, self.bank_across, self.pixels_across, width).view(-1, rows)
        values = synthesise(values.T, self.bank_down, self.pixels_down, height)
        return values.view(height, width, -1).movedim(2, 0).contiguous()

    def bind(self, y: Tensor, size: Size | None) -> tuple[Readings, tuple[int, ...]]:
        readings, leading = super().bind(y, size)
        readings.sampling.is_adaptive = True
        return readings, leading

    def bundles(self) -> Tensor:
        """Return numbers for the later half of the readings, which are most like the unread."""
        numbers = torch.arange(self.count, device="cpu")
        return numbers.masked_fill(numbers < self.count // 2, -1)

    def unread_energy(self, y: Tensor, held: Tensor) -> float:
        """Return the mean square to expect of an image's unread part, over that of some readings.

        Both go by its other readings.
        """
        kept = others(held, self.count).cpu()
        picks = self.picks.cpu()
        chooser = self._chooser()
        chooser.record(picks[kept].numpy(), _as_array(y.cpu()[kept]))
        energies = chooser.expectations().ravel() ** 4
        of_held = float(energies[picks[held.cpu()]].mean())
        energies[picks] = 0
        return float(energies.sum()) / (self.channels * math.prod(self.size)) / of_held

    def describe(self) -> dict[str, Any]:
        return {"size": self.size, "picks": self.picks.int(), "channels": self.channels}

    @property
    def _shape(self) -> tuple[int, int, int]:
        """The shape of one image's coefficients, which ``picks`` count."""
        down, across = (len(lengths) * lengths[0] for lengths in self._lengths)
        return down, across, self.channels

    def _analyse(self, images: Tensor) -> Tensor:
        """Return all coefficients of ``(batch · channels, H, W)``, as ``(batch, n)``."""
        height, width = self.size
        rows, columns, planes = self._shape
        values = analyse(images.movedim(0, 2).reshape(height, -1), self.bank_down, self.pixels_down)
        values = values.view(rows, width, -1).transpose(0, 1).reshape(width, -1)
        values = analyse(values, self.bank_across, self.pixels_across)
        values = values.view(columns, rows, -1, planes).permute(2, 1, 0, 3)
        return (to_opponent(values, 3) if planes == 3 else values).flatten(1)

    def _exists(self) -> Array:
        """Flag the coefficients that there are, as ``Chooser`` takes them."""
        down, across = (np.arange(each[0]) < np.array(each)[:, None] for each in self._lengths)
        return np.logical_and.outer(down, across)[..., None].repeat(self.channels, -1)

    def _chooser(self) -> Chooser:
        return Chooser(self._exists())


def _as_array(readings: Tensor) -> Array:
    return readings.detach().cpu().double().numpy()


def _checked_image(x: Tensor, size: Size | None) -> Tensor:
    """Return a user's image as ``(channels, H, W)``."""
    if isinstance(x, tuple):
        raise TypeError(
            "x must be an image; evaluate takes partial(AdaptiveCS.acquire, subrate=...)"
        )
    x = checks.tensor("x", x, "..., H, W")
    if x.shape[:-2] not in ((), (1,), (3,)):
        raise ValueError(
            f"x must be one image, (H, W) or (3, H, W); got {tuple(x.shape)}. Each image of a "
            "batch gets an operator of its own, and PerImage joins those"
        )
    if size is not None and checks.image_size(size) != x.shape[-2:]:
        raise ValueError(f"size must be the image's, {tuple(x.shape[-2:])}, or None; got {size}")
    checks.finite("x", x)
    return x.reshape(-1, *x.shape[-2:])
