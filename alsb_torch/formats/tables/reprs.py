"""Numbers as Python prints NumPy's and torch's scalars, such as ``np.float64(2.62)``."""

import re

_NUMBER = r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan|inf)"
_NUMPY_TYPE = r"(?:np|numpy)\.(?:float|u?int)\d{1,3}"
_KEYWORD = r", ?(?:dtype|device)=[\w.:']{1,20}"  # as in tensor(2.62, device='cuda:0')
_SCALAR = re.compile(
    rf"\b(?:{_NUMPY_TYPE}|tensor|array)\(({_NUMBER})(?:{_KEYWORD}){{0,2}}\)",
    re.ASCII | re.IGNORECASE,
)


def unwrap_scalars(line: str) -> str:
    """Return a line with each printed scalar as a bare number.

    A line that has any also loses the brackets of a printed list or tuple around it.

    >>> unwrap_scalars("[np.float64(2.62), tensor(-1., dtype=torch.float64)]")
    '2.62, -1.'
    """
    if "(" not in line:
        return line
    bare, count = _SCALAR.subn(r"\1", line)
    if not count:
        return line
    return bare.strip(" ").lstrip("[(").rstrip(",").rstrip("])")
