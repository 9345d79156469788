"""Drawing images, errors, dictionaries and curves of PSNR.

Nothing here uses pyplot, so it needs no screen and leaves no global state.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from .formats.atomic import atomic_write

_MOST_PIXELS = 1200  # along a panel's side; more would cost time and memory, and not be seen
_TITLE_POINTS = 10
_DOTS_PER_INCH = 110


def panels(count: int, columns: int, side: float = 3.6) -> tuple[Figure, list[Axes]]:
    """Return a figure and its ``count`` square panels of ``side`` inches, in reading order."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(side * columns, side * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, number) for number in range(1, count + 1)]
    return figure, axes


def save(figure: Figure, path: Path) -> None:
    """Write a figure atomically, in the format that the path's suffix names."""
    file_format = path.suffix.removeprefix(".").lower()
    with atomic_write(path) as file:
        figure.savefig(file, format=file_format, dpi=_DOTS_PER_INCH)


def show_image(axes: Axes, image: Tensor, title: str, white: float = 1.0) -> None:
    """Draw ``(H, W)`` or ``(channels, H, W)``, clipped to the range from 0 to ``white``."""
    pixels = (_subsample(image).cpu() / white).clamp(0, 1)
    if pixels.ndim == 3:
        pixels = pixels.movedim(0, -1).squeeze(-1)  # Matplotlib takes (H, W, 3) or (H, W)
    axes.imshow(pixels.numpy(), cmap="gray", vmin=0, vmax=1)
    axes.set_title(title, fontsize=_TITLE_POINTS)
    axes.set_axis_off()


def show_error(axes: Axes, error: Tensor, title: str, top: float | None = None) -> None:
    """Draw the magnitude of an error in grey levels of 255, with a colour bar.

    Args:
        error: ``(H, W)``, a difference of images whose white is 1.
        top: the level at the top of the bar; by default :func:`top_of_bar`.
    """
    levels = _subsample(error).abs().cpu() * 255
    drawn = axes.imshow(levels.numpy(), cmap="magma", vmin=0, vmax=top or top_of_bar(error))
    axes.figure.colorbar(drawn, ax=axes, shrink=0.8, label="grey levels of 255")
    axes.set_title(title, fontsize=_TITLE_POINTS)
    axes.set_axis_off()


def show_density(axes: Axes, density: Tensor) -> None:
    """Draw the readings for each pixel, ``(H, W)``, with a colour bar."""
    drawn = axes.imshow(_subsample(density).numpy(), cmap="viridis", vmin=0)
    axes.figure.colorbar(drawn, ax=axes, shrink=0.8, label="readings a pixel")
    axes.set_title("where the readings went", fontsize=_TITLE_POINTS)
    axes.set_axis_off()


def top_of_bar(error: Tensor) -> float:
    """Return the grey level below which all but 0.1 % of an error's pixels lie, or at least 1."""
    return max(255 * float(_subsample(error).abs().quantile(0.999)), 1.0)


def show_atoms(axes: Axes, dictionary: Tensor, title: str) -> None:
    """Draw ``(atoms, patch_size²)`` as a square of tiles, each at full contrast around mid-grey."""
    from torchvision.utils import make_grid  # only here, as torchvision is slow to import

    atoms = dictionary.detach().cpu().float()
    patch_size = math.isqrt(atoms.shape[1])
    peaks = atoms.abs().amax(1, keepdim=True).clamp(min=1e-9)
    tiles = (0.5 + 0.5 * atoms / peaks).reshape(-1, 1, patch_size, patch_size)
    tiles_across = math.ceil(math.sqrt(len(atoms)))
    mosaic = make_grid(tiles, nrow=tiles_across, padding=1)  # with three equal channels
    show_image(axes, mosaic[0], title)


def show_curves(axes: Axes, curves: Mapping[str, Sequence[float]], title: str) -> None:
    """Draw labelled curves of PSNR against the iteration; entry 0 of a curve is the start's."""
    for label, values in curves.items():
        axes.plot(values, label=label)
    axes.set(xlabel="iteration", ylabel="PSNR (dB)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_title(title, fontsize=_TITLE_POINTS)
    axes.grid(alpha=0.3)
    if len(curves) > 1:
        axes.legend()


def summary(
    result: Tensor,
    original: Tensor | None = None,
    estimated_error: Tensor | None = None,
    start: Tensor | None = None,
    dictionary: Tensor | None = None,
    curve: Sequence[float] = (),
    white: float = 1.0,
    plane: str = "",
    density: Tensor | None = None,
) -> Figure:
    """Return a figure of one recovery, with a panel for each thing that is given, and the error.

    Args:
        result, original, estimated_error, start: ``(channels, H, W)``, from 0 to ``white``.
        dictionary: ``(atoms, patch_size²)``.
        curve: the PSNR of the start and after each iteration.
        plane: the name of the part of a colour image that the dictionary belongs to.
        density: ``(H, W)``, where adaptive sampling has spent its readings.
    """
    start_title = f"start, {curve[0]:.2f} dB" if curve else "start"
    result_title = f"result, {curve[-1]:.2f} dB" if curve else "result"
    atoms_title = f"atoms ({plane})" if plane else "atoms"

    drawings: list[Callable[[Axes], None]] = []
    if original is not None:
        drawings.append(lambda axes: show_image(axes, original, "original", white=white))
    if start is not None:
        drawings.append(lambda axes: show_image(axes, start, start_title, white=white))
    drawings.append(lambda axes: show_image(axes, result, result_title, white=white))
    errors = {}
    if estimated_error is not None:
        errors["estimated error"] = estimated_error.mean(0) / white
    if original is not None:
        errors["error"] = (result - original).abs().mean(0) / white
    top = max(map(top_of_bar, errors.values()), default=1.0)
    for title, error in errors.items():
        drawings.append(partial(show_error, error=error, title=title, top=top))
    if density is not None:
        drawings.append(lambda axes: show_density(axes, density))
    if dictionary is not None:
        drawings.append(lambda axes: show_atoms(axes, dictionary, atoms_title))
    if curve:
        drawings.append(lambda axes: show_curves(axes, {"result": curve}, "PSNR"))

    figure, all_axes = panels(len(drawings), columns=3)
    for draw, axes in zip(drawings, all_axes, strict=True):
        draw(axes)
    return figure


def side_by_side(original: Tensor, results: Mapping[str, Tensor]) -> Figure:
    """Return the original and each titled result, above an enlarged detail of each.

    The images are ``(H, W)`` or ``(3, H, W)``. The detail is a square of a quarter of the shorter
    side, where the results differ most from each other, or a single one from the original.
    """
    others = [*results.values(), original][: max(len(results), 2)]
    spread = torch.stack(others).float().var(0).reshape(-1, *original.shape[-2:]).mean(0)
    side = max(min(spread.shape) // 4, 1)
    step = max(side // 4, 1)
    sums = F.avg_pool2d(spread[None], side, stride=step)[0]
    top, left = (step * place for place in divmod(int(sums.argmax()), sums.shape[1]))

    images = {"original": original, **results}
    figure, axes = panels(2 * len(images), columns=len(images), side=3.0)
    shrink = math.ceil(max(original.shape) / _MOST_PIXELS)
    for number, (title, image) in enumerate(images.items()):
        show_image(axes[number], image, title.replace("$", r"\$"))
        corner = (left / shrink - 0.5, top / shrink - 0.5)
        frame = Rectangle(corner, side / shrink, side / shrink, fill=False, edgecolor="red")
        axes[number].add_patch(frame)
        show_image(axes[len(images) + number], image[..., top : top + side, left : left + side], "")
    return figure


def _subsample(image: Tensor) -> Tensor:
    """Return every n-th row and column of ``(..., H, W)``, so that it fits ``_MOST_PIXELS``."""
    step = math.ceil(max(image.shape) / _MOST_PIXELS)
    return image.detach()[..., ::step, ::step]
