"""The stage with a user's denoiser, which follows those of the preset.

Its result is mixed with the preset's, since their errors differ. The settings were tuned with
FFDNet on photographs.
"""

from dataclasses import replace

from ..priors.network import Network, NetworkPrior, NetworkSettings
from ..signals.colour import JointColour
from .loops import SplitBregman
from .message_passing import MessagePassing, share_of_fine_detail, suits
from .problem import Problem
from .stages import Stage

ITERATIONS = 12  # with either loop, so that all images of a batch keep step
_KEEP = 0.4  # the preset's share in the result

# Split Bregman gives back what the denoiser takes away only as far as the operator sees it. So σ,
# in grey levels, lies between these two by how well it sees the finest detail.
_LEAST_SIGMA = 2.5
_MOST_SIGMA = 10.0
_SIGMA_OF_CLIPS = 1.0  # a denoiser of single frames knows far less than the groups across them


def network_stage(problem: Problem, network: Network, sigma_map: bool, has_three: bool) -> Stage:
    """Return the stage: message passing where that can work, and else split Bregman.

    Args:
        sigma_map: whether the denoiser takes a σ for each pixel, which message passing needs.
        has_three: whether the caller's images are ``(..., 3, H, W)``.
    """
    is_clip = problem.signal.frames > 1
    colours = "apart" if has_three and len(problem.start) % 3 == 0 and not is_clip else "none"
    if isinstance(problem.signal, JointColour):
        colours = "joint"
    settings = NetworkSettings(network=network, colours=colours, iterations=ITERATIONS, average=0.8)

    fine_share = share_of_fine_detail(problem.data, problem.start)
    if sigma_map and suits(problem.data, fine_share):
        loop = MessagePassing(block=problem.readings.sampling.window)
        return Stage(NetworkPrior, loop, settings, keep=_KEEP)

    sigma = _LEAST_SIGMA + fine_share * (_MOST_SIGMA - _LEAST_SIGMA)
    if is_clip:
        sigma = _SIGMA_OF_CLIPS
    settings = replace(
        settings, sigma=(sigma, sigma), sigma_slope=0.0, relaxation=1.6, momentum=0.0
    )
    return Stage(NetworkPrior, SplitBregman(), settings, keep=_KEEP)
