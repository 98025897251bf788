import shutil
import subprocess
import sys
import zipfile

from helpers import ROOT


def test_the_wheel_holds_the_whole_package(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "runs", "build", "tests")
    )
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    (wheel,) = (source / "dist").iterdir()
    packed = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info" not in name}
    wanted = {
        f"fem_lagrom/{path.relative_to(source).as_posix().removeprefix('fem_lagrom/')}"
        for folder in ("fem_lagrom", "forms", "meshes")
        for path in (source / folder).rglob("*.*")
        if "__pycache__" not in path.parts
    }
    assert packed == wanted
