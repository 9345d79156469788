"""``python -m alsb_torch`` is the ``alsb`` command; ``torchrun -m alsb_torch`` needs this door."""

from .cli import run

if __name__ == "__main__":
    run()
