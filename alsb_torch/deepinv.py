"""Adapters for deepinv, an optional dependency: ``pip install "alsb_torch[deepinv]"``.

They offer our block operator as a physics, our recovery as a reconstructor, and our dictionary
prior as a denoiser. Images are ``(batch, channels, H, W)``.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import checks
from .config import PRESETS, Config
from .kernels.choice import choose
from .operators.blocks import BlockCS
from .operators.blocks.layout import assemble, cuts, part_colours
from .operators.linear import Function, LinearCS, WrongAdjointError
from .operators.matrix_free.projection import START_STEPS
from .priors.contract import Context
from .priors.dictionary import DictionaryPrior
from .recovery import recover, trained_dictionary
from .runtime.compiling import opaque
from .runtime.gradients import refuse_other_modes
from .runtime.precision import convert, no_autocast, to_double, working_dtype
from .signals.colour import JOINT_COLOUR
from .signals.contract import Signal

try:
    from deepinv.models import Denoiser, Reconstructor
    from deepinv.physics import LinearPhysics, PoissonGaussianNoise
    from deepinv.physics.noise import ZeroNoise
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"alsb_torch.deepinv needs deepinv ({error}): pip install deepinv"
    ) from error

__all__ = ["ALSBReconstructor", "BlockCSPhysics", "DictionaryDenoiser"]


class BlockCSPhysics(LinearPhysics):
    """A ``BlockCS`` on images of one size. Other arguments go to ``LinearPhysics``."""

    def __init__(self, op: BlockCS, size: tuple[int, int], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.op = op
        self.size = checks.image_size(size)
        if kwargs.get("device") is not None:  # deepinv has moved only what was there before
            self.to(kwargs["device"])

    def A(self, x: Tensor, **kwargs: Any) -> Tensor:
        """Return ``A x``, as ``(batch, channels, rows, cols, M)``.

        Joint colour masks give ``(batch, rows, cols, M)``.
        """
        if tuple(x.shape[-2:]) != self.size:
            raise ValueError(f"x must end in the size {self.size}, got {tuple(x.shape)}")
        return self.op(x)

    def A_adjoint(self, y: Tensor, **kwargs: Any) -> Tensor:
        """Return ``Aᵀ y``."""
        return self.op.adjoint(y, self.size)

    def A_dagger(self, y: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """Return ``A⁺ y`` exactly: the image of least norm among those that fit y best."""
        # Singular values below this share of the largest are only the rounding errors of Φ.
        cutoff = 10 * torch.finfo(working_dtype(self.op.phi)).eps

        def solve(phi: Tensor, readings: Tensor) -> Tensor:
            return readings @ torch.linalg.pinv(phi, rtol=cutoff).T

        return self._solve_blocks(y, solve)

    def prox_l2(
        self, z: Tensor | float | None, y: Tensor, gamma: float | Tensor, *args: Any, **kwargs: Any
    ) -> Tensor:
        """Return ``argmin γ/2 ‖Ax − y‖² + ½‖x − z‖²`` exactly; γ may differ along the batch.

        That is ``z + Aᵀ(γ AAᵀ + I)⁻¹ γ (y − Az)``. A number for z is a flat image, and None is 0.
        """

        def solve(phi: Tensor, residual: Tensor) -> Tensor:
            gammas = torch.as_tensor(gamma).to(phi.device).double().reshape(-1, 1, 1)
            identity = torch.eye(len(phi), dtype=phi.dtype, device=phi.device)
            factor = torch.linalg.cholesky(gammas * (phi @ phi.T) + identity)
            targets = residual.reshape(len(gammas), -1, len(phi)) * gammas
            multipliers = torch.cholesky_solve(targets.mT, factor).mT
            return multipliers.reshape(residual.shape) @ phi

        y = checks.as_tensor("y", y)
        if z is None:
            z = 0.0
        if isinstance(z, int | float):
            z = torch.full_like(self.A_adjoint(y), z)
        z = checks.as_tensor("z", z)
        return z + self._solve_blocks(y - self.A(z), solve)

    def _solve_blocks(self, y: Tensor, solve: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Return the images whose blocks are ``solve(Φ, readings)``, computed in float64.

        ``solve`` is called for each rectangle of like blocks. It gets the ``(M, n)`` columns of Φ
        that see the image there, and turns ``(..., rows, cols, M)`` into ``(..., rows, cols, n)``.
        """
        y, _ = self.op.check(y, self.size)
        readings = to_double(y)
        masks = convert(self.op.masks, readings)
        rectangles = cuts(self.size, self.op.block_shape)
        solutions = []
        for cut in rectangles:
            blocks = convert(solve(cut.matrix(masks), cut.measurements(readings)), y)
            if self.op.channels == 3:
                blocks = part_colours(blocks)
            solutions.append(blocks)
        return assemble(rectangles, solutions)


class ALSBReconstructor(Reconstructor):
    """``recover`` as a model for any ``LinearPhysics``. Keyword arguments go to ``recover``.

    Unless ``noise_std`` is among them, it is the ``sigma`` of the physics' noise model, or
    ``"auto"`` if that has none. Three channels are taken as the colours of one picture, and two as
    the parts of a complex one. A scanner's readings have noise and arbitrary units even if no model
    says so, and for complex images both are found unless they are given.
    """

    def __init__(self, preset: str | Config = "balanced", **options: Any) -> None:
        super().__init__()
        is_name = not isinstance(preset, Config)
        self.config = PRESETS[checks.choice("preset", preset, PRESETS)] if is_name else preset
        self.options = options
        # As attributes, they are among its parameters, and move with it.
        self.denoiser = options.get("denoiser")
        self.dictionary = trained_dictionary(preset)

    @opaque
    def forward(self, y: Tensor, physics: LinearPhysics, **kwargs: Any) -> Tensor:
        """Return the images ``(batch, channels, H, W)`` that the physics measured as y."""
        refuse_other_modes()
        if not isinstance(physics, LinearPhysics):
            raise TypeError(f"physics must be a LinearPhysics, got {type(physics).__name__}")
        if isinstance(physics, BlockCSPhysics):
            options = self._options(physics, is_complex=False)
            return recover(y, physics.op, size=physics.size, preset=self.config, **options)
        y = checks.as_tensor("y", y, complex_too=True)
        op = _as_operator(physics, y)
        options = self._options(physics, is_complex=op.signal.is_complex)
        return op.for_physics(recover(y, op, size=None, preset=self.config, **options))

    def _options(self, physics: LinearPhysics, is_complex: bool) -> dict[str, Any]:
        """Return the arguments of ``recover``: those given, and else what the physics tells."""
        if "calibration" in self.options:
            return self.options
        noise_std = _noise_std(physics)
        if is_complex:
            return {"data_range": "auto", "noise_std": noise_std or "auto", **self.options}
        return {"noise_std": noise_std, **self.options}


def _noise_std(physics: LinearPhysics) -> float | str:
    """Return the largest σ of the physics' noise model, or "auto" if no σ describes that."""
    model = physics.noise_model
    if model is None or isinstance(model, ZeroNoise):
        return 0.0
    sigma = getattr(model, "sigma", None)
    if sigma is None or isinstance(model, PoissonGaussianNoise):  # whose σ is only one part
        return "auto"
    return float(torch.as_tensor(sigma).max())


class _BatchOperator(LinearCS):
    """A physics as one operator on a whole batch, all of whose planes it takes as its channels.

    A physics may couple the channels of an image, and may differ from image to image.

    Args:
        like: images as the physics sees them, ``(batch, channels, ..., H, W)``.
    """

    def __init__(self, forward: Function, adjoint: Function, like: Tensor) -> None:
        self._batch_shape = like.shape
        self._has_parts = like.shape[1] == 2 and not like.is_complex()
        super().__init__(
            forward=lambda x: forward(self.for_physics(x)),
            adjoint=lambda y: self._from_physics(adjoint(y)),
            size=(like.shape[-2], like.shape[-1]),
            complex=like.is_complex() or self._has_parts,
        )
        self.channels = math.prod(like.shape[:-2]) * (2 if like.is_complex() else 1)
        if self.signal is JOINT_COLOUR:  # its start converges more slowly; this earns 0.3 dB
            self.smoothing = 3 * START_STEPS

    @property
    def signal(self) -> Signal:
        is_colour = self._batch_shape[1:-2] == (3,) and not self.complex
        return JOINT_COLOUR if is_colour else super().signal

    def for_physics(self, x: Tensor) -> Tensor:
        """Return the operator's images as the physics takes them."""
        if self._has_parts:
            batch, _, *plane_axes = self._batch_shape
            return torch.view_as_real(x.reshape(batch, *plane_axes)).movedim(-1, 1).contiguous()
        return x.reshape(self._batch_shape)

    def _from_physics(self, images: Tensor) -> Tensor:
        """Undo :meth:`for_physics`."""
        if self._has_parts:
            images = torch.complex(*images.unbind(1))
        return images.reshape(self._image_shape)


def _as_operator(physics: LinearPhysics, y: Tensor) -> _BatchOperator:
    """Return the physics as an operator on the batch that gave y.

    Some physics have only an approximate adjoint. Autograd's, which is exact, then takes its place.
    """
    images = physics.A_adjoint(y).detach()
    if images.ndim < 4:
        raise ValueError(
            "the physics must act on images (batch, channels, H, W), but its adjoint gives the "
            f"shape {tuple(images.shape)}"
        )

    def adjoint_by_autograd(readings: Tensor) -> Tensor:
        pull_back = torch.func.vjp(physics.A, torch.zeros_like(images))[1]
        (gradient,) = pull_back(readings)
        return gradient

    op = _BatchOperator(physics.A, physics.A_adjoint, images)
    try:
        op.near(y)  # the first use, which tests the adjoint
    except WrongAdjointError:
        return _BatchOperator(physics.A, adjoint_by_autograd, images)
    return op


class DictionaryDenoiser(Denoiser):
    """The dictionary prior: K-SVD denoising, learned from each channel in ``sweeps`` sweeps."""

    def __init__(self, sweeps: int = 5) -> None:
        super().__init__()
        self.config = Config(patch_size=8, stride=1, atoms=256, sweeps=sweeps, cautious=False)

    @opaque
    def forward(self, x: Tensor, sigma: float | Tensor, **kwargs: Any) -> Tensor:
        """Remove noise of standard deviation ``sigma``: one value, or one for each image."""
        refuse_other_modes()
        x = checks.tensor("x", x, "batch, channels, H, W")
        checks.finite("x", x)
        checks.channels_first("x", x)
        levels = torch.as_tensor(sigma).detach().flatten().tolist()
        if len(levels) not in (1, len(x)):
            raise ValueError(f"sigma must hold 1 or {len(x)} values, got {len(levels)}")

        def denoise(images: Tensor, level: float) -> Tensor:
            if not checks.number("sigma", level):
                return images
            planes = images.flatten(0, 1).to(working_dtype(x))
            context = Context.for_denoising(planes, choose("auto", planes))
            prior = DictionaryPrior(self.config, context)
            return prior(planes, level).reshape(images.shape).to(x.dtype)

        with no_autocast(x.device):
            return torch.cat(list(map(denoise, x.chunk(len(levels)), levels)))
