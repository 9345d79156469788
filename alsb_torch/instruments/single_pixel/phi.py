"""From a stored Φ to a ``BlockCS``."""

import torch

from ...formats.arrays import Array, ArrayFile
from ...formats.guards import Limits, Note, describe
from ...operators.blocks import BlockCS
from ...operators.contract import Size
from ..options import Options
from .axes import is_joint_colour, list_phi_axes, oriented


def load_phi(file: ArrayFile, name: str, options: Options) -> Array:
    """Return a file's Φ, with ``options.phi_offset`` added to every entry."""
    phi = file.load(name, options.limits.phi)
    return phi + options.phi_offset if options.phi_offset else phi


def check_mask_count(mask_count: int, limits: Limits) -> None:
    """Refuse so many masks that ΦΦᵀ, which the solver factors, would be past the limit."""
    limits.phi((mask_count, mask_count))


def grey_operator(matrix: Array, block_shape: Size, pixel_order: str) -> BlockCS:
    """Return the operator whose masks, flattened in this order, are the rows of ``(M, h · w)``."""
    rows = torch.from_numpy(matrix)
    if block_shape[0] == block_shape[1]:
        return BlockCS(rows, pixel_order)
    masks = rows.unflatten(1, oriented(block_shape, pixel_order))
    return BlockCS(masks if pixel_order == "row" else masks.mT)


def joint_operator(weight: Array, limits: Limits, pixel_order: str = "row") -> BlockCS:
    """Return the operator of ``(M, 3, h, w)`` masks, which measure three channels together."""
    check_mask_count(len(weight), limits)
    return BlockCS(torch.from_numpy(weight), pixel_order)


def infer_operator(phi: Array, options: Options, note: Note) -> BlockCS:
    """Return the operator of a Φ with no y to go by: the likeliest that shows a block's shape."""
    pixel_order = options.order or "row"
    if is_joint_colour(phi.shape):
        return joint_operator(phi, options.limits, pixel_order)
    for axes in list_phi_axes(phi.shape, options.phi_layout):
        block_shape = axes.block_shape(pixel_order)
        if block_shape is None:
            continue
        is_plain_matrix = phi.ndim == 2 and axes.layout == "first"
        if not is_plain_matrix:
            note(
                f"inferred: Phi ({describe(phi.shape)}) holds {axes.mask_count} masks along its "
                f"{axes.layout} axis (--phi-layout)"
            )
        check_mask_count(axes.mask_count, options.limits)
        return grey_operator(axes.as_matrix(phi), block_shape, pixel_order)
    raise ValueError(
        f"Phi is {describe(phi.shape)}, but must be a stack of masks, or M x B*B for square "
        "blocks of side B"
    )
