"""``python scripts/recover.py ...`` is ``alsb recover ...``."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # a checkout needs no install
    from alsb_torch.cli import run

    run(["recover", *sys.argv[1:]])
