"""The ways in which labs store k-space, through ``load``."""

import struct

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from scanner import coil_maps, exact_samples, fftc, head, lines, save_cfl, scan, spokes
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from support import photo, randn

import alsb_torch as alsb
from alsb_torch.metrics.magnitude import magnitude_psnr, root_sum_of_squares

SIZE = 48, 40
HEAD = head(SIZE)
MASK = lines(SIZE, middle=16)
FULL = scan(HEAD)
COILS = FULL * MASK


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(name="a.npz", options=None, **arrays):
    arrays = {key: np.asarray(array) for key, array in arrays.items()}
    if name.endswith(".h5"):
        with h5py.File(name, "w") as file:
            file.update(arrays)
    elif name.endswith(".mat"):
        scipy.io.savemat(name, arrays)
    else:
        np.savez(name, **arrays)
    return alsb.load(name, **options or {})


def score(data, truth=HEAD):
    return magnitude_psnr(alsb.solve(data, "fast", device="cpu").image, truth.abs())


def cine(count):
    frames = HEAD.repeat(count, 1, 1)
    for number, frame in enumerate(frames):
        frame[20 : 24 + number, 15:22] *= 1.6
    return frames


FAT = photo(*SIZE, 150, 60) > 0.3  # whose phase turns against that of water
DECAY = FAT * (2j - 0.5) + 0.2j * torch.linspace(-1, 1, SIZE[1])
STACKS = {
    "a cine": cine(8),
    "two frames": cine(8)[::7],
    "other slices": torch.stack([head(SIZE, top) for top in (70, 150)]),
    "echoes": torch.stack([HEAD * torch.exp(echo * DECAY) for echo in range(3)]),
}


@pytest.mark.parametrize("name", STACKS)
def test_frames_are_not_taken_for_coils(name):
    data = load(kspace=scan(STACKS[name], 1)[:, 0] * MASK)
    assert data.y.shape == (len(STACKS[name]), 1, *SIZE)


@pytest.mark.parametrize("name", ["a.npz", "a.h5"])
@pytest.mark.parametrize("count", [2, 4, 20])
def test_coils_are_not_taken_for_slices_though_one_is_noisy(name, count):
    kspace = scan(HEAD, count)
    if count > 2:
        kspace[1] += 0.3 * randn(*SIZE, dtype=kspace.dtype)
    assert load(name, kspace=kspace * MASK).y.shape == (count, *SIZE)


def test_where_the_data_cannot_tell_the_user_is_asked():
    kspace = scan(HEAD, 2, noise=0.17) * MASK
    with pytest.raises(ValueError, match="--coil-axis 0 or --coil-axis none"):
        load(kspace=kspace)
    assert load(kspace=kspace, options={"coil_axis": 0}).y.shape == (2, *SIZE)


def test_five_axes_of_fastmri_have_the_coils_before_the_plane():
    sparse = FULL * lines(SIZE, step=2, middle=0)
    calibration = FULL[..., 12:28].expand(3, -1, -1, -1)
    data = load("a.h5", kspace=sparse.expand(2, 3, -1, -1, -1), calibration_data=calibration)
    assert data.y.shape == (6, 4, *SIZE) and score(data, HEAD.expand(2, 3, -1, -1)) > 33


def test_gaps_of_rounding_are_not_measured():
    rounded = torch.fft.fft2(torch.fft.ifft2(COILS))
    assert (rounded != 0).float().mean() > 0.9
    assert torch.equal(load(kspace=rounded).op.mask, MASK)
    assert torch.equal(alsb.KSpaceCS.from_kspace(rounded).mask, MASK)


@pytest.mark.parametrize(("axis", "origin"), [(1, "corner,middle"), (2, "middle,corner")])
def test_a_shift_by_half_along_one_axis(axis, origin):
    seen = (HEAD * coil_maps(4, SIZE)).roll(SIZE[axis - 1] // 2, axis)
    kspace = fftc(seen) * lines(SIZE, step=2, middle=20)
    assert score(load(kspace=kspace)) > 33
    save_cfl("b", kspace.movedim(0, -1)[:, :, None])
    with pytest.warns(UserWarning, match=f"--origin {origin}"):
        alsb.load("b.cfl")
    assert score(alsb.load("b.cfl", origin=origin)) > 33


def test_real_and_imaginary_parts_on_a_last_axis():
    np.save("a.npy", torch.view_as_real(COILS))
    for data in (load(kspace=torch.view_as_real(COILS)), alsb.load("a.npy")):
        assert torch.equal(data.y, COILS)


@pytest.mark.parametrize("kept", [np.s_[:, 12:], np.s_[:, :36], np.s_[:, :, 10:]])
def test_partial_fourier_without_its_zeros(kept):
    expected = torch.zeros_like(FULL)
    expected[kept] = FULL[kept]
    data = load(kspace=FULL[kept], options={"size": SIZE})
    assert torch.equal(data.y != 0, expected != 0) and score(data) > 28


def test_a_separate_calibration_scan():
    sparse = (FULL * lines(SIZE, step=2, middle=0)).movedim(0, -1)
    calibration = 5 * FULL[:, 14:34, 11:29].movedim(0, -1)
    np.save("scan.npy", calibration)
    assert score(load("a.mat", kspace=sparse, acs=calibration)) > 33
    assert score(load("b.mat", kspace=sparse, options={"calibration": "scan.npy"})) > 33
    with pytest.raises(ValueError, match="--calibration"):
        score(load("c.mat", kspace=sparse))
    np.save("scan.npy", calibration[..., :3])
    with pytest.raises(ValueError, match="the calibration scan is 20x18x3"):
        alsb.load("b.mat", calibration="scan.npy")


def test_arrays_that_are_only_named_like_companions_are_passed_over():
    others = {"coords": np.ones((7, 3)), "calib": FULL[:3, :9], "kspace_noise": FULL}
    assert score(load(kspace=COILS, options={"y_name": "kspace"}, **others)) == score(load(k=COILS))


def along(volume, axis):
    spectrum = torch.fft.fft(torch.fft.ifftshift(volume, axis), dim=axis, norm="ortho")
    return torch.fft.fftshift(spectrum, axis)


@pytest.mark.parametrize("name", ["a.cfl", "a.npy"])
@pytest.mark.parametrize("count", [2, 3, 4, 7])
def test_a_thin_slab_is_transformed_along_its_partitions(name, count):
    heads = torch.stack([head(SIZE, 70 + 2 * number) for number in range(count)])
    kspace = along(scan(heads) * MASK, 0)
    save_cfl("a", kspace.permute(2, 3, 0, 1))
    np.save("a.npy", kspace.transpose(0, 1))
    assert score(alsb.load(name), heads) > 28


def test_a_volume_whose_readout_is_padded():
    weights = torch.hann_window(12, periodic=False)[:, None, None] ** 0.5 + 0.05
    kspace = along(scan(HEAD * weights) * MASK * lines(SIZE[::-1], 2, 20).T, 0)
    kspace[:2] = kspace[-1:] = 0
    save_cfl("a", kspace.permute(0, 2, 3, 1))
    assert alsb.load("a.cfl").y.shape == (12, 4, *SIZE)


def test_one_noisy_coil_of_fastmri_is_read_and_scored_by_their_rules_too():
    kspace = scan(cine(3), 1, noise=0.6)[:, 0]
    np.save("mask.npy", MASK)
    reference = root_sum_of_squares(kspace[:, None])[:, 8:40, 4:36].double().numpy()
    options = {"mask": "mask.npy"}
    result = alsb.solve(load("a.h5", options, kspace=kspace, reconstruction_esc=reference), "fast")
    found = result.image.abs().cpu()[:, 8:40, 4:36].double().numpy()
    peak = reference.max()
    pairs = zip(reference, found, strict=True)
    expected = {
        "fastmri_psnr": peak_signal_noise_ratio(reference, found, data_range=peak),
        "fastmri_ssim": np.mean([structural_similarity(*pair, data_range=peak) for pair in pairs]),
        "fastmri_nmse": np.sum((reference - found) ** 2) / np.sum(reference**2),
    }
    assert {name: result.scores[name] for name in expected} == pytest.approx(expected)


def test_barts_second_set_of_maps_is_taken():
    maps = coil_maps(4, SIZE)
    save_cfl("a", COILS.movedim(0, -1)[:, :, None])
    save_cfl("m", torch.stack([maps, maps.flip(0)], -1).movedim(0, 2)[:, :, None])
    assert torch.equal(alsb.load("a.cfl", maps="m").op.second_maps, maps.flip(0))


SQUARE = head((48, 48))
SPOKES = spokes(24, 48)
RADIAL = exact_samples(SQUARE * coil_maps(4, (48, 48)), SPOKES)
TRAJECTORIES = {
    "cycles": (SPOKES, None),
    "coordinates first": (SPOKES.movedim(-1, 0), None),
    "complex, a pixel": (torch.view_as_complex(SPOKES) / 48, "48x48"),
    "radians": (SPOKES * torch.pi / 24, "48x48"),
}


@pytest.mark.parametrize("name", TRAJECTORIES)
def test_a_plain_trajectory(name):
    trajectory, size = TRAJECTORIES[name]
    np.save("t.npy", trajectory)
    beside = load(kspace=RADIAL, traj=trajectory, options={"size": size})
    apart = load("b.mat", data=RADIAL.movedim(0, -1), options={"size": size, "trajectory": "t.npy"})
    for data in (beside, apart):
        assert torch.equal(data.y, RADIAL) and data.size == (48, 48)
        torch.testing.assert_close(data.op.trajectory, SPOKES)


def test_few_spokes_still_tell_coils_from_frames():
    assert load(kspace=RADIAL[:, ::3], traj=SPOKES[::3]).y.shape == (4, 8, 96)
    frames = exact_samples(torch.stack([SQUARE, SQUARE.roll(1, 0)]), SPOKES[::3])
    assert load(kspace=frames, traj=SPOKES[::3]).y.shape == (2, 1, 8, 96)


def test_one_list_of_samples():
    data = load(kspace=RADIAL[0].flatten(), trajectory=SPOKES.flatten(0, 1))
    assert data.y.shape == (1, 24 * 96)


def test_barts_trajectory_with_one_for_each_frame(alsb_command):
    turned = SPOKES.flip(-1)
    kspace = torch.stack([RADIAL, exact_samples(SQUARE * coil_maps(4, (48, 48)), turned)], -1)
    trajectory = torch.nn.functional.pad(torch.stack([SPOKES, turned], -2), (0, 1))
    save_cfl("k", kspace.permute(2, 1, 0, 3).reshape(1, 96, 24, 4, *[1] * 6, 2))
    save_cfl("t", trajectory.permute(3, 1, 0, 2).reshape(3, 96, 24, *[1] * 7, 2))
    done = alsb_command("recover", "k", "--trajectory", "t", "-o", "x.cfl", "--preset", "fast")
    assert done.status == 0, done.err
    images = torch.from_numpy(np.fromfile("x.cfl", np.complex64)).view(2, 48, 48).mT
    assert magnitude_psnr(images, SQUARE.abs().expand(2, -1, -1)) > 27


@pytest.mark.parametrize(
    ("trajectory", "options", "message"),
    [
        (SPOKES / 48, {}, "needs --size"),
        (SPOKES.transpose(0, 1), {}, "same axes of samples"),
        (torch.cat([SPOKES, SPOKES[..., :1]], -1), {}, "third coordinate"),
        (SPOKES, {"size": "24x24"}, "reaches ±24"),
        (SPOKES, {"centre": "middle"}, "is for Cartesian"),
    ],
)
def test_a_wrong_trajectory_is_refused(trajectory, options, message):
    with pytest.raises(ValueError, match=message):
        load(kspace=RADIAL, trajectory=trajectory, options=options)


@pytest.mark.parametrize(
    ("name", "start", "converter"),
    [
        ("meas.dat", struct.pack("<II", 0, 2), "siemens_to_ismrmrd"),
        ("old.dat", struct.pack("<II", 5000, 4) + b"Config\0", "siemens_to_ismrmrd"),
        ("P12345.7", b"", "ge_to_ismrmrd"),
        ("raw.lab", b"", "philips_to_ismrmrd"),
    ],
)
def test_a_vendors_file_names_its_converter(name, start, converter, tmp_path):
    (tmp_path / name).write_bytes(start + bytes(range(200)))
    with pytest.raises(ValueError, match=converter):
        alsb.load(name)
