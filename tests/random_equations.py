"""Small equations drawn at random, and a check of each against a plain Firedrake solution.

As a script it checks a range of draws: random_equations.py FIRST LAST [N]. With N, only every
N-th draw goes on from the full model to saving, loading, reduction and coarsening.
"""

import math
import sys
import tempfile
import traceback
import warnings
from pathlib import Path
from types import SimpleNamespace

DRAWS, sys.argv[1:] = sys.argv[1:], []  # Firedrake would hand them to PETSc.

import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402
from firedrake import avg, cos, div, dot, dx, exp, grad, inner, jump, sin  # noqa: E402
from firedrake.assemble import get_assembler  # noqa: E402
from scipy.linalg import lu_factor, lu_solve, null_space  # noqa: E402

import fem_lagrom as fl  # noqa: E402

END = 0.02


def distorted(mesh):
    points = mesh.coordinates.dat.data
    points += 0.3 * np.prod(points * (1 - points), axis=-1, keepdims=points.ndim > 1) * 4
    return mesh


def with_coordinates(mesh, family, degree, mapping):
    """Firedrake's default DG1 has its nodes inside the cells."""
    coordinates = fd.Function(fd.VectorFunctionSpace(mesh, family, degree))
    return fd.Mesh(coordinates.interpolate(mapping(fd.SpatialCoordinate(mesh))))


MESHES = {
    "rescaled circle": lambda **how: with_coordinates(
        fd.PeriodicUnitIntervalMesh(5, **how), "DG", 1, lambda x: 2 * x
    ),
    "rescaled torus": lambda **how: with_coordinates(
        fd.PeriodicUnitSquareMesh(3, 3, **how), "DG", 1, lambda x: 2 * x
    ),
    "curved": lambda **how: with_coordinates(
        fd.UnitSquareMesh(2, 2, **how), "CG", 2, lambda x: x + 0.1 * x[0] * fd.perp(x)
    ),
    "hierarchy": lambda **how: fd.MeshHierarchy(fd.UnitSquareMesh(1, 2), 1, **how)[-1],
    "interval": lambda **how: fd.UnitIntervalMesh(4, **how),
    "circle": lambda **how: fd.PeriodicUnitIntervalMesh(4, **how),
    "triangles": lambda **how: distorted(fd.UnitSquareMesh(2, 2, **how)),
    "quadrilaterals": lambda **how: distorted(fd.UnitSquareMesh(2, 2, quadrilateral=True, **how)),
    "torus": lambda **how: fd.PeriodicUnitSquareMesh(3, 3, **how),
    "tetrahedra": lambda **how: fd.UnitCubeMesh(2, 1, 1, **how),
    "extruded": lambda **how: fd.ExtrudedMesh(fd.UnitIntervalMesh(2, **how), 2),
    "sphere": lambda **how: fd.UnitOctahedralSphereMesh(1, **how),
}
CLOSED = ("circle", "torus", "sphere", "rescaled circle", "rescaled torus")
SPACES = [
    ("interval", "CG", 1), ("interval", "CG", 3), ("interval", "DG", 1), ("interval", "Hermite", 3),
    ("interval", "pair", 2), ("interval", "mixed form", 2), ("circle", "CG", 2),
    ("circle", "mixed form", 1), ("triangles", "CG", 2), ("triangles", "DG", 1),
    ("triangles", "vector", 1), ("triangles", "RT", 1), ("triangles", "pair", 1),
    ("triangles", "Stokes", 2), ("quadrilaterals", "CG", 2), ("quadrilaterals", "DG", 0),
    ("torus", "CG", 1), ("tetrahedra", "CG", 1), ("extruded", "CG", 1), ("sphere", "CG", 1),
    ("rescaled circle", "CG", 2), ("rescaled torus", "CG", 1), ("curved", "CG", 2),
    ("hierarchy", "CG", 1), ("hierarchy", "CG", 1),
]  # fmt: skip


def first(u):
    return u[0] if u.ufl_shape else u


def wave(e):
    """Smooth, and periodic on the meshes that are."""
    return cos(2 * fd.pi * e.x[0])


def upwind(e, u, v):
    speed = avg(first(u)) * fd.FacetNormal(e.mesh)("+")[0]
    return -speed * inner(fd.conditional(speed > 0, u("+"), u("-")), jump(v)) * e.dS


# Each idiom below has a twin in plain UFL, which the reference solution uses.
TABLE = END * np.array([0, 0.5, 1]), np.array([0.5, 2.0, 1.0])


def tabled(e, lookup=lambda t, *table: fl.Table(*table)(t)):
    if e.is_reference:
        return 2 - abs(e.t / END - 0.5) * fd.conditional(e.t < END / 2, 3, 2)
    return lookup(e.t, *TABLE)


def numeric(e):
    return cos(40 * e.t) if e.is_reference else math.cos(40 * float(e.t))


def interpolated(e):
    field = fd.Function(fd.FunctionSpace(e.mesh, "CG", 1))
    if e.is_reference:
        return field.interpolate(wave(e)) * sin(40 * e.t)
    return field.interpolate(wave(e) * sin(40 * e.t))


def mean_field(e, u):
    """The reference updates `e.mean` itself."""
    if e.is_reference:
        e.mean_form = first(u) * dx
        return e.mean
    return fd.assemble(first(u) * dx)


def on_some_cells(e, integrand):
    is_inside = e.x[0] < 0.45
    if e.is_reference:
        marker = fd.Function(fd.FunctionSpace(e.mesh, "DG", 0))
        return marker.interpolate(fd.conditional(is_inside, 1, 0)) * integrand * dx(degree=4)
    return integrand * dx(degree=4, subdomain_data=fd.SubDomainData(is_inside))


def point_source(e, v):
    if not hasattr(e, "delta"):
        place = [[0.3, 0.4, 0.2][: len(e.x)]]
        points = fd.FunctionSpace(fd.VertexOnlyMesh(e.mesh, place), "DG", 0)
        e.delta = fd.assemble(fd.interpolate(v, fd.Cofunction(points.dual()).assign(0.2)))
    return e.delta


# Each gives a form from the equation, a field and its test function.
TERMS = {
    "diffusion": lambda e, u, v: -0.05 * inner(grad(u), grad(v)) * dx,
    "uneven diffusion": lambda e, u, v: -0.02 * (2 + wave(e)) * inner(grad(u), grad(v)) * dx,
    "decay": lambda e, u, v: -inner(u, v) * dx,
    "pulsing drift": lambda e, u, v: cos(40 * e.t) * inner(u.dx(0), v) * dx,
    "source": lambda e, u, v: wave(e) * first(v) * dx(degree=3),
    "late source": lambda e, u, v: fd.conditional(e.t > END / 2 + 1e-12, 2, 0) * first(v) * dx,
    "travelling source": lambda e, u, v: sin(wave(e) - 30 * e.t) * first(v) * dx,
    "advection": lambda e, u, v: -first(u) * inner(u.dx(0), v) * dx,
    "underintegrated": lambda e, u, v: first(u) * inner(u, v) * dx(degree=1),
    "one-sided": lambda e, u, v: fd.conditional(e.x[0] < 0.5, first(u), 1) * inner(u, v) * dx,
    "cubic": lambda e, u, v: (1 - inner(u, u)) * inner(u, v) * dx,
    "Arrhenius": lambda e, u, v: exp(-e.barrier / (1 + inner(u, u))) * first(v) * dx(degree=3),
    "Smagorinsky": lambda e, u, v: (
        -0.01 * fd.sqrt(1 + inner(grad(u), grad(u))) * inner(grad(u), grad(v)) * dx(degree=2)
    ),
    "penalty": lambda e, u, v: -inner(jump(u), jump(v)) * e.dS,
    "upwind": upwind,
    "Robin": lambda e, u, v: (1 - first(u)) * first(v) * e.ds(2),
    "radiation": lambda e, u, v: -(first(u) ** 4) * first(v) * e.ds(2, degree=3),
    "table": lambda e, u, v: -tabled(e) * inner(u, v) * dx,
    "np.interp": lambda e, u, v: tabled(e, np.interp) * first(v) * dx,
    "numeric time": lambda e, u, v: -numeric(e) * inner(u, v) * dx,
    "interpolated time": lambda e, u, v: interpolated(e) * first(v) * dx,
    "mean field": lambda e, u, v: (1 - mean_field(e, u)) * first(v) * dx,
    "some cells": lambda e, u, v: on_some_cells(e, -inner(u, v)),
    "point source": lambda e, u, v: point_source(e, v),
}
REBUILT = {"numeric time", "interpolated time", "mean field", "numeric"}
DATA = {
    "zero": lambda e: 0.0,
    "steady": lambda e: 0.5 + 0.1 * e.x[len(e.x) - 1],
    "parameter": lambda e: e.inflow * (1 + 0.1 * e.x[len(e.x) - 1]),
    "pulsating": lambda e: 0.3 + e.inflow * sin(20 * e.t) + e.t * e.x[len(e.x) - 1],
    "travelling": lambda e: sin(e.x[len(e.x) - 1] - 20 * e.t),
    "table": lambda e: e.inflow * tabled(e),
    "numeric": numeric,
}
GMRES = {"ksp_type": "gmres", "ksp_rtol": 1e-13, "ksp_gmres_restart": 100}
ASSEMBLED = {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}
SOLVERS = {
    "default": None,
    "Firedrake's default": {"ksp_type": "preonly"},
    "UMFPACK": {"pc_factor_mat_solver_type": "umfpack"},
    "Jacobi": GMRES | {"pc_type": "jacobi"},
    "matrix-free": GMRES | ASSEMBLED | {"mat_type": "matfree", "assembled_pc_type": "lu"},
    "multigrid": GMRES | {"pc_type": "mg"},
}
TIES = ("Poisson", "Laplacian", "pair", "nonlinear")


def draw(seed):
    """The choices of one draw."""
    generator = np.random.default_rng(seed)

    def one(options):
        return list(options)[generator.integers(len(options))]

    mesh, element, degree = one(SPACES)
    terms = [name for name in TERMS if mesh not in CLOSED or name not in ("Robin", "radiation")]
    if element not in ("DG", "RT"):
        terms.remove("penalty"), terms.remove("upwind")
    if degree == 0:  # These vanish, and UFL cannot integrate a plain zero.
        with_gradients = (
            "diffusion",
            "uneven diffusion",
            "pulsing drift",
            "advection",
            "Smagorinsky",
        )
        terms = [name for name in terms if name not in with_gradients]
    if element != "CG" or mesh in (*CLOSED, "extruded", "curved"):
        terms.remove("point source")
    if mesh == "extruded":
        terms.remove("some cells")
    has_data = mesh not in CLOSED and element not in ("DG", "Hermite") and generator.random() < 0.7
    constrained = element in ("mixed form", "Stokes")
    tie = one(TIES) if element == "CG" and generator.random() < 0.5 else None
    solvers = ["default", "default", "default", "Firedrake's default", "UMFPACK"]
    if not (constrained or tie):
        solvers += ["multigrid"] * 9 if mesh == "hierarchy" else ["Jacobi", "matrix-free"]
    choices = SimpleNamespace(
        mesh=mesh,
        element=element,
        degree=degree,
        terms=sorted({one(terms) for _ in range(generator.integers(1, 4))}),
        data=one(DATA) if has_data else None,
        tie=tie,
        solver=one(solvers),
        weighted=generator.random() < 0.2,
        scheme=one(["explicit", "imex", "implicit"][constrained:]),
        values={name: generator.uniform(0.5, 1.5) for name in Drawn.parameters},
    )
    if constrained and REBUILT.intersection(choices.terms):
        choices.scheme = "implicit"  # The other scheme refuses these.
    return choices


class Drawn(fl.Equation):
    parameters = dict.fromkeys(["a", "b", "c", "barrier", "inflow"], 1.0)
    is_reference, mean_form = False, None

    def __init__(self, choices, **how):
        self.choices, mesh = choices, MESHES[choices.mesh](**how)
        self.x = fd.SpatialCoordinate(mesh)
        self.ds = fd.ds_v if mesh.extruded else fd.ds
        self.dS, self.mean = fd.dS, fd.Constant(0.0)
        if choices.element in ("pair", "mixed form", "Stokes"):
            self.state = ("u", "w")
            self.multipliers = () if choices.element == "pair" else ("w",)
        super().__init__(mesh, **choices.values)

    def function_space(self):
        element, degree, mesh = self.choices.element, self.choices.degree, self.mesh
        if element in ("vector", "Stokes"):
            vectors = fd.VectorFunctionSpace(mesh, "CG", degree)
            return vectors if element == "vector" else vectors * fd.FunctionSpace(mesh, "CG", 1)
        if len(self.state) == 1:
            return fd.FunctionSpace(mesh, element, degree)
        return fd.FunctionSpace(mesh, "CG", degree) * fd.FunctionSpace(mesh, "CG", degree)

    def shaped(self, value):
        return fd.as_vector([value, 0.2]) if self.space.subspaces[0].value_shape else value

    def boundary_conditions(self):
        if not self.choices.data:
            return []
        where = self.space.sub(0) if len(self.state) > 1 else self.space
        return [fd.DirichletBC(where, self.shaped(DATA[self.choices.data](self)), 1)]

    def initial_state(self):
        return {"u": self.shaped(0.6 + 0.3 * wave(self) + 0.2 * sin(2 * fd.pi * self.x[0]))}

    def tied_fields(self, fields):
        tie, u, space = self.choices.tie, fields.u, self.space
        if tie == "pair":  # As the streamfunctions of two layers are.
            (p, q), (r, s) = fd.TrialFunctions(space * space), fd.TestFunctions(space * space)
            layers = inner(grad(p), grad(r)) + inner(grad(q), grad(s)) + (p - q) * (r - s) + q * s
            return {"psi": (layers * dx == u * (r + 2 * s) * dx, [])}
        p, q = fd.TrialFunction(space), fd.TestFunction(space)
        if tie == "Poisson":
            closed = self.choices.mesh in CLOSED
            conditions = [] if closed else [fd.DirichletBC(space, 0.3, 2)]
            return {"psi": (inner(grad(p), grad(q)) * dx == u * q * dx, conditions)}
        if tie == "Laplacian":
            return {"psi": (p * q * dx == -0.01 * inner(grad(u), grad(q)) * dx, [])}
        return {"psi": (p * q * dx == -0.1 * u**3 * q * dx, [])} if tie else {}

    def mass(self, fields, tests):
        plain = super().mass(fields, tests)
        return (
            plain + self.x[0] ** 2 * inner(fields.u, tests.u) * dx
            if self.choices.weighted
            else plain
        )

    def rhs(self, fields, tests):
        u, v, choices = fields.u, tests.u, self.choices
        factors = (self.a, 1 / self.b, self.a * self.c)
        if self.is_reference:  # Firedrake takes only a plain number as the factor of a Cofunction.
            factors = tuple(fd.Constant(float(factor)) for factor in factors)
        form, *others = (
            k * TERMS[name](self, u, v) for k, name in zip(factors, choices.terms, strict=False)
        )
        for term in others:
            form = form + term
        if choices.tie:
            psi = fields.psi[1] if choices.tie == "pair" else fields.psi
            form = form + 0.1 * (inner(grad(psi), grad(v)) + psi * u * v) * dx
        if choices.element == "pair":
            form = form + (fields.w * u * v + (u - fields.w) * tests.w) * dx
        if choices.element == "mixed form":
            form = (
                form + (0.05 * fields.w * v + fields.w * tests.w + dot(grad(u), grad(tests.w))) * dx
            )
        if choices.element == "Stokes":
            form = form + (fields.w * div(v) + tests.w * div(u)) * dx
        return form


def flat(function):
    return np.concatenate([part.dat.data_ro.ravel() for part in function.subfunctions])


def filled(function, values):
    with function.dat.vec_wo as vector:
        vector.array_w[:] = values
    return function


def dense(form):
    return fd.assemble(form, mat_type="aij").petscmat[:, :]


def dirichlet(space, conditions):
    """Which entries are fixed, and to what, at the present time."""
    marks = fd.Function(space).assign(np.nan)
    for condition in conditions:
        condition.apply(marks)
    return ~np.isnan(flat(marks)), flat(marks)


class Plain:
    """The equation by Firedrake's assembly of its forms and dense linear algebra, and no more."""

    def __init__(self, equation):
        def parts(function):
            split = fd.split(function) if len(equation.state) > 1 else [function]
            return SimpleNamespace(**dict(zip(equation.state, split, strict=True)))

        self.equation, self.state = equation, fd.Function(equation.space)
        equation.is_reference = True
        fields, tests = parts(self.state), parts(fd.TestFunction(equation.space))
        self.ties = []
        for name, (problem, conditions) in equation.tied_fields(fields).items():
            space = problem.lhs.arguments()[0].function_space()
            setattr(fields, name, fd.Function(space))
            matrix, (fixed, data) = dense(problem.lhs), dirichlet(space, conditions)
            matrix[fixed] = np.eye(len(matrix))[fixed]
            if np.linalg.cond(matrix) > 1e12:  # The constant is free, so the mean is zero.
                volumes = flat(fd.assemble(fd.TestFunction(space) * dx))
                matrix = np.block([[matrix, volumes[:, None]], [volumes, 0]])
            inverse = np.linalg.inv(matrix)[: len(fixed), : len(fixed)]
            self.ties.append(
                (getattr(fields, name), get_assembler(problem.rhs), inverse, fixed, data)
            )
        self.mass = dense(equation.mass(parts(fd.TrialFunction(equation.space)), tests))
        self.assembler = get_assembler(equation.rhs(fields, tests))
        self.conditions = equation.boundary_conditions()
        self.evolving = self.mass.any(axis=1)
        self.mean = equation.mean_form and get_assembler(equation.mean_form)
        equation.is_reference = False

    def rhs(self, state):
        filled(self.state, state)
        if self.mean:
            self.equation.mean.assign(self.mean.assemble())
        for field, load, inverse, fixed, data in self.ties:
            filled(field, inverse @ np.where(fixed, data, flat(load.assemble())))
        return flat(self.assembler.assemble())

    def at(self, time):
        self.equation.t.assign(time)
        return dirichlet(self.equation.space, self.conditions)

    def jacobian(self, state):
        here = self.rhs(state)
        return np.array([self.rhs(state + s) - here for s in 1e-7 * np.eye(len(state))]).T / 1e-7

    def solution(self, start):
        """At END, by implicit Euler, extrapolated to a step of zero until that has settled."""
        fixed, _ = self.at(0.0)
        jacobian, table = self.jacobian(start), []
        for steps in (2, 4, 8, 16, 32, 64, 128):
            h, state = END / steps, start
            matrix = np.where(fixed[:, None], np.eye(len(start)), self.mass - h * jacobian)
            factors = lu_factor(matrix)
            for k in range(1, steps + 1):
                (_, data), before = self.at(k * h), state
                for _ in range(50):
                    residual = self.mass @ (state - before) - h * self.rhs(state)
                    change = lu_solve(
                        factors, np.where(fixed, state - data, residual), check_finite=False
                    )
                    state = state - change
                    if np.abs(change[self.evolving]).max() < 1e-12:
                        break
            if not np.isfinite(state).all():  # The step is too long for this Jacobian.
                continue
            row = [state]
            for order, coarser in enumerate(table[:3], start=1):
                row.append(row[-1] + (row[-1] - coarser) / (2**order - 1))
            table, change = row, np.abs(state - start)[self.evolving].max()
            if len(row) == 4 and np.abs(row[-1] - row[-2])[self.evolving].max() < 1e-5 * change:
                break
        return table[-1]

    def admissible_directions(self):
        """A basis of the states that meet the constraints, which are linear and homogeneous."""
        identity = np.eye(len(self.mass))
        if self.evolving.all():
            return identity
        constraints = np.array([self.rhs(column) for column in identity]).T[~self.evolving]
        return null_space(constraints).T


def require_close(name, ours, theirs, scale, tolerance):
    gap = np.abs(ours - theirs).max(initial=0) / scale
    assert gap <= tolerance, f"{name}: off by {gap:.1e}"


def check(seed, folder, later_stages=True):
    choices = draw(seed)
    equation = Drawn(choices)
    options = SOLVERS[choices.solver]
    is_rebuilt = bool(REBUILT.intersection([*choices.terms, choices.data]))
    with warnings.catch_warnings():  # Every other draw must take the tuned path.
        warnings.simplefilter("ignore" if is_rebuilt else "error", fl.SlowPathWarning)
        full = fl.FullOrderModel(
            equation, scheme=choices.scheme, tolerance=1e-8, solver_parameters=options
        )
        run = full.run([0, END])
    plain = Plain(equation)
    start, end, evolving = flat(run[0]), flat(run[1]), plain.evolving

    fixed, data = plain.at(0.0)
    require_close("first boundary values", start[fixed], data[fixed], 1, 1e-12)
    require_close("first constraints", plain.rhs(start)[~evolving], 0, 1, 1e-6)
    exact = plain.solution(start)
    change = max(np.abs(exact - start)[evolving].max(), 1e-3)
    # Upwinding has kinks, which spoil the reference's extrapolation.
    tolerance = 2e-3 if "upwind" in choices.terms else 1e-4
    require_close("full model", end[evolving], exact[evolving], change, tolerance)

    if not later_stages:
        return
    run.save(folder / "run.h5")
    require_close("loaded", flat(fl.Snapshots.load(folder / "run.h5", equation)[1]), end, 1, 1e-11)
    renumbered = Drawn(choices, reorder=False)
    moments = []
    for own, state in (
        (equation, run[1]),
        (renumbered, fl.Snapshots.load(folder / "run.h5", renumbered.space)[1]),
    ):
        weight = 1 + own.x[0] + 3 * own.x[len(own.x) - 1] ** 2
        moments.append(fd.assemble(weight * first(state.subfunctions[0]) * dx(degree=8)))
    require_close(
        "renumbered", *np.array(moments), 1, 1e-9 if choices.mesh != "quadrilaterals" else 1e-7
    )

    if is_rebuilt:  # These run, but cannot be reduced.
        return
    states = [filled(fd.Function(equation.space), row) for row in plain.admissible_directions()]
    basis = fl.POD(subtract_mean=False).fit(
        fl.Snapshots(states, range(len(states)), equation=equation)
    )
    try:
        fl.galerkin(equation, basis, tolerance=0, step=END / 200 if seed % 2 else None).save(
            folder / "model.h5"
        )
    except fl.InputError:
        assert choices.tie == "nonlinear" or choices.data == "travelling"
        return
    model = fl.ReducedModel.load(folder / "model.h5")
    reduced = model.solve(basis.project(run[0]), [0, END]).coefficients[-1]
    # A fixed step does not land on a switch.
    tolerance = 1e-2 if seed % 2 and "late source" in choices.terms else tolerance
    require_close(
        "reduced model",
        flat(basis.reconstruct(reduced))[evolving],
        exact[evolving],
        change,
        tolerance,
    )
    coarse = fl.coarsen(equation, renumbered, tolerance=1e-8)
    coarse.model.save(folder / "coarse.h5")
    model = fl.ReducedModel.load(folder / "coarse.h5")
    last = coarse.basis.reconstruct(
        model.solve(coarse.basis.project(run[0]), [0, END]).coefficients[-1]
    )
    require_close("coarse model", flat(last)[evolving], exact[evolving], change, tolerance)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first_seed, last_seed, every = map(int, [*DRAWS, 1][:3])
    seeds, failures = range(first_seed, last_seed), 0
    for seed in seeds:
        with tempfile.TemporaryDirectory() as scratch:
            try:
                check(seed, Path(scratch), later_stages=seed % every == 0)
                print(f"ok {seed}", flush=True)
            except Exception:
                failures += 1
                print(f"FAILS {seed}: {draw(seed)}\n{traceback.format_exc(-3)}", flush=True)
    print(f"{len(seeds) - failures} of {len(seeds)} draws agree")
    sys.exit(failures > 0)
