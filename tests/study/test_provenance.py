"""Every result of a study proves that it is unchanged, and what it was made from."""

import json
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import SAMPLES, rows, without_timings

import fem_lagrom as fl
from fem_lagrom.reduction.bases.pairing import mismatch
from fem_lagrom.simulation import restart
from fem_lagrom.study.report import page
from fem_lagrom.study.scoring import reductions

pytestmark = pytest.mark.numbers_only

CASE = SAMPLES / "v1/case.toml"
BASIS = "bases/predictive-alpha-0.1.h5"
MODEL = "models/predictive-alpha-0.1-none-r3.h5"
SCORE = "scores/predictive-alpha-0.1-none-r3.h5"
CHAIN = ["snapshots.h5", BASIS, MODEL, SCORE, "scores/forecasts.h5"]
RELEASED = pytest.mark.parametrize("version", ["v1", "v2"])


def run(out, **settings):
    return fl.run_study(CASE, out, **settings)


def contents(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def written_by(action, folder):
    """The HDF5 files of the chain that `action` writes anew."""
    for path in folder.rglob("*.h5"):
        os.utime(path, (0, 0))
    action()
    return [name for name in CHAIN if (folder / name).stat().st_mtime]


def add_note(path):
    with h5py.File(path, "r+") as file:
        file["note"] = [1.0]


def change_value(path):
    with h5py.File(path, "r+") as file:
        name = next(n for n in ("t", "initial", "energy", "truth") if n in file)
        file[name][-1] = file[name][-1] + 1e-3


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(page, "write_report", lambda r, out, _: page.write_csv_files(r, out))
        run(folder := tmp_path_factory.mktemp("finished"))
    return folder


@pytest.fixture
def out(finished, tmp_path):
    """A finished study that has been copied to another place."""
    return shutil.copytree(finished, tmp_path / "copy", copy_function=shutil.copyfile)


def released(version, tmp_path):
    return shutil.copytree(SAMPLES / version / "study", tmp_path / "released")


def test_a_copied_study_is_reused_whole(out):
    assert written_by(lambda: run(out, title="Another title"), out) == []
    origin = json.loads((out / "study.json").read_text())["made_from"]["errors.csv"]
    assert set(origin["inputs"]) == set(CHAIN)


@pytest.mark.parametrize("name", CHAIN)
def test_an_edited_store_stops_the_study_before_it_touches_anything(name, out):
    change_value(out / name)
    before = contents(out)
    for overwrite in (False, True):
        with pytest.raises(fl.InputError, match=f"{name}.*never replace"):
            run(out, overwrite=overwrite)
    assert contents(out) == before


def test_stores_with_additions_are_reused_but_never_replaced(out):
    for name in CHAIN:
        add_note(out / name)
    assert written_by(lambda: run(out), out) == []
    before = contents(out)
    for settings in ({"train_until": 0.3}, {"ensemble": 2}, {"overwrite": True}):
        with pytest.raises(fl.InputError, match="never replace"):
            run(out, **settings)
    assert all(contents(out)[name] == before[name] for name in CHAIN)


def test_a_store_that_is_edited_while_the_study_runs_is_kept(out, monkeypatch):
    fit = reductions.fit_basis
    monkeypatch.setattr(reductions, "fit_basis", lambda *a: add_note(out / BASIS) or fit(*a))
    with pytest.raises(fl.InputError, match="never replace"):
        run(out, train_until=0.3)
    with h5py.File(out / BASIS) as file:
        assert "note" in file


def test_an_edited_manifest_and_a_renamed_store_are_kept(out):
    shutil.copy(out / MODEL, backup := out / MODEL.replace("r3", "r2"))
    with pytest.raises(fl.InputError, match=r"none-r2\.h5.*never replace"):
        run(out, r=2)
    backup.unlink()
    manifest = json.loads((out / "study.json").read_text())
    (out / "study.json").write_text(json.dumps(manifest | {"notes": ["Mine"]}))
    with pytest.raises(fl.InputError, match=r"study\.json.*never replace"):
        run(out)


def test_a_store_from_another_study_is_refused(out, tmp_path):
    run(tmp_path / "other", mesh={"arguments": {"cells": 9}})
    for name in CHAIN:
        own = (out / name).read_bytes()
        shutil.copy(tmp_path / "other" / name, out / name)
        with pytest.raises(fl.InputError, match=f"{name} belongs to another case"):
            run(out)
        (out / name).write_bytes(own)


def test_what_was_made_from_a_replaced_file_is_made_again(out, tmp_path):
    expected = without_timings(rows(out))
    run(other := shutil.copytree(out, tmp_path / "other"), train_until=0.3)
    for name in (BASIS, MODEL, SCORE):
        shutil.copy(other / name, out / name)
        assert name in written_by(lambda: run(out), out)
        assert without_timings(rows(out)) == expected
    (out / "snapshots.h5").unlink()
    assert written_by(lambda: run(out), out) == CHAIN


def test_every_model_in_the_folder_matches_its_basis_after_any_changes(out):
    def refined(until, r):
        extra = [{"basis": "l2", "r": r, "refine": 2}]
        study = run(out, train_until=until, extra=extra, starts=0)
        for path in (out / "models").iterdir():
            name = out / "bases" / f"{path.stem.rpartition('-none')[0]}.h5"
            basis = fl.Basis.load(name, study.snapshots.equation)
            assert mismatch(fl.ReducedModel.load(path), basis) is None
        return study.bases["predictive-l2-x2"].span.modes

    first = refined(0.15, 2)
    assert np.abs(refined(0.3, 3)[:2]) != pytest.approx(np.abs(first), abs=1e-3)
    assert (out / "superseded/models/predictive-l2-x2-none-r2.h5").exists()
    assert refined(0.15, 2) == pytest.approx(first)


class Killed(BaseException):
    pass


def test_a_study_that_stops_at_any_rename_ends_as_if_it_had_not(out, tmp_path, monkeypatch):
    """Each attempt lets one more file appear, so it stops once between each pair of files."""
    run(whole := shutil.copytree(out, tmp_path / "whole"), train_until=0.3)
    rename, stops = Path.replace, 0

    def rename_until_a_new_file(partial, target):
        is_new = not target.exists() or partial.read_bytes() != target.read_bytes()
        rename(partial, target)
        is_result = target.name != "study.json" and ".partial" not in str(target)
        if is_new and is_result and target not in seen:
            seen.add(target)
            raise Killed

    seen = set()
    monkeypatch.setattr(Path, "replace", rename_until_a_new_file)
    while True:
        try:
            run(out, train_until=0.3)
            break
        except Killed:
            stops += 1
    assert stops >= 6
    assert without_timings(rows(out)) == without_timings(rows(whole))
    assert rows(out, "forecasts.csv") == rows(whole, "forecasts.csv")
    assert contents(out).keys() == contents(whole).keys()


def test_restart_files_of_different_runs_are_never_joined(tmp_path, monkeypatch):
    def interrupted(folder, **settings):
        with monkeypatch.context() as patch, pytest.raises(Killed):
            patch.setattr(restart, "_INTERVAL", 0.0)
            patch.setattr(fl.Snapshots, "save", lambda *_, **__: (_ for _ in ()).throw(Killed))
            run(folder, **settings)
        return sorted((folder / "restart").iterdir())

    files = interrupted(tmp_path / "a")
    shutil.copy(interrupted(tmp_path / "b", seed=1)[1], tmp_path / "foreign.h5")
    files[1].unlink()
    shutil.copy(tmp_path / "foreign.h5", files[1])
    with pytest.raises(fl.InputError, match="another case"):
        run(tmp_path / "a")

    # A second file that covers another span takes the place of the first, before the old third.
    files[1].unlink()
    third = files[2].read_bytes()
    note = restart.Journal.note
    with monkeypatch.context() as patch:
        patch.setattr(restart.Journal, "note", lambda j, p, *a: p.time > 0.2 and note(j, p, *a))
        interrupted(tmp_path / "a")
    files[2].write_bytes(third)
    resumed, whole = (run(tmp_path / name, starts=0).snapshots for name in "ac")
    assert np.array_equal(resumed.states.values, whole.states.values)
    assert not (tmp_path / "a/restart").exists()


def test_partial_files_of_a_killed_study_are_removed(out):
    (left := out / "models/.partial-fem-lagrom-abc").mkdir()
    (left / ".writer").write_text("Written on the node of the last job\n")
    (out / ".partial-thesis.tex").write_text("half")
    run(out)
    assert [path.name for path in out.rglob(".partial-*")] == [".partial-thesis.tex"]


def test_the_sample_of_format_3_is_reused_except_for_its_scores(tmp_path):
    out = released("v3", tmp_path)
    assert written_by(lambda: run(out), out) == CHAIN[3:]
    assert written_by(lambda: run(out), out) == []
    model = fl.ReducedModel.load(out / MODEL)  # The fingerprint's three fields must never change.
    assert mismatch(model, run(out).bases["predictive-alpha-0.1"]) is None


@RELEASED
def test_a_released_study_is_reused_and_none_of_its_stores_is_ever_deleted(version, tmp_path):
    before = contents(out := released(version, tmp_path))
    assert written_by(lambda: run(out), out) == CHAIN[3:]
    assert written_by(lambda: run(out), out) == []
    assert written_by(lambda: run(out, train_until=0.3), out) == CHAIN[1:]
    run(out, seed=1, overwrite=True)
    after = contents(out)
    for name in before:
        if name.endswith(".h5") or (version == "v1" and name != "study.json"):
            assert after[f"superseded/{name}"] == before[name]


@RELEASED
def test_a_released_store_with_additions_is_kept_in_place(version, tmp_path):
    add_note((out := released(version, tmp_path)) / BASIS)
    before = (out / BASIS).read_bytes()
    run(out)
    for settings in ({"train_until": 0.3}, {"overwrite": True}):
        with pytest.raises(fl.InputError, match="never replace"):
            run(out, **settings)
    assert (out / BASIS).read_bytes() == before


@RELEASED
def test_a_released_model_is_not_paired_with_a_basis_of_other_signs(version, tmp_path):
    """Those releases fitted the basis again on each run, and kept the models."""
    with h5py.File((out := released(version, tmp_path)) / BASIS, "r+") as file:
        file["modes/0/values"][1] = -file["modes/0/values"][1]
        file["coefficients"][:, 1] = -file["coefficients"][:, 1]
    assert written_by(lambda: run(out), out) == CHAIN[2:]


def test_a_released_basis_of_other_snapshots_is_fitted_again(tmp_path):
    with h5py.File((out := released("v2", tmp_path)) / BASIS, "r+") as file:
        file["coefficients"][2] = 1.01 * file["coefficients"][2]
    assert written_by(lambda: run(out), out) == CHAIN[1:]


def test_a_released_store_is_watched_once_the_folder_has_been_opened(tmp_path):
    run(out := released("v2", tmp_path))
    change_value(out / MODEL)
    with pytest.raises(fl.InputError, match="never replace"):
        run(out)
