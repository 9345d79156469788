import random

import numpy as np
import pytest
import tifffile
from PIL import Image
from refusals import is_deliberate

from alsb_torch.formats.guards import FileError, Limits
from alsb_torch.formats.stacks import read_pages

CLIP = np.random.default_rng(0).integers(0, 256, (3, 10, 12), np.uint8)


def save(path, clip):
    if path.suffix == ".tif":
        tifffile.imwrite(path, clip, photometric="minisblack")
    else:
        first, *others = map(Image.fromarray, clip)
        first.save(path, save_all=True, append_images=others)
    return path


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(
    ("name", "dtype"), [("a.tif", "u1"), ("a.tif", "u2"), ("a.tif", "f4"), ("a.gif", "u1")]
)
def test_every_page_is_read_as_stored(tmp_path, name, dtype, count):
    clip = CLIP[:count].astype(dtype)
    pages = read_pages(save(tmp_path / name, clip), Limits())
    np.testing.assert_array_equal(np.stack(pages), clip, strict=True)


def test_a_gif_with_colour_in_any_frame_is_rgb(tmp_path):
    clip = np.stack([CLIP, CLIP, CLIP], axis=-1)
    clip[1, ..., 0] = 0
    np.testing.assert_array_equal(read_pages(save(tmp_path / "a.gif", clip), Limits()), clip)


def test_another_picture_is_one_page(tmp_path):
    Image.fromarray(CLIP[0]).save(tmp_path / "a.png")
    np.testing.assert_array_equal(read_pages(tmp_path / "a.png", Limits()), CLIP[:1])


@pytest.mark.parametrize(("name", "dtype"), [("a.tif", "u1"), ("a.tif", "u2"), ("a.gif", "u1")])
def test_the_limit_is_for_all_pages(tmp_path, name, dtype):
    path = save(tmp_path / name, np.tile(CLIP, (3, 1, 1)).astype(dtype))
    with pytest.raises(FileError, match="9x10x12 values is past the limit"):
        read_pages(path, Limits(megapixels=2e-4))


@pytest.mark.parametrize(("name", "dtype"), [("a.tif", "u1"), ("a.tif", "u2"), ("a.gif", "u1")])
def test_a_damaged_stack_is_read_or_refused(tmp_path, name, dtype):
    path = save(tmp_path / name, CLIP.astype(dtype))
    whole = path.read_bytes()
    chance = random.Random(0)
    for _ in range(200):
        content = bytearray(whole)
        for _ in range(3):
            content[chance.randrange(len(content))] = chance.randrange(256)
        path.write_bytes(content)
        try:
            assert read_pages(path, Limits(1))
        except FileError as error:
            assert is_deliberate(error), error
