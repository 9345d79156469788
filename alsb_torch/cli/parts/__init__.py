"""What the commands share. ``--help`` imports these, so they import torch only inside functions."""
