import shutil

from support import ROOT, python

USE = """
import torch, alsb_torch as alsb
op, seen = alsb.BlockCS.gaussian(0.5, 8), []
y = op(torch.eye(16))
ours = alsb.recover(y, op, preset="fast", backend="echo", callback=seen.append)
assert seen[0].backend == "echo"
assert torch.equal(ours, alsb.recover(y, op, preset="fast", backend="torch"))
"""
PURSUIT = """
from ..reference import pursuit
from ..reference.pursuit import bytes_per_signal

def pursue(*arguments):
    print("echo")
    return pursuit.pursue(*arguments)
"""


def test_a_new_back_end_is_one_new_folder(tmp_path):
    skipped = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(ROOT / "alsb_torch", tmp_path / "alsb_torch", ignore=skipped)
    (folder := package / "kernels" / "echo").mkdir()
    (folder / "__init__.py").write_text("from .. import Traits\nTRAITS = Traits('echo')\n")
    (folder / "pursuit.py").write_text(PURSUIT)
    assert python("-c", USE, cwd=tmp_path).stdout.count("echo") >= 20
    assert "echo" in python("-m", "alsb_torch", "recover", "--help", cwd=tmp_path).stdout
