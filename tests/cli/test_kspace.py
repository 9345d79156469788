"""A scanner's files through the command."""

import json
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from PIL import Image
from scanner import coil_maps, head, lines, save_cfl, scan

from alsb_torch.metrics.magnitude import magnitude_psnr

SIZE = 45, 40
HEADS = torch.stack([head(SIZE, top, left) for top, left in ((70, 100), (110, 90), (150, 120))])
MASK = lines(SIZE, middle=16).numpy()
FULL = 300 * scan(HEADS).numpy()  # (slices, coils, H, W)
SLICES = FULL * MASK
COILS = SLICES[0]
ONE_COIL = 300 * scan(HEADS, 1).numpy()[:, 0] * MASK
QUICK = ("--preset", "fast", "--iterations", 6)
PLANE = (-2, -1)


def as_bart(kspace):
    return np.moveaxis(kspace, 0, -1)[:, :, None]


def save_h5(name, **arrays):
    with h5py.File(name, "w") as file:
        file.update(arrays)


def save_v73(name, array):
    records = np.rec.fromarrays([array.T.real, array.T.imag], names="real,imag")
    with h5py.File(name, "w") as file:
        file["data"] = records
        file["data"].attrs["MATLAB_class"] = np.bytes_("single")


def with_origin_in_the_corner(kspace):
    """Return what a plain ``fft2`` gives of the coils' images."""
    images = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, PLANE)), PLANE)
    return np.fft.fft2(images) * np.fft.ifftshift(MASK)


def worst_score(path="out.npy", truth=HEADS):
    images = torch.from_numpy(np.load(path)).reshape(-1, *SIZE) / 300
    return min(map(magnitude_psnr, images, truth.abs()))


# Each file's name, how it is saved, and its slices and coils.
FILES = {
    "a.cfl": (lambda: save_cfl("a", as_bart(COILS)), 1, 4),
    "b.cfl": (lambda: save_cfl("b", np.moveaxis(COILS, 0, -1)[None]), 1, 4),
    "c.cfl": (lambda: save_cfl("c", SLICES.transpose(2, 3, 0, 1)), 3, 4),
    "a.h5": (lambda: save_h5("a.h5", kspace=SLICES, mask=MASK[0], reconstruction_rss=MASK), 3, 4),
    "b.h5": (lambda: save_h5("b.h5", kspace=ONE_COIL), 3, 1),
    "a.mat": (lambda: scipy.io.savemat("a.mat", {"D": COILS.transpose(1, 2, 0), "m": MASK}), 1, 4),
    "b.mat": (lambda: scipy.io.savemat("b.mat", {"s": {"k": SLICES.transpose(2, 3, 0, 1)}}), 3, 4),
    "c.mat": (lambda: save_v73("c.mat", COILS.transpose(1, 2, 0)), 1, 4),
    "d.mat": (lambda: scipy.io.savemat("d.mat", {"k": ONE_COIL[0]}, format="4"), 1, 1),
    "a.npy": (lambda: np.save("a.npy", COILS.astype(complex)), 1, 4),
    "b.npy": (lambda: np.save("b.npy", np.moveaxis(COILS, 0, -1)), 1, 4),
    "c.npy": (lambda: np.save("c.npy", ONE_COIL), 3, 1),
    "d.npy": (lambda: np.save("d.npy", with_origin_in_the_corner(COILS)), 1, 4),
    "e.npy": (lambda: np.save("e.npy", np.fft.ifftshift(COILS, PLANE)), 1, 4),
    "f.npy": (
        lambda: np.save("f.npy", np.fft.fftshift(with_origin_in_the_corner(COILS), PLANE)),
        1,
        4,
    ),
    "a.pt": (lambda: torch.save({"kspace": torch.from_numpy(COILS)}, "a.pt"), 1, 4),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_needs_no_flags(name, alsb_command):
    save, slices, coils = FILES[name]
    save()
    done = alsb_command("recover", name, "-o", "out.npy", "--json", *QUICK)
    assert done.status == 0, done.err
    record = json.loads(done.out)
    assert (record["frames"], record["coils"], record["size"]) == (slices, coils, list(SIZE))
    assert worst_score() > (27 if coils > 1 else 21)
    flags = ("--coil-axis", "--centre", "--origin", "--mask", "--data-range", "--noise-std")
    assert all(f"({flag})" in done.err for flag in flags) and "warning" not in done.err


def test_pictures_show_the_magnitude_of_each_slice(alsb_command):
    save_h5("a.h5", kspace=np.concatenate([SLICES[:2], 0 * SLICES[:1]]))
    assert alsb_command("recover", "a.h5", "-o", "out.png", *QUICK).status == 0
    pictures = [np.array(Image.open(f"out_frame{number}.png")) for number in range(3)]
    assert np.corrcoef(pictures[1].ravel(), HEADS[1].abs().numpy().ravel())[0, 1] > 0.98
    assert np.max(pictures) == 255 and not pictures[2].any()


@pytest.mark.parametrize("mask", [MASK, MASK[0], np.fft.ifftshift(MASK)], ids=["2-D", "1-D", "fft"])
def test_a_mask_undersamples_a_full_scan_and_scores_it(mask, alsb_command):
    np.save("full.npy", FULL[0])
    np.save("mask.npy", mask)
    np.save("under.npy", COILS)
    flags = ("--mask", "mask.npy", "--json", *QUICK)
    done = alsb_command("recover", "full.npy", "-o", "out.npy", "--figure", "f.png", *flags)
    assert json.loads(done.out)["psnr"] == pytest.approx(worst_score(), abs=0.5)
    done = alsb_command("recover", "under.npy", "-o", "same.npy", *flags)
    assert "psnr" not in done.out and "not fully sampled" in done.err
    assert np.array_equal(np.load("out.npy"), np.load("same.npy")) and Path("f.png").exists()


def volume():
    """Return BART's k-space of the first head, fading along 8 slices of the readout."""
    weights = np.hanning(10)[1:-1]
    along = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(weights), norm="ortho")) + 1e-6
    return np.multiply.outer(along, np.moveaxis(COILS, 0, -1)), weights


def test_a_volume_is_split_along_its_readout_and_keeps_barts_axes(alsb_command):
    kspace, weights = volume()
    save_cfl("a", kspace)
    done = alsb_command("recover", "a", "-o", "out.cfl", *QUICK)
    assert "split into slices along axis 0" in done.err
    assert Path("out.hdr").read_text().split()[2:6] == ["8", "45", "40", "1"]
    images = np.fromfile("out.cfl", np.complex64).reshape(40, 45, 8).T
    np.save("out.npy", images / weights[:, None, None].astype(np.float32))
    assert worst_score(truth=HEADS[:1].expand(8, -1, -1)) > 27


def test_without_a_full_middle_maps_are_asked_for_and_taken(alsb_command):
    kspace = FULL[0] * lines(SIZE, step=2, middle=4).numpy()
    maps = coil_maps(4, SIZE).numpy()
    save_cfl("a", as_bart(kspace))
    done = alsb_command("recover", "a.cfl", "-o", "out.npy")
    assert done.status == 1 and "--maps" in done.errors[0] and not Path("out.npy").exists()
    save_cfl("maps", np.stack([as_bart(maps), 0 * as_bart(maps)], -1))
    np.save("maps.npy", maps)
    np.savez("both.npz", ksp=kspace, sens=maps)
    for inputs in ("a.cfl --maps maps.cfl", "a.hdr --maps maps.npy", "both.npz"):
        done = alsb_command("recover", *inputs.split(), "-o", "out.npy", *QUICK)
        assert done.status == 0 and worst_score() > 27, done.err
    np.save("maps.npy", maps[:3])
    done = alsb_command("recover", "a.cfl", "--maps", "maps.npy")
    assert "maps.npy: the coil maps are 3x45x40" in done.errors[0]


def sparse_along_every_axis():
    kspace, _ = volume()
    is_taken = np.random.default_rng(0).random(kspace.shape[:3]) < 0.5
    is_taken[3:6, 20:25, 18:23] = True
    save_cfl("a", kspace * is_taken[..., None])


def huge_header():
    Path("a.hdr").write_text("# Dimensions\n20000 20000 1 1\n")
    with open("a.cfl", "wb") as file:
        file.truncate(8 * 20000**2)  # a hole, which takes no room


DAMAGE = {
    "bytes, but a.hdr gives 45x40x1x4": lambda: Path("a.cfl").write_bytes(b"x" * 800),
    "a.hdr is missing": lambda: Path("a.hdr").unlink(),
    "not a header of BART": lambda: Path("a.hdr").write_text("# Dimensions\n45 -40\n"),
    "cannot be split": sparse_along_every_axis,
    "--max-megapixels": huge_header,
    "NaN": lambda: save_cfl("a", as_bart(COILS * np.nan)),
    "not look like Cartesian k-space": lambda: save_cfl("a", HEADS[0].numpy()),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_bad_input_is_refused_in_one_line(message, alsb_command):
    save_cfl("a", as_bart(COILS))
    DAMAGE[message]()
    done = alsb_command("recover", "a.cfl", "-o", "out.cfl")
    assert done.status == 1 and len(done.errors) == 1 and message in done.errors[0]
    assert not list(Path().glob("out.*"))


def test_a_stray_complex_array_does_not_make_readings_kspace(alsb_command):
    phi = np.random.default_rng(0).normal(size=(40, 64))
    signal = phi @ np.linspace(0, 1, 64)
    scipy.io.savemat("a.mat", {"signal": signal, "masks": phi, "spectrum": ONE_COIL[0]})
    assert alsb_command("recover", "a.mat", "-o", "out.npy", *QUICK).status == 0
    assert np.load("out.npy").shape == (8, 8)


@pytest.mark.skipif(not shutil.which("bart"), reason="needs the program bart")
def test_bart_reads_our_files_and_we_read_its(alsb_command):
    def bart(line):
        return subprocess.run(["bart", *line.split()], check=True, capture_output=True).stdout

    for line in ("phantom -k -x 45 k", "fft -i -u 3 k expected"):
        bart(line)
    assert alsb_command("recover", "k.cfl", "-o", "out.cfl", "--noise-std", 0, *QUICK).status == 0
    assert float(bart("nrmse expected out")) < 0.01
