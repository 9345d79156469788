"""Telling a reader's refusal of a file from an accident that merely is a ValueError too."""

import dis
from pathlib import Path

import alsb_torch
from alsb_torch.formats.guards import DecoderError

PACKAGE = Path(alsb_torch.__file__).parent


def is_deliberate(error):
    """Tell whether an error began at a ``raise`` of the package, or in a wrapped decoder.

    NumPy's ValueError for a wrong reshape of ours began at a call, and so is not deliberate.
    """
    while error.__cause__ is not None and not isinstance(error, DecoderError):
        error = error.__cause__
    if not isinstance(error, ValueError):
        return False
    origin = error.__traceback__
    while origin.tb_next is not None:
        origin = origin.tb_next
    code = origin.tb_frame.f_code
    instruction = dis.opname[code.co_code[origin.tb_lasti]]
    return instruction == "RAISE_VARARGS" and Path(code.co_filename).is_relative_to(PACKAGE)
