from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import fem_lagrom as fl
from fem_lagrom.core.formulas import formula
from fem_lagrom.models.modal.system import ModalSystem
from fem_lagrom.models.modal.term import Term
from fem_lagrom.models.validity import Limits


def system_of(*terms):
    r = len(terms[0].constant)
    return ModalSystem(terms=terms, mass=np.eye(r), energy=np.eye(r + 1), scale=1.0)


def model_of(*terms, step=1e-3, **parameters):
    system = system_of(*terms)
    return fl.ReducedModel(system, parameters, step, np.ones(system.rank), 0.0)


def random_term(text, r, generator):
    return Term(text, *(generator.normal(size=(r,) * rank) / r for rank in (1, 2, 3)))


@given(r=st.integers(1, 13), seed=st.integers(0, 100), members=st.sampled_from([1, 3, 8]))
def test_rk4_matches_scipy(r, seed, members):
    generator, times = np.random.default_rng(seed), [0.0, 0.0137, 0.1]
    steady, unsteady = random_term("1 / k", r, generator), random_term("sin(k * t)", r, generator)

    def tendency(t, a):
        parts = [b + A @ a + B @ a @ a for b, A, B in (steady.tensors, unsteady.tensors)]
        return parts[0] / 9 + np.sin(9 * t) * parts[1]

    runs = model_of(steady, unsteady, k=9).ensemble(np.ones(r), times, members, spread=0.1)
    assert len({run.coefficients[0, 0] for run in runs}) == members
    for run in runs:
        exact = solve_ivp(
            tendency,
            (0, 0.1),
            run.coefficients[0],
            t_eval=[0, 0.0137, 0.05, 0.1],
            rtol=1e-12,
            atol=1e-13,
        ).y.T
        assert run.coefficients == pytest.approx(exact[[0, 1, 3]], abs=1e-9)
        assert run.at([0.1, 0.05]) == pytest.approx(exact[[3, 2]], abs=1e-9)


@pytest.mark.parametrize("r", [30, 33, 47])
@pytest.mark.parametrize("has_mass", [False, True])
@pytest.mark.parametrize("leak", [0.0, 1e-9])
def test_a_conserving_term_is_packed_smaller_and_acts_the_same(r, has_mass, leak):
    generator = np.random.default_rng(r)
    b, A, B = random_term("1", r, generator).tensors
    B = B - B.transpose(2, 1, 0) + leak * B
    root = np.eye(r) + has_mass * generator.normal(size=(r, r)) / r
    mass, wave = root @ root.T, Term("sin(t)", b, A.T, 0 * B)
    system = replace(system_of(Term("1", b, A, B), wave), mass=mass)
    model = fl.ReducedModel(system, {}, 1e-3, np.ones(r), 0.0)
    assert bool(len(model.runnable.dynamics.polynomial.conserved)) == (not leak)

    def tendency(t, a):
        return np.linalg.solve(mass, b + A @ a + B @ a @ a + np.sin(t) * (b + A.T @ a))

    a = generator.normal(size=r)
    assert model.tendency(a, 0.3) == pytest.approx(tendency(0.3, a), abs=1e-12)
    for run in [model.solve(a, [0, 0.1]), *model.ensemble(a, [0, 0.1], 3, spread=0.1)]:
        exact = solve_ivp(tendency, (0, 0.1), run.coefficients[0], rtol=1e-12, atol=1e-13).y[:, -1]
        assert run.coefficients[-1] == pytest.approx(exact, abs=1e-9)


def test_blow_up_is_reported_with_its_time():
    model = model_of(Term("1", np.zeros(1), np.zeros((1, 1)), np.ones((1, 1, 1))))  # a' = a^2.
    run = model.solve([2.0], np.linspace(0, 0.9, 4))
    assert run.blow_up_time == pytest.approx(0.5, abs=0.003)
    assert np.isnan(run.coefficients[:, 0]).tolist() == [False, False, True, True]
    assert "blew up at t=0.5" in repr(run)
    runs = model.ensemble([1.0], [0, 0.9], 8, spread=0.4)
    for member in runs:
        start = member.coefficients[0, 0]
        if start > 1 / 0.9:
            assert member.blow_up_time == pytest.approx(1 / start, abs=0.003)
        else:
            assert member.coefficients[1, 0] == pytest.approx(start / (1 - 0.9 * start), rel=1e-4)
    assert len({member.blow_up_time is None for member in runs}) == 2


def test_truncated_foreign_and_newer_files(tmp_path):
    path = tmp_path / "model.h5"
    model_of(random_term("1", 4, np.random.default_rng(0))).save(path)
    (tmp_path / "cut.h5").write_bytes(path.read_bytes()[:-600])
    (tmp_path / "text.h5").write_text("hello")
    h5py.File(tmp_path / "other.h5", "w").close()
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    expected = {
        "cut": "truncated",
        "text": "truncated",
        "other": "not a fem-lagrom model",
        "model": "Upgrade",
        "absent": "does not exist",
    }
    for name, message in expected.items():
        with pytest.raises(fl.InputError, match=message):
            fl.ReducedModel.load(tmp_path / f"{name}.h5")


@pytest.mark.parametrize("text", ["open('x')", "t.real", "[t]", "t if t else t", "1 +"])
def test_a_stored_formula_is_only_arithmetic(text):
    with pytest.raises(fl.InputError, match="formula"):
        formula.evaluate(text, {"t": 1.0})


@pytest.mark.parametrize("conserves", [False, True])
def test_large_tensors_are_single_only_where_that_adds_little_error(conserves):
    r, generator = 60, np.random.default_rng(0)
    b, A, B = random_term("1", r, generator).tensors
    B = (B - conserves * B.transpose(2, 1, 0)) / r
    system = system_of(Term("1", b, A / r, B))
    fine, times = fl.ReducedModel(system, {}, 1e-4, np.ones(r), 0.0), [0, 0.5]

    def gap(model):
        ours, exact = (
            each.solve(model.initial, times).coefficients[-1]
            for each in (model, model.with_precision("double"))
        )
        return np.linalg.norm(ours - exact) / np.linalg.norm(exact)

    assert gap(fine) == 0
    assert 0 < gap(replace(fine, limits=Limits(span=(0, 0.5), error=1e-3))) < 1e-4
    assert gap(replace(fine, limits=Limits(span=(0, 0.5), error=1e-9))) == 0
