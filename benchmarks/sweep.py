"""`sweep` against a loop of `with_parameters` and `solve`, and the steps of a controller."""

import firedrake as fd
import numpy as np
from firedrake import ds, dx, grad, inner
from harness import best_of, race, report

import fem_lagrom as fl

TIMES = np.linspace(0, 2, 41)
RANGE = (0.02, 0.2)


class Diffusion(fl.Equation):
    parameters = {"k": 0.05}

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "Lagrange", self.degree)

    def rhs(self, fields, tests):
        return -self.k * inner(grad(fields.u), grad(tests.u)) * dx

    def outputs(self, fields):
        return {"heat": fields.u * dx, "sensor": fl.probe(fields.u, [0.8])}


class Rod(Diffusion):
    inputs = {"flux": fl.Table([0, 0.5, 2], [0, 3, 1])}

    def rhs(self, fields, tests):
        return super().rhs(fields, tests) + self.flux * tests.u * ds(1)


class Burgers(Diffusion):
    def boundary_conditions(self):
        return [fd.DirichletBC(self.space, 0.0, "on_boundary")]

    def initial_state(self):
        return {"u": fd.sin(np.pi * fd.SpatialCoordinate(self.mesh)[0])}

    def rhs(self, fields, tests):
        return super().rhs(fields, tests) - fields.u * fields.u.dx(0) * tests.u * dx


class Flame(Burgers):
    def rhs(self, fields, tests):
        burning = (1 - fields.u) * fd.exp(3 * fields.u - 1)
        return Diffusion.rhs(self, fields, tests) + burning * tests.u * dx


def models():
    mesh = fd.UnitIntervalMesh(64)
    for title, kind in {"linear": Rod, "quadratic": Burgers, "hyper-reduced": Flame}.items():
        ranges = {"parameters": {"k": RANGE}, "inputs": dict.fromkeys(kind.inputs, (0, 3))}
        yield title, fl.reduce(kind(mesh), TIMES, tolerance=1e-3, progress=False, **ranges).model


def compare(title, model, values):
    def loop():
        moved = (model.with_parameters(k=k) for k in values)
        return np.array([each.solve(each.initial, TIMES).coefficients for each in moved])

    def sweep():
        return model.sweep({"k": values}, TIMES).coefficients

    race(f"{len(values):,} runs, {title}, r = {model.rank}", sweep, loop, agreement=1e-5)


def control(model, steps=1000):
    def loop():
        run = model.run([0.0])
        for end in np.linspace(0, 2, steps + 1)[1:]:
            flux = np.clip(4 * (1 - run.outputs["heat"][-1]), 0, 3)
            run = model.with_inputs(flux=flux).run([end], after=run)

    report("One step of a controller", f"{1e3 * best_of(loop) / steps:.2f} ms")


if __name__ == "__main__":
    for title, model in models():
        compare(title, model, np.random.default_rng(0).uniform(*RANGE, 500))
        if model.inputs:
            control(model)
