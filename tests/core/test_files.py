"""Stored files are whole, prove that they are unchanged, and survive other writers and kills."""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.storage import files, partials, seals


def write(path, value=1.0, made_from=None):
    with files.writing(path, "score", "a case", made_from) as file:
        file["table"] = np.full((6, 5, 4), value)
        file.update(number=3, text="é", raw=np.bytes_("abc"), nothing=np.empty((3, 0)))
        file.create_dataset("group/packed", data=np.arange(50.0), compression="gzip")
        file["group"].attrs.update(formula="k", flag=True, shape=[1, 2])
    return path


def read(path):
    with files.reading(path, "score") as file:
        return file["table"][()], file["group/packed"][()], file["group"].attrs["formula"]


def reshape(file):
    values = file.pop("table")[()]
    file["table"] = values.reshape(5, 6, 4)


def reinterpret(file):
    values = file.pop("table")[()]
    file["table"] = values.view(np.int64)


EDITS = {
    "one bit": (lambda f: f["table"].__setitem__((5, 4, 3), np.nextafter(1, 2)), "table"),
    "shape": (reshape, "table"),
    "type": (reinterpret, "table"),
    "removed": (lambda f: f.pop("number"), "number"),
    "text": (lambda f: f["text"].__setitem__((), "e"), "text"),
    "attribute": (lambda f: f["group"].attrs.update(formula="2 * k"), "group@formula"),
    "origin": (lambda f: f.attrs.update(made_from="{}"), "@made_from"),
}


@pytest.mark.parametrize(("edit", "named"), EDITS.values(), ids=EDITS)
def test_every_edit_is_named(edit, named, tmp_path):
    with h5py.File(write(path := tmp_path / "a.h5", made_from={"basis": "b"}), "r+") as file:
        edit(file)
    with pytest.raises(InputError, match=f"edited or damaged.*in: {named}\\."):
        read(path)
    with h5py.File(path, "r+") as file:
        del file.attrs["digests"]
    assert len(read(path)[1]) == 50


def test_a_file_opens_with_additions_and_after_repacking(tmp_path):
    with h5py.File(write(path := tmp_path / "a.h5"), "r+") as file:
        before = seals.identity(file)
        file.update(mine=[1, 2], link=h5py.ExternalLink("absent.h5", "/"))
        values = file.pop("table")[()]
        file.create_dataset("table", data=values.astype(">f8"), compression="gzip")
        file["table"].attrs["note"] = h5py.Empty("f")
        assert seals.identity(file) == before
    assert files.changes_in(path) == ([], ["link", "mine", "table@note"])
    assert (read(path)[0] == 1).all()


@pytest.mark.parametrize("size", [8, 40, 200, 500])
def test_a_digest_does_not_depend_on_the_size_of_its_blocks(size, tmp_path, monkeypatch):
    path = write(tmp_path / "a.h5", np.arange(120.0).reshape(6, 5, 4))
    monkeypatch.setattr(seals, "_BLOCK_BYTES", size)
    assert files.changes_in(path) == ([], [])


def test_a_flipped_bit_in_the_data_is_refused(tmp_path):
    with h5py.File(path := write(tmp_path / "a.h5")) as file:
        first, size = file["table"].id.get_offset(), file["table"].nbytes
    whole = path.read_bytes()
    for place in np.random.default_rng(0).integers(first, first + size, 10):
        damaged = bytearray(whole)
        damaged[place] ^= 1
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="in: table"):
            read(path)


def test_a_file_is_verified_once_until_it_is_modified(tmp_path, monkeypatch):
    path, calls, changes = write(tmp_path / "a.h5"), [], seals.changes
    monkeypatch.setattr(seals, "changes", lambda file: calls.append(1) or changes(file))
    monkeypatch.setattr(seals, "_CLOCK_TICK", 0.02)
    time.sleep(0.05)
    read(path), read(path)
    assert len(calls) == 1
    stamps = path.stat()
    with h5py.File(path, "r+") as file:
        file["table"][0] = 2
    os.utime(path, ns=(stamps.st_atime_ns, stamps.st_mtime_ns))  # As `rsync --times` would.
    with pytest.raises(InputError, match="edited"):
        read(path)


@pytest.mark.parametrize("is_sealed", [True, False])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("format_version", v) for v in ("1", 0, -1, 1.5, np.nan, [1, 1], True, None)),
        *(("format", v) for v in (3, [1, 2], None)),
        ("case", 7),
        *(("digests", v) for v in ("{", "[1]", 5, json.dumps({"table": 1}))),
    ],
)
def test_a_damaged_header_is_refused(name, value, is_sealed, tmp_path):
    with h5py.File(path := write(tmp_path / "a.h5"), "r+") as file:
        if not is_sealed:
            del file.attrs["digests"]
        file.attrs.pop(name) if value is None else file.attrs.update({name: value})
    with pytest.raises(InputError, match=r"a\.h5"):
        read(path)


def test_many_threads_write_one_file(tmp_path):
    def write_and_read(value):
        return np.ptp(read(write(tmp_path / "a.h5", value))[0])

    with ThreadPoolExecutor(4) as pool:
        assert not any(pool.map(write_and_read, range(24)))
    assert os.listdir(tmp_path) == ["a.h5"]


def test_a_failed_write_keeps_the_old_file(tmp_path):
    files.write_text(path := tmp_path / ("n" * 255), "old")
    with pytest.raises(ZeroDivisionError), files.replacing(path) as partial:
        partial.write_text("half" + str(1 / 0))
    assert path.read_text() == "old"
    assert os.listdir(tmp_path) == [path.name]


WRITER = """
import sys
from fem_lagrom.core.storage.files import replacing
with replacing(sys.argv[1]) as partial:
    partial.write_text("theirs")
    print(flush=True)
    input()
"""


def test_a_killed_writer_is_tidied_and_a_live_one_is_left_alone(tmp_path, environment):
    line = [sys.executable, "-c", WRITER, path := tmp_path / "a.txt"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": environment}
    with subprocess.Popen(line, **pipes) as live, subprocess.Popen(line, **pipes) as killed:
        live.stdout.readline(), killed.stdout.readline()
        killed.kill(), killed.wait()
        assert len(os.listdir(tmp_path)) == 2
        files.write_text(path, "ours")
        assert len(os.listdir(tmp_path)) == 2
        live.communicate(b"\n")
    assert live.returncode == 0
    assert path.read_text() == "theirs"
    assert os.listdir(tmp_path) == ["a.txt"]


def test_a_writer_on_another_machine_is_tidied_only_when_it_is_old(tmp_path):
    (folder := tmp_path / ".partial-fem-lagrom-x").mkdir()
    (folder / ".writer").write_text("Written on another node\n")
    partials.remove_abandoned(tmp_path)
    assert folder.exists()
    for path in (folder, folder / ".writer"):
        os.utime(path, (0, 0))
    partials.remove_abandoned(tmp_path)
    assert not folder.exists()
