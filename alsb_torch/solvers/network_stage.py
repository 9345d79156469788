"""The stages with a user's denoiser, which follow those of the preset.

Their result is mixed with the preset's, since their errors differ. The settings were tuned with
FFDNet on photographs.
"""

from dataclasses import replace

from ..operators.contract import local_window
from ..priors.network import Network, NetworkPrior, NetworkSettings
from ..signals.colour import JointColour
from .loops import SplitBregman
from .message_passing import MessagePassing, is_random_enough, share_of_fine_detail
from .problem import Problem
from .stages import Stage

# The iterations of split Bregman alone, and the preset's share in its result.
_ITERATIONS = 12
_KEEP = 0.4
# Those of message passing. Split Bregman follows with the rest of ``_ITERATIONS_WITH_MAP``, which
# earns 0.05 dB. Each of the two keeps this share of its start.
_PASSING_ITERATIONS = 10
_ITERATIONS_WITH_MAP = 18
_KEEP_OF_EACH = 0.55

# Split Bregman gives back what the denoiser takes away only as far as the operator sees it. So σ,
# in grey levels, lies between these two by how well it sees the finest detail.
_LEAST_SIGMA = 2.5
_MOST_SIGMA = 10.0
# A denoiser of single frames knows far less than the groups across them.
_SIGMA_OF_CLIPS = 1.0
_KEEP_OF_CLIPS = 0.85


def network_stages(
    problem: Problem, network: Network, *, sigma_map: bool, has_colours: bool, moved: bool
) -> list[Stage]:
    """Return split Bregman's stage, after one of message passing where that can work.

    The iterations add up to the same either way, so that all images of a batch keep step.

    Args:
        sigma_map: whether the denoiser takes a σ for each pixel, which message passing needs.
        has_colours: whether the caller's images are ``(..., 3, H, W)``.
        moved: whether the recovery has fallen back to the CPU.
    """
    is_clip = problem.signal.frames > 1
    colours = "apart" if has_colours and len(problem.start) % 3 == 0 and not is_clip else "none"
    if isinstance(problem.signal, JointColour):
        colours = "joint"
    iterations = _ITERATIONS_WITH_MAP if sigma_map else _ITERATIONS
    keep = _KEEP_OF_CLIPS if is_clip else _KEEP
    stages = []

    fine_share = share_of_fine_detail(problem.data, problem.start)
    sigma = _LEAST_SIGMA + fine_share * (_MOST_SIGMA - _LEAST_SIGMA)
    settings = NetworkSettings(
        network=network,
        colours=colours,
        moved=moved,
        sigma=(_SIGMA_OF_CLIPS, _SIGMA_OF_CLIPS) if is_clip else (sigma, sigma),
        sigma_slope=0.0,
        relaxation=1.6,
        momentum=0.0,
        average=0.8,
    )
    if sigma_map and is_random_enough(problem.data, problem.start):
        iterations -= _PASSING_ITERATIONS
        keep = _KEEP_OF_EACH
        loop = MessagePassing(block=local_window(problem.readings.sampling))
        passing = replace(settings, iterations=_PASSING_ITERATIONS)
        stages.append(Stage(NetworkPrior, loop, passing, keep=keep))
    bregman = replace(settings, iterations=iterations)
    return [*stages, Stage(NetworkPrior, SplitBregman(), bregman, keep=keep)]
