import h5py
import numpy as np
import pytest
from lab_files import arrays_in, load

from alsb_torch.formats.arrays import open_arrays
from alsb_torch.formats.guards import FileError, Limits

Y = np.arange(6.0).reshape(2, 3)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def test_groups_links_and_records(path):
    with h5py.File(path, "w") as file:
        file["run1/raw/counts"], file["masks"], file["run1/title"] = Y, Y > 2, "text"
        file["run1/raw/up"], file["run1/root"] = file["run1"], file["/"]
        file["run1/y"], file["loop"] = h5py.SoftLink("raw/counts"), h5py.SoftLink("/loop")
        file["log"] = np.array([(1, 2.5), (2, 3.5)], [("t", "i4"), ("volts", "f8")])
        file["z"], file["nothing"], file["type"] = 1j * Y, h5py.Empty("f8"), np.dtype("f4")
    assert arrays_in(path) == {
        "run1/raw/counts": Y.tolist(),
        "run1/y": Y.tolist(),
        "masks": (Y > 2).tolist(),
        "log/t": [1, 2],
        "log/volts": [2.5, 3.5],
        "z": (1j * Y).tolist(),
    }


@pytest.mark.parametrize(("name", "is_matlab"), [("m.hdf5", False), ("m.mat", True)])
def test_only_matlabs_arrays_are_transposed(tmp_path, name, is_matlab):
    with h5py.File(tmp_path / name, "w") as file:
        file["y"] = Y
    with open_arrays(tmp_path / name, Limits().samples, print) as file:
        assert file.is_matlab == is_matlab
        assert file.load("y", Limits().samples).tolist() == (Y.T if is_matlab else Y).tolist()


def test_octaves_groups(path):
    def put(group, name, kind):
        item = group.create_group(name)
        item.attrs["OCTAVE_NEW_FORMAT"], item["type"] = np.uint8(1), np.bytes_(kind)
        return item

    with h5py.File(path, "w") as file:
        fields = put(file, "data", "scalar struct").create_group("value")
        put(fields, "y", "matrix")["value"] = Y.T
        put(fields, "title", "string")["value"] = np.int8([[65], [66]])
    assert arrays_in(path) == {"data.y": Y.tolist()}


@pytest.mark.parametrize("name", ["run.h5", "run.mat"])
def test_nothing_leads_out_of_the_file(tmp_path, name):
    other, raw = str(tmp_path / "other.h5"), tmp_path / "raw"
    raw.write_bytes(Y.tobytes())
    with h5py.File(other, "w") as file:
        file["g/y"] = Y
    virtual = h5py.VirtualLayout(Y.shape, Y.dtype)
    virtual[:] = h5py.VirtualSource(other, "g/y", Y.shape)
    with h5py.File(tmp_path / name, "w") as file:
        group = file.create_group("a")
        group["link"], group["door"] = (
            h5py.ExternalLink(other, "g/y"),
            h5py.ExternalLink(other, "g"),
        )
        group["soft"] = h5py.SoftLink("/a/door/y")
        group.create_dataset("stored", Y.shape, Y.dtype, external=str(raw))
        group.create_virtual_dataset("virtual", virtual)
    with open_arrays(tmp_path / name, Limits().samples, print) as file:
        assert len(file.variables) >= 2
        for variable in file.variables:
            with pytest.raises(FileError, match="another file"):
                file.load(variable, Limits().samples)


def test_a_giant_that_takes_no_room(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/y", (10**6, 10**6), "f8", chunks=(64, 64))
    with pytest.raises(FileError, match="past the limit"):
        load(path, "run/y")


def test_a_missing_plug_in_is_named(path):
    with h5py.File(path, "w") as file:
        y = file.create_dataset("y", (4,), "u1", compression=32999, allow_unknown_filter=True)
        y.id.write_direct_chunk((0,), bytes(4))
    with pytest.raises(FileError, match="plug-in 32999"):
        load(path, "y")
