"""Every kind of signal against the contract. A new kind is a new line in the list."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import randn

from alsb_torch.signals.colour import JOINT_COLOUR
from alsb_torch.signals.complex import COMPLEX
from alsb_torch.signals.grey import GREY
from alsb_torch.signals.video import Video

# Each with its channels.
SIGNALS = {
    "grey": (GREY, 1),
    "joint colour": (JOINT_COLOUR, 3),
    "complex": (COMPLEX, 2),
    "video": (Video(4), 4),
}
each_signal = pytest.mark.parametrize(("signal", "channels"), SIGNALS.values(), ids=SIGNALS)


@each_signal
@given(st.integers(1, 3), st.integers(1, 9), st.integers(1, 9))
def test_the_planes_are_orthonormal_coordinates(signal, channels, batch, height, width):
    images = randn(batch * channels, height, width, dtype=torch.float64)
    signal = signal.fitted_to(images)
    planes = signal.to_planes(images)
    torch.testing.assert_close(signal.to_images(planes), images)
    torch.testing.assert_close(planes.norm(), images.norm())


@each_signal
def test_signals_of_a_batch_do_not_mix(signal, channels):
    images = randn(2 * channels, 4, 5)
    for transform in (signal.to_planes, signal.pool):
        apart = [transform(one) for one in images.split(channels)]
        assert torch.equal(transform(images), torch.cat(apart))


def test_a_grey_picture_in_colour_has_one_plane():
    picture = randn(1, 4, 5)
    planes = JOINT_COLOUR.to_planes(picture.repeat(3, 1, 1))
    torch.testing.assert_close(planes, torch.cat([3**0.5 * picture, 0 * picture, 0 * picture]))
