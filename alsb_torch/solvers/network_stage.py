"""The stage with a user's denoiser, which follows those of the preset."""

from ..priors.network import Network, NetworkPrior, NetworkSettings
from ..signals.colour import JointColour
from . import message_passing
from .loops import SplitBregman
from .problem import Problem
from .stages import Stage

ITERATIONS = 12  # with either loop, so that all images of a batch keep step
K = dict(av=0.5, keep=0.4, sig=(10., 4.), rel=1.0, mom=0.0, bkeep=0.5, bav=0.5, slope=2.5, ng=0.3)


def network_stage(problem: Problem, network: Network, sigma_map: bool, has_three: bool) -> Stage:
    colours = "apart" if has_three and len(problem.start) % 3 == 0 else "none"
    if isinstance(problem.signal, JointColour):
        colours = "joint"
    own = {"network": network, "sigma_map": sigma_map, "colours": colours, "iterations": ITERATIONS}
    if sigma_map and message_passing.suits(problem.data, problem.start):
        loop = message_passing.MessagePassing(problem.readings.sampling.window)
        return Stage(NetworkPrior, loop, NetworkSettings(**own, average=K["av"]), keep=K["keep"])
    settings = NetworkSettings(**own, sigma=K["sig"], relaxation=K["rel"], momentum=K["mom"], average=K["bav"], sigma_slope=K["slope"], noise_gain=K["ng"])
    return Stage(NetworkPrior, SplitBregman(), settings, keep=K["bkeep"])
