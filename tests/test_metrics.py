import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from support import SHARED, needs_data, photo, randn, read_grey

from alsb_torch import metrics


@pytest.mark.parametrize("white", [1.0, 255.0])
def test_psnr_and_ssim_match_scikit_image(white, monkeypatch):
    monkeypatch.setattr(metrics, "_BAND_PIXELS", 1)
    truth = photo(100, 70) * white
    x = truth + 0.05 * white * randn(100, 70)
    pair = truth.double().numpy(), x.double().numpy()
    expected = peak_signal_noise_ratio(*pair, data_range=white)
    assert float(metrics.psnr(x, truth, white)) == pytest.approx(expected, abs=1e-4)
    expected = structural_similarity(*pair, data_range=white)
    assert float(metrics.ssim(x, truth, white)) == pytest.approx(expected, abs=1e-5)


@needs_data
@pytest.mark.parametrize(
    ("name", "expected"),
    [("House256", 0.867051), ("Barbara256", 0.853828), ("Vessels96", 0.939759)],
)
def test_fsim_matches_the_original_program(name, expected):
    x = (read_grey(SHARED / "paper" / f"{name}.tif") * 255).round()
    assert float(metrics.fsim((x / 32).floor() * 32, x, 255)) == pytest.approx(expected, abs=5e-5)


@pytest.mark.parametrize("metric", [metrics.ssim, metrics.fsim])
@pytest.mark.parametrize("image", [photo(5, 5), photo(2, 40), torch.zeros(33, 33)])
def test_equal_images_score_one(metric, image):
    batch = image.expand(2, 3, -1, -1)
    torch.testing.assert_close(metric(batch, batch), torch.ones(2, 3), atol=1e-4, rtol=0)


def test_shapes_must_agree():
    with pytest.raises(ValueError, match=r"\(4, 4\) and \(4, 5\)"):
        metrics.psnr(torch.ones(4, 4), torch.ones(4, 5))
