"""The names by which users choose among operators and baselines.

They lie apart from the code that they name, so that ``alsb --help`` lists them without torch.
"""

BASELINES = ("dwt", "tv", "mh", "cos")
OPERATORS = (
    "blocks",
    "designed",
    "scrambled",
    "hadamard",
    "fourier",
    "pixels",
    "snapshot",
    "adaptive",
)
PLACES = ("middle", "corner")  # of k-space's zero frequency, and of its image's origin
ORDERINGS = ("natural", "sequency", "walsh", "zigzag", "cake", "scrambled")
FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")
ORDERS = ("row", "column")  # in which a block is flattened
