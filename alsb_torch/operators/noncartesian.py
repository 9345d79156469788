"""MRI along any trajectory, such as spokes or spirals.

Such a trajectory samples the middle of k-space far more densely than its rim. So behind the
operator's interface each reading is multiplied by the root of its density weight w. Then ``AᴴwA``
is close to a projection, as for a Cartesian mask, and a few steps solve the data step. Signal from
beyond the field of view stays out, too, whereas an unweighted fit piles it up at the edges.
"""

import math
from typing import cast

import torch
from torch import Tensor

from .. import checks
from ..runtime.precision import no_autocast, working_dtype
from ..signals.complex import from_parts
from . import nufft
from .coils import PLANE, ThroughCoils, from_coils, to_coils
from .contract import Projection, Size
from .espirit import LEAST_SIDE, espirit
from .matrix_free.projection import MatrixFreeProjection
from .matrix_free.sampling import MatrixFreeSampling
from .whole import as_complex, as_real, leading_axes

_DENSITY_STEPS = 8
_CELL = 3  # cycles: the side of a square of k-space that is held out as one
_OVERSHOOT = 1.1  # times the highest frequency of the grid: a measured trajectory may reach so far
_LEAST_REACH = 4  # cycles; a trajectory that stays below this is in radians, or in cycles a pixel


class NonCartesianCS(ThroughCoils):
    """``y = F(maps · x)`` along a trajectory: ``(..., H, W)`` to ``(..., coils, *samples)``.

    At whole numbers of cycles, F is the centred, orthonormal transform of ``KSpaceCS``.

    Args:
        trajectory: ``(*samples, 2)``, in cycles across the field of view, rows first. So it lies
            within ±H/2 and ±W/2.
        size: ``(H, W)``.
        maps: ``(coils, H, W)``, the coils' sensitivities. None stands for one coil that sees all
            pixels alike.

    >>> op = NonCartesianCS(torch.tensor([[0, 0], [0.5, 1]]), size=(4, 4))
    >>> op(torch.ones(4, 4)).abs().round()
    tensor([[4., 0.]])
    """

    needs_threads = True
    trajectory: Tensor
    root_weights: Tensor  # ``(samples,)``: √w, which is about 1 at the rim

    def __init__(self, trajectory: Tensor, size: Size, maps: Tensor | None = None) -> None:
        super().__init__(size)
        self.register_buffer("trajectory", _checked_trajectory(trajectory, self.size))
        self.register_buffer("root_weights", self._density_weights().sqrt())
        self._set_maps(maps)

    @classmethod
    def from_kspace(cls, kspace: Tensor, trajectory: Tensor, size: Size) -> "NonCartesianCS":
        """Return the operator that measured ``(coils, *samples)``, or one coil's ``(*samples)``.

        The maps of several coils are ESPIRiT's, from the densely sampled middle.
        """
        kspace = checks.as_tensor("kspace", kspace, complex_too=True).detach()
        op = cls(checks.as_tensor("trajectory", trajectory).to(kspace.device), size)
        samples = op.sample_shape
        if not kspace.is_complex() or samples not in (kspace.shape, kspace.shape[1:]):
            raise ValueError(
                f"kspace must be one complex slice, (coils, {', '.join(map(str, samples))}) as the "
                f"trajectory has it; got {kspace.dtype} of shape {tuple(kspace.shape)}"
            )
        if not checks.finite("kspace", as_real(kspace)):
            raise ValueError("kspace must hold samples, but is all zeros")
        kspace = kspace.reshape(-1, *samples)
        return op if len(kspace) == 1 else op.with_maps(*op.find_maps(kspace))

    @property
    def sample_shape(self) -> tuple[int, ...]:
        return tuple(self.trajectory.shape[:-1])

    def find_maps(self, y: Tensor) -> list[Tensor]:
        """Return one set: what lies beyond the field of view does not fold into it."""
        everywhere = torch.ones(self.size, dtype=torch.bool, device=y.device)
        with no_autocast(y.device):
            return espirit(self.gridded_kspace(y), everywhere)[:1]

    def gridded_kspace(self, y: Tensor) -> Tensor:
        op = cast(NonCartesianCS, self.near(y))
        weights = op.root_weights.square()
        of_flat = op._grid(op._sample(y.new_ones(self.size)) * weights)
        images = op._grid(y.flatten(1) * weights) / of_flat.abs().median()
        spectra = torch.fft.fft2(torch.fft.ifftshift(images, PLANE), norm="ortho")
        return torch.fft.fftshift(spectra, PLANE)

    def samples(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return y.flatten(1), self._frequencies().to(y.device).norm(dim=0) / (2 * math.pi)

    @property
    def count(self) -> int:  # type: ignore[override]
        return 2 * self.coils * len(self.root_weights)

    @property
    def subrate(self) -> float:
        """The samples of one coil, per pixel."""
        return len(self.root_weights) / math.prod(self.size)

    def measure(self, images: Tensor) -> Tensor:
        coil_images = to_coils(from_parts(images), self._centred_sets())
        return as_real(self._sample(coil_images) * self.root_weights).flatten(1)

    def spread(self, readings: Tensor) -> Tensor:
        # ``as_complex`` divides by the √2 of ``as_real``, whereas the adjoint multiplies by it.
        coil_images = self._grid(self._by_coil(2 * readings) * self.root_weights)
        return from_coils(coil_images, [maps.conj() for maps in self._centred_sets()])

    def adjoint(self, y: Tensor, size: Size | None = None) -> Tensor:
        """Return ``Aᴴ y``, with no density weights."""
        op, _, _ = self._check_and_unpack(checks.as_tensor("y", y, complex_too=True), size)
        weights = cast(NonCartesianCS, op).root_weights.square()
        return super().adjoint(y / weights.view(self.sample_shape), size)

    def pack(self, readings: Tensor) -> Tensor:
        samples = self._by_coil(readings) / self.root_weights
        return samples.unflatten(-1, self.sample_shape)

    def unpack(self, y: Tensor) -> tuple[Tensor, tuple[int, ...]]:
        shape = (self.coils, *self.sample_shape)
        if self.coils == 1 and y.shape == shape[1:]:
            y = y[None]
        leading = leading_axes(y, shape, "complex", advice=". Several coils need maps")
        samples = y.reshape(-1, self.coils, len(self.root_weights))
        return as_real(samples * self.root_weights).flatten(1), leading

    def bundles(self) -> Tensor:
        """Return a number for each square of k-space, as neighbouring samples say the same."""
        cells = (self.trajectory.reshape(-1, 2).cpu() / _CELL).round()
        distances = cells.norm(dim=1, keepdim=True)
        _, numbers = torch.cat([distances, cells], 1).unique(dim=0, return_inverse=True)
        numbers = numbers.masked_fill(_CELL * distances[:, 0] < LEAST_SIDE, -1)
        return numbers.repeat_interleave(2).repeat(self.coils)

    def extra_repr(self) -> str:
        return f"size={self.size}, coils={self.coils}, samples={len(self.root_weights)}"

    def _projection(self, sampling: MatrixFreeSampling, y: Tensor, noise_std: float) -> Projection:
        # The shorter way knows of no further weights, nor of a subclass that measures otherwise.
        if type(self) is not NonCartesianCS or sampling.weights is not None:
            return super()._projection(sampling, y, noise_std)
        return ToeplitzProjection(cast(NonCartesianCS, self.near(y)), sampling, y, noise_std)

    def _by_coil(self, readings: Tensor) -> Tensor:
        """Return real ``(batch, count)`` as complex ``(batch, coils, samples)``."""
        return as_complex(readings).unflatten(1, (self.coils, -1))

    def _frequencies(self) -> Tensor:
        """Return the trajectory as ``(2, samples)``, in radians a pixel."""
        down, across = self.trajectory.reshape(-1, 2).unbind(1)
        return 2 * math.pi * torch.stack([down / self.size[0], across / self.size[1]])

    def _sample(self, images: Tensor) -> Tensor:
        return nufft.sample(images, self._frequencies()) / math.prod(self.size) ** 0.5

    def _grid(self, samples: Tensor) -> Tensor:
        return nufft.grid(samples, self._frequencies(), self.size) / math.prod(self.size) ** 0.5

    def _point_spread(self, weights: Tensor) -> Tensor:
        """Return the ``(2H, 2W)`` kernel with which ``Fᴴ weights F`` convolves an image."""
        height, width = self.size
        kernel = nufft.grid(weights + 0j, self._frequencies(), (2 * height, 2 * width))
        return kernel / (height * width)

    def _density_weights(self) -> Tensor:
        """Return w by the iteration of Pipe and Menon (1999), scaled to 1 at the rim.

        The density at a sample is the weighted sum of its squared overlaps with all samples (Ong,
        Uecker and Lustig, 2019). That is the spectrum of the point spread under a triangle.
        """
        frequencies = self._frequencies()
        down, across = (torch.bartlett_window(2 * side).to(frequencies) for side in self.size)
        weights = torch.ones_like(frequencies[0])
        for _ in range(_DENSITY_STEPS):
            tapered = self._point_spread(weights) * torch.outer(down, across)
            weights = weights / nufft.sample(tapered, frequencies).abs()
        return weights / weights.sort().values[-len(weights) // 4]


class ToeplitzProjection(MatrixFreeProjection):
    """Fits images to samples with no non-uniform transform but those that set it up.

    ``Fᴴ w F`` is a convolution, and so a product between two FFTs of twice the image's size.
    """

    def __init__(
        self, op: NonCartesianCS, sampling: MatrixFreeSampling, y: Tensor, noise_std: float
    ) -> None:
        super().__init__(sampling, y, noise_std, sampling.conditioning.steps, sampling.start_steps)
        self._sets = op._centred_sets()
        self._conjugates = [maps.conj().resolve_conj() for maps in self._sets]
        kernel = torch.fft.ifftshift(op._point_spread(op.root_weights**2))
        transfer = torch.fft.fft2(kernel).real * (2 / self._gain**2)  # the 2 of ``as_real``
        self._transfer = transfer.mT.contiguous()
        self._back_projection = sampling.spread(y / self._gain) / self._gain

    def _back_projected_residual(self, images: Tensor) -> Tensor:
        return self._back_projection - self._normal(images)

    def _normal(self, images: Tensor) -> Tensor:
        coil_images = to_coils(from_parts(images), self._sets)
        at_a_time = 1 if images.is_cpu else coil_images.shape[1]  # one coil stays in the cache
        convolved = [self._convolved(each) for each in coil_images.split(at_a_time, 1)]
        return from_coils(torch.cat(convolved, 1), self._conjugates)

    def _convolved(self, images: Tensor) -> Tensor:
        """Return ``Fᴴ w F images``. Axis by axis, the rows of padding need no transform."""
        height, width = images.shape[-2:]
        spectra = torch.fft.fft(torch.fft.fft(images, 2 * width).mT, 2 * height)
        columns = torch.fft.ifft(spectra * self._transfer)[..., :height]
        return torch.fft.ifft(columns.mT)[..., :width]


def _checked_trajectory(trajectory: Tensor, size: Size) -> Tensor:
    """Return a user's trajectory as floats, if it is in cycles across a field of this size."""
    trajectory = checks.as_tensor("trajectory", trajectory).detach()
    if trajectory.ndim < 2 or trajectory.shape[-1] != 2 or not trajectory.numel():
        raise ValueError(f"trajectory must have shape (..., 2), got {tuple(trajectory.shape)}")
    if not trajectory.is_floating_point():
        trajectory = trajectory.float()
    trajectory = trajectory.to(working_dtype(trajectory))
    checks.finite("trajectory", trajectory)
    down, across = trajectory.reshape(-1, 2).abs().amax(0).tolist()
    is_too_wide = max(down / size[0], across / size[1]) > _OVERSHOOT / 2
    if is_too_wide or max(down, across) < _LEAST_REACH < min(size) / 4:
        raise ValueError(
            f"trajectory must be in cycles across the field, rows first, and so reach about "
            f"±{size[0] / 2:g} and ±{size[1] / 2:g}; it reaches ±{down:.3g} and ±{across:.3g}"
        )
    return trajectory
