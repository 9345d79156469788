"""Raw scans, as the ``ismrmrd`` package writes them."""

import shutil
import subprocess
import sys

import h5py
import ismrmrd
import numpy as np
import pytest
import torch
from scanner import coil_maps, exact_samples, fftc, head, lines, scan, spokes
from support import SHARED, needs_data, randn

import alsb_torch as alsb
from alsb_torch.metrics.magnitude import magnitude_psnr

SIZE = 48, 40
HEAD = head(SIZE)
LINES = lines(SIZE[::-1], step=2, middle=16)[0].nonzero()[:, 0].tolist()


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def space(name, depth, height, width):
    lengths = f"<x>{width}</x><y>{height}</y><z>{depth}</z>"
    inside = f"<matrixSize>{lengths}</matrixSize><fieldOfView_mm>{lengths}</fieldOfView_mm>"
    return f"<{name}>{inside}</{name}>"


def readout(samples, flag=None, trajectory=None, head=None, **counters):
    fields = {"center_sample": samples.shape[1] // 2, **(head or {})}
    trajectory = None if trajectory is None else trajectory.numpy()
    made = ismrmrd.Acquisition.from_array(samples.numpy(), trajectory, **fields)
    for name, count in counters.items():
        setattr(made.idx, {"line": "kspace_encode_step_1"}.get(name, name), count)
    if flag:
        made.set_flag(flag)
    return made


def write(readouts, encoded=(1, *SIZE), shown=(1, *SIZE), kind="cartesian", more=""):
    encoding = space("encodedSpace", *encoded) + space("reconSpace", *shown)
    with ismrmrd.Dataset("a.h5", mode="w") as file:
        file.write_xml_header(
            '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>'
            f"{encoding}<trajectory>{kind}</trajectory>{more}</encoding></ismrmrdHeader>"
        )
        for each in readouts:
            file.append_acquisition(each)
    return "a.h5"


def of_lines(kspace, numbers=LINES, **more):
    return [readout(kspace[:, line], line=line, **more) for line in numbers]


def recovered(path):
    return alsb.solve(alsb.load(path), "fast", device="cpu").image


def test_slices_repetitions_averages_and_navigators():
    kspace = scan(torch.stack([HEAD, HEAD.flip(0)]))
    readouts = [readout(100 + kspace[0, :, 3], ismrmrd.ACQ_IS_NAVIGATION_DATA, line=24)]
    for repetition, number, average in np.ndindex(2, 2, 2):
        own = kspace[number] * (1 + repetition) + (average - 0.5)
        readouts += of_lines(own, slice=number, repetition=repetition, average=average)
    data = alsb.load(write(readouts))
    expected = torch.cat([kspace, 2 * kspace])
    torch.testing.assert_close(data.y[:, :, LINES], expected[:, :, LINES])
    assert data.y.count_nonzero() == expected[:, :, LINES].numel()
    assert alsb.solve(data, "fast", iterations=1).image.shape == (2, 2, *SIZE)


def test_both_oversamplings_are_cut_off():
    seen = torch.nn.functional.pad(HEAD * coil_maps(4, SIZE), (20, 20, 6, 6))
    path = write(of_lines(fftc(seen), range(60)), encoded=(1, 60, 80))
    assert alsb.load(path).size == (60, 40)
    assert magnitude_psnr(recovered(path), HEAD.abs()) > 38


def test_an_asymmetric_echo_and_partial_fourier_keep_their_centre():
    kspace = scan(HEAD)
    echo = {"center_sample": 14, "discard_pre": 2}
    readouts = [readout(kspace[:, 10 + line, 6:], head=echo, line=line) for line in range(38)]
    step = "kspace_encoding_step_1"
    limits = f"<encodingLimits><{step}><center>14</center></{step}></encodingLimits>"
    y = alsb.load(write(readouts, more=limits)).y
    assert torch.equal(y[:, 10:, 8:], kspace[:, 10:, 8:]) and y.count_nonzero() == 4 * 38 * 32


def test_separate_calibration_lines_show_the_maps_and_are_no_readings():
    kspace = scan(HEAD)
    reference = scan(HEAD.abs().sqrt() * 3j)[:, 16:32, 8:32]
    readouts = of_lines(kspace, range(0, 48, 2))
    readouts += of_lines(reference, range(16), flag=ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
    mode = "<parallelImaging><calibrationMode>separate</calibrationMode></parallelImaging>"
    assert magnitude_psnr(recovered(write(readouts, more=mode)), HEAD.abs()) > 30


def test_frames_that_sample_in_turns_share_their_maps():
    readouts = [of_lines(scan(HEAD), range(turn, 48, 2), phase=turn) for turn in range(2)]
    assert magnitude_psnr(recovered(write(sum(readouts, []))), HEAD.abs().expand(2, -1, -1)) > 33


def test_a_noise_scan_whitens():
    levels = torch.tensor([0.003, 0.003, 0.003, 0.02])[:, None, None]
    kspace = scan(HEAD, noise=0) + levels * randn(4, *SIZE, dtype=torch.complex64)
    noise = levels[:, 0] * randn(4, 1000, dtype=torch.complex64)
    plain = recovered(write(of_lines(kspace)))
    noise_scan = readout(noise, ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    whitened = recovered(write([noise_scan, *of_lines(kspace)]))
    assert magnitude_psnr(whitened, HEAD.abs()) > magnitude_psnr(plain, HEAD.abs()) + 0.3


def test_a_volume():
    heads = torch.stack([head(SIZE, 70 + 2 * number) for number in range(4)])
    shifted = torch.fft.fft(torch.fft.ifftshift(scan(heads), 0), dim=0, norm="ortho")
    kspace = torch.fft.fftshift(shifted, 0)
    readouts = [of_lines(kspace[number], kspace_encode_step_2=number) for number in range(4)]
    path = write(sum(readouts, []), encoded=(4, *SIZE), shown=(4, *SIZE))
    assert magnitude_psnr(recovered(path), heads.abs()) > 30


@pytest.mark.parametrize("unit", [1, 1 / 48, 21.0])
def test_spokes(unit):
    square = head((48, 48))
    trajectory = spokes(24, 48)
    kspace = exact_samples(square * coil_maps(4, (48, 48)), trajectory)
    stored = torch.cat([trajectory.flip(-1) * unit, trajectory.norm(dim=-1, keepdim=True)], -1)
    readouts = [readout(kspace[:, line], None, stored[line], line=line) for line in range(24)]
    path = write(readouts, encoded=(1, 96, 96), shown=(1, 48, 48), kind="radial")
    assert magnitude_psnr(recovered(path), square.abs()) > 27


def without_data():
    with h5py.File(write(of_lines(scan(HEAD))), "r+") as file:
        record = file["dataset/data"][3]
        record["data"] = record["data"][:10]
        file["dataset/data"][3] = record


DAMAGE = {
    "only noise": lambda: write([readout(scan(HEAD)[:, 0], ismrmrd.ACQ_IS_NOISE_MEASUREMENT)]),
    "not XML": lambda: write(of_lines(scan(HEAD)), more="<"),
    "outside its encoded matrix": lambda: write(of_lines(scan(HEAD)), encoded=(1, 20, 40)),
    "longer than": lambda: write(of_lines(scan(HEAD)), encoded=(1, 48, 20)),
    "--max-megapixels": lambda: write(of_lines(scan(HEAD)), encoded=(1, 60_000, 60_000)),
    "lack their trajectory": lambda: write(of_lines(scan(HEAD)), kind="spiral"),
    "EPI": lambda: write(of_lines(scan(HEAD)), kind="epi"),
    "damaged": without_data,
}


@pytest.mark.parametrize("message", DAMAGE)
def test_refusals(message):
    DAMAGE[message]()
    with pytest.raises(ValueError, match=f"a.h5: .*{message}"):
        alsb.load("a.h5")


def test_without_the_package_it_is_named(monkeypatch):
    path = write(of_lines(scan(HEAD)))
    monkeypatch.setitem(sys.modules, "ismrmrd", None)
    monkeypatch.delitem(sys.modules, "alsb_torch.formats.mrd", raising=False)
    monkeypatch.delattr("alsb_torch.formats.mrd", raising=False)
    with pytest.raises(ValueError, match="pip install ismrmrd"):
        alsb.load(path)


GENERATOR = "ismrmrd_generate_cartesian_shepp_logan"


@pytest.mark.skipif(not shutil.which(GENERATOR), reason="needs ismrmrd-tools")
def test_the_formats_own_phantom():
    command = f"{GENERATOR} -m 64 -c 4 -a 2 -w 16 -n 0.01 -C -o a.h5"
    subprocess.run(command.split(), check=True)
    with h5py.File("a.h5") as file:
        seen = torch.from_numpy(file["dataset/coil_images"][0].view(np.complex64))
    truth = seen[..., 32:96].norm(dim=0).expand(2, -1, -1)
    assert magnitude_psnr(recovered("a.h5"), truth) > 33


@needs_data("ismrmrd")
def test_a_file_with_an_incomplete_header():
    path = SHARED / "ismrmrd" / "brain.h5"
    with h5py.File(path) as file:
        stored = np.stack(file["dataset/data"]["data"]).view(np.complex64)
    np.testing.assert_allclose(alsb.load(path).y[0], stored, atol=1e-6 * abs(stored).max())
