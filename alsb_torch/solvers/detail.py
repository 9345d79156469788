"""What the measurements show of an image's detail, by which priors set their patches and σ."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.contract import local_window
from ..operators.noise import white_noise
from ..priors.texture import Texture, blur, detail_above_noise
from ..runtime.precision import convert, to_double
from .problem import Problem

# The subrate that measuring all middle frequencies would be worth. It earns 0.05 dB with designed
# blocks at 10 %.
DETAIL_WORTH = 0.85

# Levels of texture are root mean squares, for images in [0, 1].
USUAL_TEXTURE = 10 / 255  # at which σ is as a schedule states
LEAST_TEXTURE = 1 / 255  # keeps σ above zero in a flat image, where the pursuit divides by it
IMAGE_POWER = 0.72  # σ² follows this power of the image's mean energy of texture; earns 0.09 dB
PLACE_POWER = 0.13  # and this power of a cell's energy over that mean; earns 0.04 to 0.1 dB in MRI
# Factors are rounded to so many steps an octave. They then stay as they are under a small change of
# y, which makes the gradient exact.
STEPS_PER_OCTAVE = 16


@torch.no_grad()
def probe_subrate(problem: Problem) -> float:
    """Return the subrate at which a random operator would see as much of the middle frequencies.

    It goes by the share of the energy of band-passed noise that lies in the operator's row space.
    """
    like = problem.start
    if like.is_meta:
        return problem.data.subrate
    fine = blur(white_noise((1, *like.shape[1:]), like))
    coarse = fine
    for _ in range(8):
        coarse = blur(coarse)
    probe = (fine - coarse).expand(like.shape)
    # The correction is affine, and the difference of two is the projection on the row space.
    measured = problem.data.correction(torch.zeros_like(like)) - problem.data.correction(probe)
    energy = probe[0].square().sum().clamp(min=1e-20)
    return DETAIL_WORTH * float((measured[0] * probe[0]).sum() / energy)


@torch.no_grad()
def measure_texture(problem: Problem, by_place: bool) -> Texture:
    """Return the factors on σ², for each plane and, with ``by_place``, for each of its cells.

    A cell is a block of the operator. Its energy e is the mean square by which the blurred linear
    start misses the measurements, in units of ``USUAL_TEXTURE``. With m the mean of e over the
    image, the factor is ``m ** IMAGE_POWER · (e / m) ** PLACE_POWER``. Noise adds to m, so it
    weakens the first power.
    """
    start = problem.start
    cell = local_window(problem.readings.sampling)
    squared_misses = problem.data.correction(blur(start)).square_()
    # In float32, the last bit of a sum or a power would depend on the size of the batch.
    energies = to_double(F.avg_pool2d(squared_misses, cell, ceil_mode=True))
    energies = problem.signal.pool(energies / problem.data.subrate)
    energies = (energies + LEAST_TEXTURE**2) / USUAL_TEXTURE**2

    ones = torch.ones_like(start[:1])
    shares_of_area = F.avg_pool2d(ones, cell, ceil_mode=True, divisor_override=ones.numel())
    means = (energies * to_double(shares_of_area)).sum((1, 2), keepdim=True)

    image_power = IMAGE_POWER * detail_above_noise(problem.data.noise_at_prior)
    place_power = PLACE_POWER if by_place else 0.0
    factors = (energies / means) ** place_power * means**image_power
    return Texture(convert(_in_steps(factors), start), cell)


def _in_steps(factors: Tensor) -> Tensor:
    """Round each factor to the nearest of ``STEPS_PER_OCTAVE`` steps an octave."""
    steps = (factors.log2() * STEPS_PER_OCTAVE).round()
    return (steps / STEPS_PER_OCTAVE).exp2()
