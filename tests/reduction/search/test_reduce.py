"""`reduce` against analytic solutions: its choices, its stated error and its diagnoses."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, exp, pi, sin
from helpers import gentle_ocean

import fem_lagrom as fl
from fem_lagrom.meshes import basin

TIMES = np.linspace(0, 1, 11)
pytestmark = pytest.mark.filterwarnings("error::fem_lagrom.models.validity.LimitWarning")


class Line(fl.Equation):
    degree = 2

    def function_space(self):
        space = fd.FunctionSpace(self.mesh, "CG", self.degree)
        return space if len(self.state) == 1 else fd.MixedFunctionSpace([space] * len(self.state))

    @property
    def x(self):
        return fd.SpatialCoordinate(self.mesh)[0]


class Rod(Line):
    """Each sine wave decays at its own rate."""

    parameters, stiff = {"k": 0.1, "loss": 0.5}, True

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space, 0, "on_boundary")]

    def exact(self, time, k, loss=0.5):
        rates = {n: k * (n * pi) ** 2 + loss for n in range(1, 7)}
        return sum(
            fd.Constant(np.exp(-r * time) / n) * sin(n * pi * self.x) for n, r in rates.items()
        )

    def initial_state(self):
        return {"u": self.exact(0.0, 0.0)}

    def rhs(self, fields, tests):
        return -(self.k * fields.u.dx(0) * tests.u.dx(0) + self.loss * fields.u * tests.u) * dx


class Counted(fl.FullOrderModel):
    """It notes the parameter values of its runs."""

    def __init__(self, equation, **options):
        super().__init__(equation, **options)
        self.seen = []

    def run(self, times, **options):
        self.seen.append(dict(self.equation.parameters))
        return super().run(times, **options)


def reduce(*arguments, **options):
    return fl.reduce(*arguments, progress=False, **options)


def error_against(exact, result, times=TIMES, part=0, **values):
    """The relative L2 error of one field, where `exact` maps a time to an expression."""
    model = result.model.with_parameters(**values)
    rows = model.solve(model.initial, times).coefficients
    ours = [result.basis.reconstruct(a).subfunctions[part] for a in rows]
    truth = [fd.Function(ours[0].function_space().collapse()).interpolate(exact(t)) for t in times]
    gaps = [fd.norm(a - b) for a, b in zip(ours, truth, strict=True)]
    return np.linalg.norm(gaps) / np.linalg.norm([fd.norm(b) for b in truth])


@pytest.fixture(scope="module")
def rod():
    equation = Rod(fd.UnitIntervalMesh(40))
    full = Counted(equation)
    return full, reduce(full, TIMES, parameters={"k": (0.02, 0.4)})


def test_the_stated_error_bounds_the_true_one_and_is_not_far_above_it(rod):
    full, result = rod
    errors = [
        error_against(lambda t, k=k: full.equation.exact(t, k), result, k=k)
        for k in np.random.default_rng(1).uniform(0.02, 0.4, 5)
    ]
    assert result.cause is None and result.error <= 0.01
    assert result.error / 10 < max(errors) <= 2 * result.error
    assert len(result.basis) == result.model.rank < 6


def test_runs_are_counted_and_the_checks_are_new_values(rod):
    full, result = rod
    values = [each["k"] for each in full.seen]
    assert result.full_runs == len(values) == len(set(values)) <= 10
    assert len(set(values) - set(result.basis.parameters["k"])) == 3
    assert dict(full.equation.parameters) == result.model.parameters == {"k": 0.1, "loss": 0.5}


def test_the_saved_model_keeps_its_limits(rod, tmp_path):
    rod[1].model.save(tmp_path / "model.h5")
    model = fl.ReducedModel.load(tmp_path / "model.h5")
    assert model.limits.error == rod[1].error
    for values in ({"k": 0.5}, {"loss": 0.6}):
        with pytest.warns(UserWarning, match="outside the range"):
            model.with_parameters(**values)
    with pytest.warns(UserWarning, match="outside the span"):
        model.solve(model.initial, [0, 2])


def test_the_evidence_is_printed_and_drawn(rod):
    text, figure = str(rod[1]), rod[1].plot()
    assert "within the tolerance of 1%" in text and "k in [0.02, 0.4]" in text
    assert text.count("\ncheck") == 3 and text.count("\ntraining") == rod[1].full_runs - 3
    checks = next(line for line in figure.axes[1].lines if line.get_label() == "checks")
    assert 0 < max(checks.get_ydata()) <= rod[1].error


def test_without_parameters_two_times_are_enough_and_progress_is_shown(capsys):
    equation = Rod(fd.UnitIntervalMesh(40), k=0.03)
    result = fl.reduce(equation, [0, 1], tolerance=1e-3)
    assert result.full_runs == 2 and "Full run 2 of at most 4" in capsys.readouterr().err
    assert error_against(lambda t: equation.exact(t, 0.03), result) <= 2 * result.error <= 2e-3


def test_two_parameters_and_a_start_after_zero():
    equation, times = Rod(fd.UnitIntervalMesh(20), k=1.0), np.linspace(0.2, 1, 9)
    result = reduce(equation, times, parameters={"k": (0.08, 0.1), "loss": (0.4, 0.6)})
    assert result.model.parameters["k"] == 0.1 and equation.parameters["k"] == 1.0
    values = {"k": 0.087, "loss": 0.56}
    assert error_against(lambda t: equation.exact(t, **values), result, times, **values) < 0.01


def test_a_small_field_beside_a_large_one_is_held_to_the_tolerance():
    class Tracer(Line):
        state, stiff = ("temperature", "tracer"), True

        def exact(self, time):
            waves = (
                fd.Constant(np.exp(-0.05 * (n * pi) ** 2 * time)) * fd.cos(n * pi * self.x)
                for n in (1, 2, 4)
            )
            return 1e-7 * sum(waves)

        def initial_state(self):
            return {"temperature": 300 + self.x, "tracer": self.exact(0.0)}

        def rhs(self, fields, tests):
            heat = fields.temperature.dx(0) * tests.temperature.dx(0)
            return -(heat + 0.05 * fields.tracer.dx(0) * tests.tracer.dx(0)) * dx

    equation = Tracer(fd.UnitIntervalMesh(30))
    assert error_against(equation.exact, reduce(equation, TIMES), part=1) < 0.01


def test_the_tolerance_holds_for_unknowns_that_are_derivatives():
    """A small ripple is nothing in L2, but it rules the slopes among Hermite's unknowns."""

    class Ripple(Line):
        stiff = True

        def function_space(self):
            return fd.FunctionSpace(self.mesh, "Hermite", 3)

        def initial_state(self):
            return {"u": 1 + 0.004 * fd.cos(80 * pi * self.x)}

        def rhs(self, fields, tests):
            return -4e-5 * fields.u.dx(0) * tests.u.dx(0) * dx

    equation = Ripple(fd.IntervalMesh(8, 0.025))
    result = reduce(equation, TIMES)
    rows = result.model.solve(result.model.initial, TIMES).coefficients
    ours = np.array([result.basis.reconstruct(a).dat.data_ro for a in rows])
    truth = fl.FullOrderModel(equation).run(TIMES).states.values
    assert np.linalg.norm(ours - truth) <= 0.01 * np.linalg.norm(truth)


def test_a_string_that_states_no_energy_follows_its_standing_waves():
    class String(Line):
        state, parameters = ("d", "v"), {"c": 5.0}

        def boundary_conditions(self):
            return [fd.DirichletBC(part, 0, "on_boundary") for part in self.space]

        def exact(self, time, c):
            return sum(
                fd.Constant(np.cos(n * pi * c * time) / n**2) * sin(n * pi * self.x)
                for n in (1, 2, 3)
            )

        def initial_state(self):
            return {"d": self.exact(0.0, 0.0)}

        def rhs(self, fields, tests):
            return (fields.v * tests.d - self.c**2 * fields.d.dx(0) * tests.v.dx(0)) * dx

    equation, times = String(fd.UnitIntervalMesh(24)), 0.4 * TIMES
    result = reduce(equation, times, parameters={"c": (4, 6)})
    assert result.model.rank <= 8
    assert error_against(lambda t: equation.exact(t, 4.7), result, times, c=4.7) < 0.01


class Soil(Line):
    """Biot's consolidation under the load t. The displacement w is in equilibrium at all times."""

    state, multipliers, stiff = ("p", "w"), ("w",), True

    def boundary_conditions(self):
        parts = dict(zip(self.state, self.space, strict=True))
        return [fd.DirichletBC(parts[name], 0, 1 if name == "w" else 2) for name in parts]

    def content(self, fields):
        return fields.p + fields.w.dx(0)

    def equilibrium(self, fields, tests):
        return (fields.p - fields.w.dx(0)) * tests.w.dx(0) * dx - self.t * tests.w * fd.ds(2)

    def mass(self, fields, tests):
        return self.content(fields) * tests.p * dx

    def rhs(self, fields, tests):
        return self.equilibrium(fields, tests) - 2 * fields.p.dx(0) * tests.p.dx(0) * dx


def test_a_multiplier_in_the_mass_is_refused_and_the_advice_works():
    class SoilWithContent(Soil):
        state, multipliers, mass = ("m", "p", "w"), ("p", "w"), fl.Equation.mass

        def rhs(self, fields, tests):
            flow = (self.content(fields) - fields.m) * tests.p - 2 * fields.p.dx(0) * tests.m.dx(0)
            return self.equilibrium(fields, tests) + flow * dx

    mesh = fd.UnitIntervalMesh(8)
    with pytest.raises(fl.InputError, match="mass cannot hold multipliers"):
        reduce(Soil(mesh), TIMES)
    equation = SoilWithContent(mesh)
    result = reduce(equation, TIMES)
    assert "error in p" in str(result) and "error in w" in str(result)
    last = result.model.solve(result.model.initial, TIMES).coefficients[-1]
    state = result.basis.reconstruct(last)
    # The pressure obeys p_t = p_xx + 1/2. At t = 1 only its slowest wave has not yet decayed.
    wave = 8 / pi**3 * np.exp(-(pi**2) / 4) * fd.cos(pi * equation.x / 2)
    exact = (1 - equation.x**2) / 4 - wave
    assert fd.errornorm(exact, state.subfunctions[1]) < 0.01 * fd.norm(exact)


@pytest.mark.parametrize("horizon", [0.1, -0.1])
def test_the_tolerance_holds_for_the_ftle_too(horizon):
    equation, ftle = gentle_ocean(basin(2, 4)), fl.FTLE(horizon, steps=4)
    times = np.linspace(0, 0.4, 5)
    result = reduce(equation, times, ftle=ftle, tolerance=0.02)
    assert "error in FTLE" in str(result)
    truth = fl.FullOrderModel(equation).run(times[1:], ftle=ftle)
    run = result.model.solve(result.model.initial, times)
    flow = fl.ReducedFlow(equation, result.basis, run)
    pairs = zip(times[1:], truth.ftle, strict=True)
    gaps = [fd.norm(ftle.compute(flow, time) - field) for time, field in pairs]
    error = np.linalg.norm(gaps) / np.linalg.norm([fd.norm(field) for field in truth.ftle])
    assert error <= 2 * result.error <= 0.04


def failure(*arguments, **options):
    """The result, whose one warning must give its error and its cause."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = reduce(*arguments, **options)
    assert [str(each.message) for each in caught if "tolerance" in str(each.message)] == [
        result.verdict
    ]
    assert result.error > result.tolerance and result.model.limits.error == result.error
    result.plot()
    return result


def test_chaos_is_named_and_studies_are_suggested():
    class Lorenz(fl.Equation):
        """Each of many cells has a Lorenz system with its own start."""

        def function_space(self):
            return fd.VectorFunctionSpace(self.mesh, "DG", 0, dim=3)

        def initial_state(self):
            return {"u": [10 * fd.SpatialCoordinate(self.mesh)[0], 1, 20]}

        def rhs(self, fields, tests):
            x, y, z = fields.u
            rates = fd.as_vector([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])
            return fd.inner(rates, tests.u) * dx

    result = failure(Lorenz(fd.UnitIntervalMesh(6)), np.linspace(0, 14, 29), max_rank=10)
    assert result.cause == "chaos" and "closure" in result.verdict and result.full_runs <= 4


def test_a_moving_front_is_named():
    class Front(fl.Equation):
        def function_space(self):
            return fd.FunctionSpace(self.mesh, "DG", 0)

        def rhs(self, fields, tests):
            u, v, n = fields.u, tests.u, fd.FacetNormal(self.mesh)[0]
            upwind = fd.conditional(n("+") > 0, u("+"), u("-"))
            return -upwind * n("+") * fd.jump(v) * fd.dS + v * fd.ds(1) - u * v * fd.ds(2)

    result = failure(Front(fd.UnitIntervalMesh(300)), 0.9 * TIMES, max_rank=8)
    assert result.cause == "moving front"


class Spot(Rod):
    """A source whose place is the parameter. Each run knows only its own neighbourhood."""

    parameters = {"k": 0.002, "loss": 0.5, "place": 0.5}

    def initial_state(self):
        return {}

    def rhs(self, fields, tests):
        source = exp(-60 * (self.x - self.place) ** 2)
        return super().rhs(fields, tests) + source * tests.u * dx(degree=4)


def test_the_budget_is_kept_and_named_and_more_runs_mend_it():
    full, ranges = Counted(Spot(fd.UnitIntervalMesh(20))), {"place": (0.35, 0.65)}
    short = failure(full, TIMES, parameters=ranges, budget=3)
    assert short.cause == "budget" and len(full.seen) == short.full_runs == 3
    result = reduce(full, TIMES, parameters=ranges)
    assert result.cause is None and len(result.basis.runs) > 2 and result.full_runs <= 10


def test_too_low_a_rank_and_too_long_a_step_are_named():
    equation = Rod(fd.UnitIntervalMesh(40))
    assert failure(equation, TIMES, max_rank=2).cause == "rank"
    equation.k = 2.0  # The shortest wave then decays within one step.
    rough = fl.FullOrderModel(equation, step=0.5)
    assert failure(rough, [0, 1], tolerance=1e-4, budget=3).cause == "time stepping"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": {"kk": (1, 2)}}, "Did you mean 'k'"),
        ({"parameters": {"k": 0.1}}, "must be a pair"),
        ({"parameters": {"k": [0.1, 0.2, 0.3]}}, "must be a pair"),
        ({"parameters": {"k": (0.4, 0.1)}}, "runs backward"),
        ({"parameters": {"k": (-1, 1)}}, "must be positive"),
        ({"parameters": {"k": (0.1, np.inf)}}, "finite"),
        ({"parameters": ["k"]}, "map names to ranges"),
        ({"tolerance": 5}, "write 0.01"),
        ({"tolerance": 1e-12}, "from 1e-06"),
        ({"budget": 1}, "at least 2"),
        ({"budget": 10**9}, "more than the limit"),
        ({"times": np.arange(500_000)}, "more than the limit"),
        ({"max_rank": 0}, "max_rank"),
        ({"max_rank": 10**6}, "Lower r"),
        ({"ftle": 0.1}, "must be a diagnostic"),
        ({"ftle": fl.FTLE(0.1)}, "no velocity"),
        ({"times": [1.0]}, "at least two times"),
        ({"times": [-1, 1]}, "from 0 on"),
        ({"times": [0, 2, 1]}, "must increase"),
    ],
)
def test_bad_input_is_refused_before_any_run(rod, options, message):
    full = rod[0]
    before = len(full.seen), dict(full.equation.parameters)
    with pytest.raises(fl.InputError, match=message):
        reduce(full, **{"times": TIMES} | options)
    assert (len(full.seen), dict(full.equation.parameters)) == before


def test_a_run_that_diverges_names_its_values_and_leaves_the_equation_as_it_was():
    class Runaway(Line):
        parameters = {"rate": 0.1}

        def initial_state(self):
            return {"u": 1.0}

        def rhs(self, fields, tests):
            return self.rate * fields.u**2 * tests.u * dx

    equation = Runaway(fd.UnitIntervalMesh(2))
    with pytest.raises(fl.DivergenceError, match="At rate = 3"):
        reduce(equation, TIMES, parameters={"rate": (0.2, 3)})
    assert equation.parameters["rate"] == 0.1
