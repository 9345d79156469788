"""The datasets download, check and mend their files, here from a server on loopback."""

import hashlib
import http.server
import io
import threading
from types import SimpleNamespace

import pytest
import scipy.io
from support import SHARED, needs_data, portrait, randn
from torchvision.transforms import ToTensor

from alsb_torch import datasets


def suffix_of(name):
    return name.rpartition(".")[2]


@pytest.fixture
def server(monkeypatch):
    """Serve a stand-in for every file, and list the stand-ins' checksums as the true ones.

    It has ``files`` (the content by suffix), ``asked`` (the paths requested so far) and ``options``
    (the arguments that make a dataset download from it).
    """
    image = io.BytesIO()
    portrait().resize((8, 6)).convert("P").save(image, "TIFF")
    matrix = io.BytesIO()
    scipy.io.savemat(matrix, {"phi": randn(10, 1089).numpy()})
    state = SimpleNamespace(files={"tif": image.getvalue(), "mat": matrix.getvalue()}, asked=[])
    checksums = []
    for _, name in datasets._CHECKSUMS:
        content = state.files[suffix_of(name)]
        checksums.append([hashlib.sha256(content).hexdigest(), name])
    monkeypatch.setattr(datasets, "_CHECKSUMS", checksums)
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            state.asked.append(self.path)
            if state.files:  # otherwise the connection just drops
                self.send_response(200)
                self.end_headers()
                self.wfile.write(state.files[suffix_of(self.path)])

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, daemon=True).start()
        state.options = {"download": True, "mirror": f"http://127.0.0.1:{running.server_port}"}
        yield state
        running.shutdown()


@pytest.mark.parametrize(("kind", "count"), [(datasets.Set11, 11), (datasets.PaperImages, 6)])
def test_downloads_once_and_mends_a_damaged_file(server, tmp_path, kind, count):
    images = kind(tmp_path, ToTensor(), **server.options)
    assert [image.shape for image in images] == [(1, 6, 8)] * count
    images.files[0].write_bytes(b"damaged")
    with pytest.raises(RuntimeError, match=images.files[0].name):
        kind(tmp_path)
    kind(tmp_path, **server.options)
    assert len(server.asked) == count + 1


def test_cbsd68_takes_only_whole_pictures_of_its_size(server, tmp_path):
    picture = io.BytesIO()
    portrait().resize((481, 321)).point(lambda value: value // 64).save(picture, "PNG")
    server.files["png"] = picture.getvalue()
    images = datasets.CBSD68(tmp_path, **server.options)
    assert len(images) == 68 and images[67].mode == "L"
    assert server.asked[-1].endswith("/CBSD68/original_png/0067.png")
    images.files[5].write_bytes(picture.getvalue()[:-100])
    with pytest.raises(RuntimeError, match="0005.png"):
        datasets.CBSD68(tmp_path)


def test_a_matrix_becomes_an_operator_and_other_subrates_are_refused(server, tmp_path):
    (op,) = datasets.SamplingMatrices(tmp_path, [0.01], **server.options)
    assert op.block_size == 33
    assert server.asked[0].endswith("/sampling_matrix/phi_0_1_1089.mat")
    with pytest.raises(ValueError, match=r"subrates.*0\.2"):
        datasets.SamplingMatrices(tmp_path, [0.2])


@pytest.mark.parametrize("files", [{}, {"tif": b"another file"}])
def test_a_failed_download_says_what_to_put_where(server, tmp_path, files):
    server.files = files
    with pytest.raises(RuntimeError) as caught:
        datasets.Set11(tmp_path, **server.options)
    assert str(tmp_path / "set11") in str(caught.value)
    assert "peppers256.tif from" in str(caught.value)
    assert not list(tmp_path.rglob("*.tif"))


@needs_data("set11", "paper", "phi")
def test_the_checksums_are_those_of_the_real_files():
    assert len(datasets.Set11(SHARED)) == 11
    assert datasets.PaperImages(SHARED)[5].size == (96, 96)
    assert [len(op.phi) for op in datasets.SamplingMatrices(SHARED)] == [10, 43, 109, 272, 327, 436]
