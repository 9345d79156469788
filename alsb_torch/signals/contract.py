"""What the solver needs to know of a kind of signal."""

from typing import NamedTuple

from torch import Tensor


class ExpectedError(NamedTuple):
    """The root mean square error of an estimate, against which the data term weighs the noise.

    Attributes:
        final: that of a finished estimate, where white is 1. Noise of this level halves its last
            move onto the measurements.
        per_sigma: that of a prior's estimate, as a multiple of its σ.
        per_noise: the share of the noise that adds to both, behind an ill-conditioned operator.
    """

    final: float = 2 / 255
    per_sigma: float = 1.5
    per_noise: float = 0.4  # earns 0.4 dB in noisy tomography


class Signal:
    """A change of coordinates between the operator's side and the prior's.

    Operators and loops hold a batch of signals as real *images* ``(batch · channels, H, W)``: the
    three colours of a picture, say, or the real and imaginary parts of a complex one, or the frames
    of a clip. Priors see *planes*, in which the same signal is sparser. The change is linear and
    orthonormal, so white noise of level σ in the images is the same in the planes. By default
    every image is its own plane.

    Attributes:
        sigma_factor: what the prior's σ is multiplied by, against that for a grey picture.
        is_intensity: whether every value lies between black and white, so that it may be clamped.
        expected_error: how far its estimates are taken to be from the truth.
        frames: how many consecutive planes are one clip, which a prior cleans as a whole.
        family: which settings the presets stand for; see ``presets.py``.
        is_complex: whether users hold each two images as one of complex numbers.
    """

    sigma_factor = 1.0
    is_intensity = True
    expected_error = ExpectedError()
    frames = 1
    family = "picture"
    is_complex = False

    def to_given(self, images: Tensor) -> Tensor:
        """Return a real batch as the ``(n, H, W)`` that users hold, which may be complex."""
        return images

    def from_given(self, images: Tensor) -> Tensor:
        """Return a real batch of which :meth:`to_given` gives these."""
        return images.real

    def fitted_to(self, estimate: Tensor) -> "Signal":
        """Return the coordinates for a stage that begins at ``estimate``.

        Most kinds have fixed ones. A kind that takes something out of the images, such as the
        smooth phase of a complex one, finds it here.
        """
        return self

    def weigh_roughness(self, images: Tensor) -> Tensor:
        """Multiply each plane of the images by how much its roughness counts in a smooth start."""
        return images

    def to_planes(self, images: Tensor) -> Tensor:
        """Return the planes of ``(batch · channels, H, W)`` images. A prior cleans each alone."""
        return images

    def to_images(self, planes: Tensor) -> Tensor:
        """Undo :meth:`to_planes`."""
        return planes

    def pool(self, energies: Tensor) -> Tensor:
        """Turn a map of local energy for each image into one for each plane.

        The maps are ``(batch · channels, cells down, cells across)``. Planes that mix several
        images get the mean of their maps.
        """
        return energies
