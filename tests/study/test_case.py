import pytest
from helpers import SAMPLES

import fem_lagrom as fl
from fem_lagrom.study.case import built_in_cases, load_case
from fem_lagrom.study.problem import Problem

TINY = SAMPLES / "tiny.toml"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_as_windows_saves_it(encoding, tmp_path):
    path = tmp_path / "mon cas é.toml"
    path.write_text(TINY.read_text(), encoding=encoding, newline="\r\n")
    assert load_case(str(path)).model_dump() == load_case(str(TINY)).model_dump()


def test_settings():
    case = load_case(
        str(TINY), ["snapshots.count=1e2", "r=3,5", "reynolds=30", "alpha=auto", "title=1,2"]
    )
    assert (case.snapshots.count, case.models.r, case.models.alpha) == (100, [3, 5], ["auto"])
    assert (case.parameters["reynolds"], case.title) == (30, "1,2")


def test_the_closed_case_can_reuse_the_papers_snapshots():
    cases = {
        name: load_case(name).model_dump(exclude={"title", "models", "forecast", "report"})
        for name in built_in_cases()
    }
    assert cases["four-gyre"] == cases["four-gyre-closed"]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("ftle.horizn=1", "Did you mean 'ftle.horizon'"),
        ("sed=1", "Did you mean 'seed'"),
        ("parameters.renolds=1", "Did you mean 'reynolds'"),
        ("mesh.arguments.nxx=1", "Did you mean 'nx'"),
        ("equation.name=Burger", "Did you mean 'Burgers'"),
        ("equation.name=absent.py:Mine", "does not exist"),
        ("reynolds=-1", "reynolds must be positive"),
        ("rossby=nan", "finite"),
        ("r=10", "more than the 9 snapshots"),
        ("r=2.5", "models.r"),
        ("r=true", "models.r"),
        ("bases=pod", "'l2', 'lambda'"),
        ("horizon=0", "must not be zero"),
        ("horizon=-0.2", "past the data"),
        ("stop=0.05", "later than"),
        ("train_until=7", "must lie between"),
        ("step=1", "ambiguous"),
        ("format_version=2", "Upgrade"),
        ("mesh.arguments={nx=7000,ny=7000}", "GB of memory"),
        ("mesh={file='absent.msh'}", "samples/absent.msh' does not exist"),
        ("nonsense", "KEY=VALUE"),
    ],
)
def test_bad_input_is_named_before_any_work(setting, message):
    with pytest.raises(fl.InputError, match=message):
        Problem(load_case(str(TINY), [setting]))


def test_an_extra_models_projection_is_refused_before_the_run(tmp_path):
    extra = [{"basis": "l2", "r": 2, "projection": "energy"}]
    with pytest.raises(fl.InputError, match="energy that is positive"):
        fl.run_study("cavity", tmp_path / "out", extra=extra)
    assert not (tmp_path / "out").exists()


def test_a_built_in_case_runs_on_a_mesh_that_is_coarser_than_its_coarse_models(tmp_path):
    settings = ["mesh.arguments={nx=3,ny=6}", "degree=4"]
    problem = Problem(load_case("four-gyre-quick", settings))
    assert [section.arguments["nx"] for section, _, _ in problem.coarse] == [2]
    assert "Entry 1 of models.coarse is left out. The coarse space is finer" in problem.notes[0]
    (own := tmp_path / "own.toml").write_text(built_in_cases()["four-gyre-quick"].read_text())
    with pytest.raises(fl.InputError, match="finer"):
        Problem(load_case(str(own), settings))
