"""A damaged file is read to finite values or refused in one line; nothing else may happen.

``ALSB_FUZZ_FACTOR=20`` searches twenty times as long.
"""

import os
import random
import shutil
import warnings
import zipfile
from dataclasses import replace

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from lab_files import OCTAVE, rezip, save_sheets, save_v73
from refusals import is_deliberate
from support import ROOT, portrait

from alsb_torch.formats.arrays import open_arrays
from alsb_torch.formats.guards import FileError, Limits
from alsb_torch.instruments.options import Options
from alsb_torch.instruments.pictures.images import read_image
from alsb_torch.instruments.single_pixel.reading import read_acquisition

IMAGES = ["a.png", "a.jpg", "a.tif", "a.bmp", "a.webp", "a.ppm", "deep.png", "deep.tif"]
MEASUREMENTS = ["ours.npz", "m.npz", "v5.mat", "v7.mat", "v73.mat", "y.npy", "y.csv"]
FACTOR = int(os.environ.get("ALSB_FUZZ_FACTOR", "1"))


def check_refusal(error, folder):
    """A refusal is one line that starts with the path, and is no accident of ours."""
    if not is_deliberate(error):
        raise AssertionError(f"an accident, not a refusal: {error}") from error
    assert str(error).startswith(str(folder))
    assert "\n" not in str(error)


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
    options = Options() if name == "ours.npz" else Options(phi=phi, size=(2, 4))
    options = replace(options, max_megapixels=1, max_phi=1)
    return read_acquisition(path, options, lambda note: None).y.numpy()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", IMAGES + MEASUREMENTS)
@settings(max_examples=150 * FACTOR)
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
        check_refusal(error, folder)


# Rounds for each file.
LAB_FILES = {"book.xlsx": 80, "struct73.mat": 100, "run.h5": 100, "octave.h5": 100}
LAB_FILES |= dict.fromkeys(["v4.mat", "struct.mat", "struct7.mat", "octave.mat", "scope.csv"], 200)
LAB_FILES |= dict.fromkeys(["zip.pt", "legacy.pt"], 200)


def save_octave_hdf5(path, y, mask):
    def put(group, name, kind):
        item = group.create_group(name)
        item.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
        item["type"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w") as file:
        cells = put(file, "runs", "cell").create_group("value")
        put(cells, "_0", "matrix")["value"] = y.T
        sparse = put(file, "mask", "sparse matrix").create_group("value")
        sparse.update(nr=mask.shape[0], ridx=mask.indices, cidx=mask.indptr, data=1.0 * mask.data)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    lab = tmp_path_factory.mktemp("lab")
    y, mask = np.arange(6.0).reshape(3, 2) / 4, scipy.sparse.csc_matrix(np.eye(3, 4, dtype=bool))
    nested = {"data": {"y": y, "setup": {"mask": mask, "unit": "V"}}}
    cells = np.empty(2, object)
    cells[:] = [y, y]
    scipy.io.savemat(lab / "struct.mat", nested | {"cells": cells, "mask": mask})
    scipy.io.savemat(lab / "struct7.mat", nested | {"mask": mask}, do_compression=True)
    save_octave_hdf5(lab / "octave.h5", y, mask)
    save_v73(lab / "struct73.mat", nested | {"cells": [y, y]})
    scipy.io.savemat(lab / "v4.mat", {"y": y, "A": mask.astype(float), "unit": "V"}, format="4")
    with h5py.File(lab / "run.h5", "w") as file:
        file["run/y"], file["y"] = y, h5py.SoftLink("run/y")
        file.create_dataset("run/masks", data=mask.toarray(), compression="gzip")
    (lab / "octave.mat").write_text(OCTAVE, "utf-8")
    table = [["Model", "Scope 1"], ["Length", 9], [], ["Time", "CH1", "Notes"], ["s", "V"]]
    table += [[n / 8, n * n / 4, "on" * (n == 3)] for n in range(9)] + [["End of data"]]
    (lab / "scope.csv").write_text("\n".join(",".join(map(str, row)) for row in table))
    save_sheets(lab / "book.xlsx", y=table, Phi=y.tolist())
    tensor = torch.from_numpy(y)
    content = {"y": tensor.half(), "state": [torch.nn.Parameter(tensor), tensor.to_sparse(), 3]}
    torch.save(content, lab / "zip.pt")
    torch.save(content, lab / "legacy.pt", _use_new_zipfile_serialization=False)
    return lab


def damage(content, chance):
    content = bytearray(content)
    for _ in range(chance.randint(1, 4) if content else 0):
        values = [chance.randrange(256), chance.choice(content), 0, 255]
        content[chance.randrange(len(content))] = chance.choice(values)
    return content[: chance.randrange(len(content) + 1)] if chance.random() < 0.15 else content


def load_all(path):
    """Load every variable, check each refusal, and return how many variables load."""
    check = Limits(0.1).samples
    arrays = []
    try:
        with open_arrays(path, check, lambda note: None) as file:
            for name, variable in file.variables.items():
                try:
                    arrays.append((file.load(name, check), variable.shape))
                except FileError as error:
                    check_refusal(error, path.parent)
    except FileError as error:
        check_refusal(error, path.parent)
    for array, stated_shape in arrays:
        assert np.isfinite(array).all()
        assert array.shape == stated_shape
    return len(arrays)


@pytest.mark.parametrize("name", LAB_FILES)
def test_damaged_lab_files(lab, name, capfd):
    assert load_all(lab / name)
    chance, path = random.Random(name), lab / f"damaged-{name}"
    for _ in range(LAB_FILES[name] * FACTOR):
        shutil.copy(lab / name, path)
        if zipfile.is_zipfile(path) and chance.random() < 0.7:  # get past the checksums
            target = chance.choice(["data.pkl"] if "pt" in name else ["sheet2.xml", "book.xml"])

            def change(member, data, target=target):
                return damage(data, chance) if member.endswith(target) else data

            rezip(path, change, zipfile.ZIP_STORED)
        else:
            path.write_bytes(damage(path.read_bytes(), chance))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            load_all(path)
        assert [str(warning.message) for warning in caught] == []
    assert capfd.readouterr() == ("", "")


def wrong_reshape(*arguments):
    return np.zeros(3).reshape(2, 2)


def wrong_name(*arguments):
    return undefined  # noqa: F821


@pytest.mark.parametrize(
    ("bug", "seen"), [(wrong_reshape, AssertionError), (wrong_name, NameError)]
)
@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("struct.mat", "mat5.densify"),  # while loading
        ("struct.mat", "mat5.stack"),  # while listing a part, which is then passed over
        ("struct73.mat", "hdf5.stack"),
        ("octave.mat", "octave._load_dense"),
        ("zip.pt", "pickles._check_tensor"),
        ("book.xlsx", "tables.xlsx._cell_text"),
        ("scope.csv", "tables.table.find_axes"),
    ],
)
def test_a_bug_of_ours_is_not_blamed_on_the_file(lab, monkeypatch, name, function, bug, seen):
    monkeypatch.setattr(f"alsb_torch.formats.{function}", bug)
    with pytest.raises(seen):
        load_all(lab / name)
