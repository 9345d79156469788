"""A damaged file is read to finite values or refused in one line; nothing else may happen."""

import shutil

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, portrait

from alsb_torch.io.foreign import Hints, read_any
from alsb_torch.io.guards import FileError, Limits
from alsb_torch.io.images import read_image

IMAGES = ["a.png", "a.jpg", "a.tif", "a.bmp", "a.webp", "a.ppm", "deep.png", "deep.tif"]
MEASUREMENTS = ["ours.npz", "m.npz", "v5.mat", "v7.mat", "v73.mat", "y.npy", "y.csv"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    image = portrait().resize((12, 10))
    for name in IMAGES[:6]:
        image.save(folder / name)
    deep = np.array(image, np.uint16) * 257
    (folder / "deep.png").write_bytes(imagecodecs.png_encode(deep))
    tifffile.imwrite(folder / "deep.tif", deep, compression="zlib")
    y, phi = np.full((3, 2), 0.5), np.eye(3, 4)
    shutil.copy(ROOT / "tests" / "data" / "version1.npz", folder / "ours.npz")
    np.savez_compressed(folder / "m.npz", y=y, A=phi)
    scipy.io.savemat(folder / "v5.mat", {"y": y, "A": scipy.sparse.csc_matrix(phi)})
    scipy.io.savemat(folder / "v7.mat", {"y": y, "A": phi}, do_compression=True)
    with h5py.File(folder / "v73.mat", "w") as file:
        file["y"], file["A"] = y.T, phi.T
    np.save(folder / "y.npy", y)
    np.save(folder / "phi.npy", phi)
    np.savetxt(folder / "y.csv", y, delimiter=",")
    return folder


def read(path, name):
    limits = Limits(1, 1)
    if name in IMAGES:
        return read_image(path, limits, lambda note: None).pixels
    phi = path.with_name("phi.npy") if name.startswith("y.") else None
    hints = Hints() if name == "ours.npz" else Hints(phi=phi, size=(2, 4), data_range=1)
    return read_any(path, hints, limits, lambda note: None).y.numpy()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", IMAGES + MEASUREMENTS)
@settings(max_examples=150)
@given(st.data())
def test_damaged_files(folder, name, data):
    assert read(folder / name, name).size
    content = bytearray((folder / name).read_bytes())
    places = st.integers(0, len(content) - 1)
    for place, value in data.draw(st.lists(st.tuples(places, st.integers(0, 255)), max_size=4)):
        content[place] = value
    path = folder / f"damaged-{name}"
    path.write_bytes(content[: data.draw(st.none() | places)])
    try:
        assert np.isfinite(read(path, name)).all()
    except FileError as error:
        assert str(error).startswith(str(folder)) and "\n" not in str(error)
