"""A heated rod with sensors. Its exact Kalman filter is written here from the matrices of P1."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from scipy.linalg import expm

import fem_lagrom as fl
from fem_lagrom.meshes import interval

CELLS = 10
NODES = np.linspace(0, 1, CELLS + 1)
PROBES = {"near": 0.2, "far": 0.7}
DIFFUSIVITY = 0.05
NOISE = 0.05
TIMES = np.linspace(0, 2, 21)
SOURCE = 1.3


class Rod(fl.Equation):
    """The left end is held at 1, and the right one is insulated."""

    parameters = {"source": 1.0, "unused": 1.0}

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "Lagrange", 1)

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space, 1.0, 1)]

    def rhs(self, fields, tests):
        return (self.source * tests.u - DIFFUSIVITY * inner(grad(fields.u), grad(tests.u))) * dx

    def outputs(self, fields):
        probes = {name: fl.probe(fields.u, [x]) for name, x in PROBES.items()}
        return probes | {"heat": fields.u * dx}


def profiles(count, seed):
    """Return temperatures (count, nodes) that are 1 at the left end."""
    waves = np.arange(CELLS) + 0.5
    amplitudes = np.random.default_rng(seed).normal(size=(count, CELLS)) * 0.3 / waves
    return 1 + amplitudes @ np.sin(np.pi * np.outer(waves, NODES))


PRIOR = profiles(200, 0)


@pytest.fixture(scope="module")
def model():
    return fl.coarsen(Rod(interval(4 * CELLS)), interval(CELLS), tolerance=1e-8).model


def at_nodes(model, coefficients):
    return model.fields.sample("u", NODES, coefficients, model.parameters)


@pytest.fixture(scope="module")
def prior(model):
    return PRIOR @ np.linalg.inv(at_nodes(model, np.eye(model.rank)))


def measured(source):
    """Return noisy readings of a run on the fine mesh, and its last temperatures at the nodes."""
    equation = Rod(interval(4 * CELLS), source=source)
    start = fd.Function(equation.space)
    x = equation.mesh.coordinates.dat.data_ro
    start.dat.data[:] = np.interp(x, NODES, profiles(1, 1)[0])
    run = fl.FullOrderModel(equation).run(TIMES, initial=start)
    generator = np.random.default_rng(2)
    table = {name: generator.normal(values, NOISE) for name, values in run.outputs.items()}
    order = np.argsort(x)
    return table, np.interp(NODES, x[order], run[-1].dat.data_ro[order])


@pytest.fixture(scope="module")
def readings():
    table, _ = measured(1.0)
    return {"time": TIMES, **{name: table[name] for name in PROBES}}


def kalman_filter(readings, source_variance=0.0, model_noise=0.0):
    """Return the last mean and covariance of the temperatures at the nodes, and of the source."""
    h = 1 / CELLS
    neighbours = np.eye(CELLS + 1, k=1) + np.eye(CELLS + 1, k=-1)
    cells = np.diag(neighbours.sum(axis=1))
    mass = h / 6 * (2 * cells + neighbours)
    loads = np.column_stack([DIFFUSIVITY / h * (neighbours - cells), mass.sum(axis=1)])
    rates = np.zeros((CELLS + 2, CELLS + 2))
    rates[1:-1] = np.linalg.solve(mass[1:, 1:], loads[1:])
    step = expm(rates * TIMES[1])
    climate = np.pad(np.cov(PRIOR.T), (0, 1))
    mean = np.append(PRIOR.mean(axis=0), 1.0)
    covariance = climate.copy()
    covariance[-1, -1] = source_variance
    observed = np.eye(CELLS + 2)[[round(x * CELLS) for x in PROBES.values()]]
    for k, values in enumerate(np.transpose([readings[name] for name in PROBES])):
        if k:
            mean = step @ mean
            covariance = step @ covariance @ step.T + model_noise**2 * climate
        total = observed @ covariance @ observed.T + NOISE**2 * np.eye(len(PROBES))
        gain = covariance @ observed.T @ np.linalg.inv(total)
        mean = mean + gain @ (values - observed @ mean)
        covariance = covariance - gain @ total @ gain.T
    return mean, covariance


PLAIN = {"noise": NOISE, "inflation": 1, "localisation": np.inf}


def gaps_from(exact, analysis):
    """Return the errors of the mean and of the covariance, relative to the exact spread."""
    mean, covariance = exact[0][:-1], exact[1][:-1, :-1]
    members = at_nodes(analysis.model, analysis.members[-1])
    return (
        np.linalg.norm(members.mean(axis=0) - mean) / np.sqrt(np.trace(covariance)),
        np.linalg.norm(np.cov(members.T) - covariance) / np.linalg.norm(covariance),
    )


@pytest.mark.quick
def test_more_members_than_unknowns_give_the_exact_kalman_filter(model, prior, readings):
    analysis = fl.assimilate(model, sensors=readings, prior=prior, model_noise=0, **PLAIN)
    assert analysis.times.tolist() == TIMES.tolist()
    assert max(gaps_from(kalman_filter(readings), analysis)) < 1e-5
    assert at_nodes(model, np.concatenate(analysis.members))[:, 0] == pytest.approx(1, abs=1e-12)


def test_with_model_noise_it_converges_at_the_rate_of_monte_carlo(model, prior, readings):
    exact = kalman_filter(readings, model_noise=0.1)
    gaps = []
    for members in (16, 256):
        given = {"sensors": readings, "prior": prior, "model_noise": 0.1, "members": members}
        runs = [fl.assimilate(model, **given, **PLAIN, seed=seed) for seed in range(4)]
        gaps.append(np.mean([gaps_from(exact, each) for each in runs], axis=0))
    assert (gaps[1] < 0.15).all()
    assert (gaps[1] < gaps[0] / 2).all()  # The rate would give a quarter.


def test_a_parameter_is_estimated_as_the_exact_filter_does(model, prior):
    table, _ = measured(SOURCE)
    sensors = {name: (TIMES, table[name]) for name in PROBES}
    given = {"sensors": sensors, "prior": prior, "parameters": {"source": (0.2, 2.6)}}
    analysis = fl.assimilate(model, **given, model_noise=0, **PLAIN)
    mean, covariance = kalman_filter(table, source_variance=2.4**2 / 12)
    assert analysis.parameters["source"][-1] == pytest.approx(mean[-1], rel=1e-5)
    assert analysis.parameter_spreads["source"][-1] ** 2 == pytest.approx(covariance[-1, -1], 1e-4)
    assert gaps_from((mean, covariance), analysis)[0] < 1e-4
    best, *others = analysis.forecast(until=3)
    assert best.model.parameters["source"] == pytest.approx(SOURCE, rel=0.05)
    assert np.std([run.model.parameters["source"] for run in others], ddof=1) == pytest.approx(
        analysis.parameter_spreads["source"][-1]
    )
    narrow = fl.assimilate(model, **given | {"parameters": {"source": (0.9, 1.1)}}, noise=NOISE)
    assert any("end of its range" in doubt for doubt in narrow.doubts)


@pytest.mark.parametrize("names", [("near", "far"), ("far", "heat")])
def test_the_defaults_are_within_their_spread_of_the_truth(model, prior, names):
    table, truth = measured(1.0)
    sensors = {name: (TIMES, table[name]) for name in names}
    analysis = fl.assimilate(model, sensors=sensors, noise=NOISE, prior=prior)
    members = at_nodes(model, analysis.members[-1])
    error = np.linalg.norm(members.mean(axis=0) - truth)
    assert error < 2 * np.linalg.norm(members.std(axis=0)) < np.linalg.norm(PRIOR.std(axis=0))
    assert (analysis.settings["localisation"][-1] == np.inf) == ("heat" in names)
    assert not analysis.doubts


def test_a_file_with_a_spike_and_a_gap(model, prior, readings, tmp_path):
    rows = np.column_stack(list(readings.values())).astype(str)
    rows[8, 1] = "40"
    rows[12, 2] = ""
    (tmp_path / "rod.csv").write_text("\n".join(map(",".join, [list(readings), *rows])))
    analysis = fl.assimilate(model, sensors=tmp_path / "rod.csv", noise=NOISE, prior=prior)
    assert (analysis.rejected, analysis.checks.used.sum()) == (1, 2 * len(TIMES) - 2)
    assert analysis.reports.readings.values[analysis.reports.is_wild_reading].tolist() == [40]
    clean = fl.assimilate(model, sensors=readings, noise=NOISE, prior=prior)
    assert np.abs(analysis.mean - clean.mean).max() < 2 * NOISE


def test_without_a_prior_the_model_runs_its_own(model, readings):
    analysis = fl.assimilate(model, sensors=readings, noise=NOISE)
    assert model.outputs(analysis.mean[-1], 2)["far"] == pytest.approx(
        readings["far"][-1], abs=0.15
    )


def test_a_short_record_is_not_trusted(model, prior, readings):
    sensors = {name: values[:3] for name, values in readings.items()}
    analysis = fl.assimilate(model, sensors=sensors, noise=NOISE, prior=prior)
    assert "too few reports" in str(analysis)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sensors": None}, "nothing to assimilate"),
        ({"sensors": {"nearr": (TIMES, TIMES)}}, "Did you mean 'near'"),
        ({"sensors": {"near": (TIMES, TIMES[1:])}}, "of one length"),
        ({"sensors": {"near": ([0, 1, 1], [1, 2, 3])}}, "reports twice at t = 1"),
        ({"sensors": {"near": ([0, 1, 2, 3, 1e12], [1] * 5)}}, "whose time is wrong"),
        ({"sensors": {"heat": (TIMES, TIMES)}, "localisation": 0.1}, "cannot be localised"),
        ({"noise": 0}, "noise must be positive"),
        ({"noise": {"near": 1}}, "no error for far"),
        ({"prior": np.ones((5, 3))}, "rows of 11 finite"),
        ({"prior": np.ones((5, 11))}, "do not vary"),
        ({"parameters": {"source": (2, 1)}}, "lowest, highest"),
        ({"parameters": {"sauce": (1, 2)}}, "Unknown parameter"),
        ({"parameters": {"unused": (1, 2)}}, "cannot be estimated"),
        ({"members": 1}, "at least 4"),
    ],
)
def test_bad_requests_are_refused(model, prior, readings, changes, message):
    with pytest.raises(fl.InputError, match=message):
        fl.assimilate(model, **{"sensors": readings, "noise": NOISE, "prior": prior} | changes)
