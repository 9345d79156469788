import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps
from support import portrait

from alsb_torch.formats.guards import FileError, Limits
from alsb_torch.instruments.pictures.images import Picture, read_image
from alsb_torch.instruments.pictures.output import write_image

RGB = portrait().crop((100, 90, 140, 120))
DEEP = np.random.default_rng(0).integers(0, 65536, (6, 9, 3), dtype=np.uint16)


def read(path, **options):
    notes = []
    picture = read_image(path, Limits(), notes.append, **options)
    return picture, np.moveaxis(picture.pixels, 0, -1).squeeze(), " ".join(notes)


@pytest.mark.parametrize(
    ("name", "mode", "becomes", "dropped"),
    [
        ("a b é.PNG", "RGB", "RGB", ""),
        ("a.png", "RGBA", "RGB", "alpha"),
        ("a.png", "LA", "L", "alpha"),
        ("a.png", "P", "RGB", ""),
        ("a.png", "1", "L", ""),
        ("a.JPG", "RGB", "RGB", ""),
        ("a.jpeg", "CMYK", "RGB", "CMYK"),
        ("a.tif", "CMYK", "RGB", "CMYK"),
        ("a.TIFF", "L", "L", ""),
        ("a.tif", "1", "L", ""),
        ("a.bmp", "P", "RGB", ""),
        ("a.webp", "RGB", "RGB", ""),
        ("a.pgm", "L", "L", ""),
    ],
)
def test_formats_and_modes(tmp_path, name, mode, becomes, dropped):
    RGB.convert(mode).save(tmp_path / name)
    _, pixels, notes = read(tmp_path / name)
    with Image.open(tmp_path / name) as saved:
        np.testing.assert_allclose(pixels * 255, saved.convert(becomes), atol=1e-3)
    assert dropped in notes and bool(dropped) == bool(notes)


def test_a_grey_palette_is_grey_and_gray_takes_the_luma(tmp_path):
    RGB.convert("L").convert("P").save(tmp_path / "a.tif")
    RGB.save(tmp_path / "a.png")
    palette, luma = read(tmp_path / "a.tif")[1], read(tmp_path / "a.png", gray=True)[1]
    np.testing.assert_allclose(palette, luma, atol=0.51 / 255)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_rotation(tmp_path, orientation):
    image = RGB.convert("L")
    (exif := image.getexif())[0x0112] = orientation
    expected = np.array(ImageOps.exif_transpose(image))
    image.save(tmp_path / "a.png", exif=exif)
    tag = [(0x0112, "H", 1, orientation)]
    tifffile.imwrite(tmp_path / "8.tif", np.array(image), extratags=tag)
    tifffile.imwrite(tmp_path / "16.tif", np.array(image, np.uint16) * 257, extratags=tag)
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(read(path)[1] * 255, expected, atol=1e-3, err_msg=path.name)


@pytest.mark.parametrize(
    ("name", "array"),
    [(f"a.{suffix}", DEEP[..., 0]) for suffix in ("png", "tif", "pgm")]
    + [("a.png", DEEP), ("a.tif", DEEP), ("a.png", DEEP[..., 0] // 16)],
)
def test_deep_images_survive_a_round_trip(tmp_path, name, array):
    (tmp_path / "in.png").write_bytes(imagecodecs.png_encode(np.ascontiguousarray(array)))
    write_image(tmp_path / name, read(tmp_path / "in.png")[0], pytest.fail)
    picture, pixels, _ = read(tmp_path / name)
    np.testing.assert_array_equal(np.rint(pixels * (2**picture.bit_depth - 1)), array)


def test_compressed_planar_and_paged_tiff(tmp_path):
    pages = np.stack([np.moveaxis(DEEP, -1, 0)] * 2)
    options = {"photometric": "rgb", "planarconfig": "separate", "compression": "lzw"}
    tifffile.imwrite(tmp_path / "a.tif", pages, byteorder=">", **options)
    _, pixels, notes = read(tmp_path / "a.tif")
    np.testing.assert_array_equal(np.rint(pixels * 65535), DEEP)
    assert "2 pages" in notes


@pytest.mark.parametrize("white", [1.0, 255.0])
@pytest.mark.parametrize("name", ["out.tif", "out.npy"])
def test_floats_stay_floats(tmp_path, white, name):
    array = DEEP / 65535 * white
    tifffile.imwrite(tmp_path / "in.tif", array, photometric="rgb")
    picture, _, notes = read(tmp_path / "in.tif")
    assert picture.data_range == white and "inferred" in notes
    write_image(tmp_path / name, picture, pytest.fail)
    np.testing.assert_array_equal(read(tmp_path / name)[1], array.astype(np.float32))


def test_output_is_rounded_and_lost_depth_is_said(tmp_path):
    notes = []
    pixels = np.float32([[[-3, 0.4, 0.6, 254.6, 300]]]) / 255
    write_image(tmp_path / "a.bmp", Picture(pixels, 1.0, 16), notes.append)
    assert np.rint(read(tmp_path / "a.bmp")[1] * 255).tolist() == [0, 0, 1, 255, 255]
    assert "16 bits to 8" in notes[0]


def test_deep_colour_ppm_says_what_it_loses(tmp_path):
    (tmp_path / "a.ppm").write_bytes(b"P6 9 6 65535\n" + DEEP.astype(">u2").tobytes())
    assert "depth" in read(tmp_path / "a.ppm")[2]


def test_a_huge_image_is_refused_from_its_header(tmp_path):
    (tmp_path / "a.pgm").write_bytes(b"P5 9000 9000 255\n")
    with pytest.raises(FileError, match=r"a\.pgm: 9000x9000 .* 64 megapixels"):
        read(tmp_path / "a.pgm")
