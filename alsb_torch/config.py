"""The solver's settings and the presets. This module does not import torch."""

import math
from dataclasses import dataclass, fields, replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from . import checks

if TYPE_CHECKING:
    from torch import Tensor

DICTIONARIES = ("adaptive", "dct")
FAMILIES = ("picture", "kspace", "video")
SOLVERS = ("bregman", "ist")
STARTS = ("linear", "mh", "zero")
U_STEPS = ("exact", "gradient")
STATED_SUBRATE = 0.3  # for which a schedule states its σ
LARGEST_PATCH = 8  # the side of a patch at low subrates, unless one is given

# The settings that the first release lacked, each with the value that turns it off.
_SWITCHED_OFF = {
    "by_texture": False,
    "momentum": 0.0,
    "cautious": False,
    "coarse": 0,
    "guests": 0,
    "growth": 0,
}


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """How the loop of one stage goes.

    Attributes:
        iterations: passes through the loop.
        sigma: the prior's first and last noise level σ, on a scale of 0–255, at a subrate of
            0.3. It falls geometrically in between.
        sigma_slope: at other subrates, σ is multiplied by ``exp(sigma_slope · (0.3 − subrate))``.
        noise_gain: with noise n, σ becomes ``√(σ² + (noise_gain · n)²)``. Above a subrate of
            0.3, n counts ``subrate / 0.3`` times.
        by_texture: whether σ rises and falls with the texture of the image, and of each place.
        relaxation: the step of the Bregman update; the paper's is 1.
        momentum: the share of the last change of D∘α by which the u step looks ahead.
        average: the share of the last iterations whose D∘α are averaged, and then fitted to the
            measurements, to give the result. With 0 the result is the last u.
    """

    iterations: int = 40
    sigma: tuple[float, float] = (25.3, 8.6)
    sigma_slope: float = 2.5
    noise_gain: float = 0.3
    by_texture: bool = True
    relaxation: float = 1.28
    momentum: float = 0.22
    average: float = 0.7

    def __setstate__(self, state: dict[str, object]) -> None:
        """Unpickle. A setting that did not exist when the file was stored is turned off."""
        own_names = {field.name for field in fields(self)}
        switched_off = {name: off for name, off in _SWITCHED_OFF.items() if name in own_names}
        vars(self).update(switched_off | state)

    def __post_init__(self) -> None:
        checks.integer("iterations", self.iterations, 0 if getattr(self, "stages", ()) else 1)
        if not isinstance(self.sigma, tuple) or len(self.sigma) != 2:
            raise ValueError(f"sigma must be a tuple (first, last), got {self.sigma!r}")
        for level in self.sigma:
            checks.number("sigma", level, positive=True)
        checks.number("sigma_slope", self.sigma_slope, high=10)
        checks.number("noise_gain", self.noise_gain)
        checks.number("relaxation", self.relaxation, high=2)
        checks.number("momentum", self.momentum, high=1)
        checks.number("average", self.average, high=1)

    def sigmas(self, subrate: float, noise: float) -> list[float]:
        """Return σ for each iteration. σ and ``noise`` are for images in [0, 1]."""
        first = self._adjusted(self.sigma[0], subrate, noise)
        last = self._adjusted(self.sigma[1], subrate, noise)
        steps = self.iterations - 1
        if not steps:
            return [last]
        return [first * (last / first) ** (step / steps) for step in range(steps + 1)]

    def _adjusted(self, grey_levels: float, subrate: float, noise: float) -> float:
        """Return the σ that a stated one becomes at this subrate and with this noise."""
        sigma = grey_levels / 255 * math.exp(self.sigma_slope * (STATED_SUBRATE - subrate))
        return (sigma**2 + (self.noise_gain * noise) ** 2) ** 0.5


@dataclass(frozen=True, kw_only=True)
class Groups(Schedule):
    """The settings of the group stage, whose prior gives similar patches a basis of their own.

    Attributes:
        scales: pairs of a patch size and the patches in a group. The iterations take them in turn.
            Two more numbers give a patch's frames in a clip, and the stride of the references.
        growth: the last of several sizes is multiplied by ``(0.25 / subrate) ** growth``.
        guests: the number of cross-scale patches for each member of a group. They are its nearest
            patches in a shrunken copy of the image, help to find its basis, and are not put back.
        radius: how far from its reference patch a member may lie, or in a clip from the match in
            the neighbouring frame.
        rematch: how many times a scale uses one matching.
        sharpness: how abruptly a group's weak components are cut off.
        keep: the share of the first stage's result in the final one; their errors differ.
    """

    iterations: int = 28
    sigma: tuple[float, float] = (16.4, 2.5)
    sigma_slope: float = 3.0
    relaxation: float = 1.5
    momentum: float = 0.55
    average: float = 0.45
    scales: tuple[tuple[int, ...], ...] = ((4, 18), (7, 34))
    growth: float = 0.25
    guests: float = 0.45
    radius: int = 22
    rematch: int = 1
    sharpness: int = 2
    keep: float = 0.13

    def __post_init__(self) -> None:
        super().__post_init__()
        scales = self.scales if isinstance(self.scales, tuple) else ()
        if not scales or not all(isinstance(one, tuple) and len(one) in (2, 4) for one in scales):
            raise ValueError(f"scales must be a tuple of (size, members), got {self.scales!r}")
        for side, members, *in_clip in scales:
            for number in in_clip:
                checks.integer("a depth or a stride in scales", number, 1)
            checks.integer("a patch size in scales", side, 2)
            checks.integer("the members in scales", members, 1)
        checks.integer("radius", self.radius, 1)
        checks.integer("rematch", self.rematch, 1)
        checks.integer("sharpness", self.sharpness, 0, 8)
        checks.number("keep", self.keep, high=1)
        checks.number("growth", self.growth, high=1)
        checks.number("guests", self.guests, high=4)


@dataclass(frozen=True, kw_only=True)
class Config(Schedule):
    """All settings of a recovery. The defaults are the ``balanced`` preset.

    It is also the schedule of the first stage, whose prior is the dictionary.
    ``solvers/stages.py`` turns it into the list of stages.

    Attributes:
        solver: ``"bregman"``, or ``"ist"`` for iterative shrinkage (equations 30 to 32).
        start: ``"linear"``, ``"mh"`` or ``"zero"``.
        u_step: ``"exact"`` (equation 13), or ``"gradient"`` for one step of equation 15.
        mu: μ, the weight of the prior's estimate against the measurements.
        clamp: whether D∘α and the result are kept within ``[0, data_range]``.
        patch_size: the side of a patch. None takes a given dictionary's, or else 8, 7 or 6: the
            more detail the operator sees, the smaller. Between 7 and 6 it changes during the run.
        depth: the frames that a patch of a clip spans, unless a dictionary is given.
        stride: the distance between patches.
        coarse: the share of first iterations in which that distance is one more.
        shift: whether the patch grid moves from one iteration to the next.
        dictionary: ``"adaptive"`` learns from the image, starting from the overcomplete DCT;
            ``"dct"`` keeps that; an ``(atoms, patch_size²)`` tensor is used as it is given.
        atoms: the size of the dictionary, unless one is given.
        max_atoms: the most atoms for one patch.
        cautious: whether the pursuit leaves out atoms that gain little, and damps the others.
        sweeps: K-SVD sweeps that learn the dictionary anew in each iteration. With 0 it is kept,
            and improved once an iteration from the codes that the iteration needs anyway.
        training_patches: the patches that those sweeps learn from.
        weighted: whether a patch counts ``1 / (1 + atoms used)`` in the average, and its rim
            less than its middle.
        blend: whether the prior's input joins that average, at weight ``25.5 / σ``.
        groups: the settings of a second stage, with the group prior, which only ``best`` has.
        stages: further ``Stage``s, with priors of your own. With these, ``iterations`` may be 0.
        made_for: the family of signals that the settings suit: ``"picture"``, ``"kspace"`` or
            ``"video"``. They give a warning with any other.
    """

    solver: str = "bregman"
    start: str = "linear"
    u_step: str = "exact"
    mu: float = 0.0025
    clamp: bool = True
    patch_size: int | None = None
    depth: int = 2
    stride: int = 2
    coarse: float = 0.1
    shift: bool = True
    dictionary: "str | Tensor" = "adaptive"
    atoms: int = 320
    max_atoms: int = 32
    cautious: bool = True
    sweeps: int = 0
    training_patches: int = 40_000
    weighted: bool = True
    blend: bool = False
    groups: Groups | None = None
    stages: tuple[Any, ...] = ()
    made_for: str = "picture"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("solver", self.solver, SOLVERS)
        checks.choice("start", self.start, STARTS)
        checks.choice("u_step", self.u_step, U_STEPS)
        if self.groups is not None and not isinstance(self.groups, Groups):
            raise TypeError(
                f"groups must be None or like PRESETS['best'].groups, got {self.groups!r}"
            )
        checks.choice("made_for", self.made_for, FAMILIES)
        if not isinstance(self.stages, tuple | list):
            raise TypeError(f"stages must be a list of Stage, got {self.stages!r}")
        object.__setattr__(self, "stages", tuple(self.stages))
        checks.number("mu", self.mu)
        checks.number("coarse", self.coarse, high=1)
        if self.patch_size is not None:
            checks.integer("patch_size", self.patch_size, 2)
        checks.integer("depth", self.depth, 1)
        checks.integer("sweeps", self.sweeps, 0)
        checks.integer("atoms", self.atoms, 1)
        checks.integer("max_atoms", self.max_atoms, 1)
        checks.integer("training_patches", self.training_patches, 1)
        self._check_dictionary()
        checks.integer("stride", self.stride, 1, self.given_patch_size or LARGEST_PATCH)

    def _check_dictionary(self) -> None:
        """Refuse an unknown name, or atoms that are no square patches. Store arrays as tensors."""
        if isinstance(self.dictionary, str):
            checks.choice("dictionary", self.dictionary, DICTIONARIES)
            return
        atoms = checks.tensor("dictionary", self.dictionary, "atoms, patch_size²")
        object.__setattr__(self, "dictionary", atoms)
        checks.finite("dictionary", atoms)
        side = self.given_patch_size
        if not side or atoms.shape[1] != side**2 or not len(atoms):
            raise ValueError(
                f"dictionary must have shape (atoms, patch_size²), got "
                f"{tuple(atoms.shape)} with patch_size={self.patch_size}"
            )

    @property
    def given_patch_size(self) -> int | None:
        """The side of a patch, if ``patch_size`` or a given dictionary fixes it."""
        if self.patch_size is not None or isinstance(self.dictionary, str):
            return self.patch_size
        return math.isqrt(self.dictionary.shape[1])

    @property
    def learns(self) -> bool:
        """Whether the dictionary is learned from the image."""
        return isinstance(self.dictionary, str) and self.dictionary == "adaptive"


def _named(presets: dict[str, Config]) -> "MappingProxyType[str, Config]":
    """Give each preset its ``name``. That is no field, so ``replace`` does not hand it on."""
    for name, config in presets.items():
        object.__setattr__(config, "name", name)
    return MappingProxyType(presets)


PRESETS = _named(
    {
        "fast": Config(
            iterations=18, sigma=(23.0, 12.0), relaxation=1.45, average=0.5, coarse=0.3, atoms=256
        ),
        "balanced": Config(),
        "best": Config(iterations=30, relaxation=1.15, average=0.6, atoms=256, groups=Groups()),
        "paper": Config(
            iterations=30,
            sigma=(8.0, 8.0),
            sigma_slope=0.0,
            by_texture=False,
            relaxation=1.0,
            momentum=0.0,
            average=0.0,
            start="mh",
            coarse=0.0,
            shift=False,
            clamp=False,
            patch_size=8,
            stride=1,
            atoms=256,
            cautious=False,
            sweeps=20,
            weighted=False,
            blend=True,
        ),
    }
)


# What the presets are for a scanner's complex images. Those are mostly dark, and noisy, and their
# low frequencies are measured. So neither their texture nor the subrate is a guide to σ.
_SCAN = Config(
    iterations=16,
    sigma=(32.0, 10.0),
    sigma_slope=0.0,
    by_texture=False,
    relaxation=1.5,
    momentum=0.5,
    average=0.25,
    mu=0.03,  # damps what several coils hardly see; with noisy ones that earns up to 10 dB
    patch_size=7,
    coarse=1.0,
    atoms=256,
)
_SCAN_GROUPS = Groups(
    iterations=24,
    sigma=(14.0, 2.0),
    sigma_slope=0.0,
    by_texture=False,
    scales=((7, 32), (4, 16), (9, 40)),
    growth=0.0,
    guests=0.0,
    radius=12,
    keep=0.1,
)
# A few iterations with groups earn 0.3 dB more than as long a time with the dictionary.
_FEW_SCAN_GROUPS = replace(
    _SCAN_GROUPS, iterations=8, sigma=(10.0, 4.0), momentum=0.7, scales=((7, 24),), rematch=4
)

# And for snapshot video. The dictionary only has to separate the frames roughly. Most of the
# quality comes from groups that follow the motion, so every preset has them.
_CLIP = Config(
    iterations=14,
    sigma=(28.0, 7.0),
    sigma_slope=0.0,
    noise_gain=1.5,
    by_texture=False,
    momentum=0.4,
    average=0.1,
    patch_size=8,
    stride=5,
    coarse=0.0,
    atoms=64,
    max_atoms=8,
)
_CLIP_GROUPS = Groups(
    iterations=33,
    sigma=(22.0, 2.8),
    sigma_slope=0.0,
    noise_gain=1.0,
    by_texture=False,
    relaxation=1.4,
    momentum=0.7,
    average=0.1,
    scales=((8, 30, 2, 8), (6, 28, 4, 6), (5, 24, 1, 5)),
    growth=0.0,
    guests=0.0,
    radius=7,
    rematch=4,
    keep=0.0,
)
_FEWER_CLIP_GROUPS = replace(
    _CLIP_GROUPS,
    iterations=21,
    sigma=(20.0, 3.2),
    scales=((8, 18, 2, 8), (7, 18, 4, 7), (6, 18, 1, 6)),
)
_FEWEST_CLIP_GROUPS = replace(
    _CLIP_GROUPS, iterations=6, sigma=(16.0, 7.0), scales=((8, 16, 2, 8),), rematch=3
)

# A real camera's masks are grey, and much alike from frame to frame. The dictionary then takes
# longer to tell the frames apart, and without that their pattern stays in the picture.
FOR_GREY_MASKS: dict[str, Any] = {"iterations": 36, "sigma": (50.0, 8.0), "momentum": 0.6}

# Each family of signals, and the presets that differ for it.
FAMILY_PRESETS: dict[str, dict[str, Config]] = {
    "picture": {},
    "video": {
        # Longer codes earn 0.1 to 0.4 dB here, on small clips of two to four frames.
        "fast": replace(_CLIP, max_atoms=12, groups=_FEWEST_CLIP_GROUPS),
        "balanced": replace(_CLIP, groups=_FEWER_CLIP_GROUPS),
        "best": replace(_CLIP, groups=_CLIP_GROUPS),
    },
    "kspace": {
        "fast": replace(_SCAN, iterations=12, sigma=(28.0, 8.0), coarse=0.4),
        "balanced": replace(_SCAN, groups=_FEW_SCAN_GROUPS),
        "best": replace(_SCAN, groups=_SCAN_GROUPS),
    },
}
