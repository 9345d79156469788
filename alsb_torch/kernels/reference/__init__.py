"""Plain torch, for any device. The other back ends are tested against it."""

from .. import Traits

TRAITS = Traits("torch")
