"""The four-gyre ocean by a Galerkin method in sine modes, in NumPy. It shares no code with ours.

The vorticity is the sum of w[m, n] sin((m + 1) pi x) sin((n + 1) pi y / 2) on [0, 1] x [0, 2].
Advection is evaluated on a grid of midpoints. At these sizes, products with dense tables are faster
than fast transforms.
"""

import numpy as np

REYNOLDS = 450.0
ROSSBY = 0.0036


class Axis:
    """The sines on [0, length], with their tables (points, modes) on a grid."""

    def __init__(self, length, modes, padding):
        self.wavenumbers = np.pi / length * np.arange(1, modes + 1)
        count = round(padding * modes)
        tables = self.tables(length * (np.arange(count) + 0.5) / count)
        self.values, self.slopes = tables.astype(np.float32)
        self.tests = self.values * np.float32(2 / count)

    def tables(self, points):
        angles = np.outer(points, self.wavenumbers)
        return np.array([np.sin(angles), self.wavenumbers * np.cos(angles)])


class SineModes:
    """Takes classical Runge-Kutta steps in single precision.

    The grid has `padding` times as many points as there are modes along each axis. With 1.5 nothing
    is aliased but the last mode.
    """

    def __init__(self, nx, ny, padding=1.5):
        self.x = Axis(1.0, nx, padding)
        self.y = Axis(2.0, ny, padding)
        kx = self.x.wavenumbers
        squares = np.add.outer(kx**2, self.y.wavenumbers**2)
        self._inverse = (1 / squares).astype(np.float32)
        self._friction = (squares / REYNOLDS).astype(np.float32)
        self._along_y = self.y.values.T.copy(), self.y.slopes.T.copy()
        self._tests_x = self.x.tests.T.copy()
        # The slope of a sine has a part in every sine of the other parity.
        rows, columns = np.nonzero(np.add.outer(range(nx), range(nx)) % 2)
        self._beta = np.zeros((nx, nx), np.float32)
        coupling = 4 * kx[rows] * kx[columns] / (kx[rows] ** 2 - kx[columns] ** 2)
        self._beta[rows, columns] = coupling / ROSSBY
        self._wind = np.zeros((nx, ny), np.float32)
        self._wind[::2, 1] = -4 / (kx[::2] * ROSSBY)

    def _gradient(self, coefficients):
        values, slopes = self._along_y
        return self.x.slopes @ (coefficients @ values), self.x.values @ (coefficients @ slopes)

    def _rate(self, w):
        psi = w * self._inverse
        w_x, w_y = self._gradient(w)
        psi_x, psi_y = self._gradient(psi)
        w_x *= psi_y
        w_y *= psi_x
        w_y -= w_x
        rate = self._tests_x @ w_y @ self.y.tests
        rate += self._beta @ psi
        rate += self._wind
        rate -= self._friction * w
        return rate

    def projected(self, w):
        """Return the coefficients of another number of modes, cut or padded to this one."""
        nx, ny = self._wind.shape
        return np.pad(w, [(0, nx), (0, ny)])[:nx, :ny].astype(np.float32)

    def advanced(self, w, span, steps):
        h = span / steps
        for _ in range(steps):
            k1 = self._rate(w)
            k2 = self._rate(w + h / 2 * k1)
            k3 = self._rate(w + h / 2 * k2)
            k4 = self._rate(w + h * k3)
            w = w + h / 6 * (k1 + k4 + 2 * (k2 + k3))
        return w

    def followed(self, w, span):
        """Advance by steps that stay stable through the flow's bursts."""
        pieces = round(span / 0.0025)
        for _ in range(pieces):
            v, u = np.abs(self._gradient(w * self._inverse))
            fastest = np.max(u * self.x.wavenumbers[-1] + v * self.y.wavenumbers[-1])
            w = self.advanced(w, span / pieces, 2 + int(span / pieces * fastest / 2.5))
        return w

    def vorticity(self, w, x, y):
        """Return the vorticity (len(x), len(y)) on a grid."""
        return self.x.tables(x)[0] @ w @ self.y.tables(y)[0].T

    def velocity(self, w, x, y):
        """Return the velocity (len(x), len(y), 2) on a grid."""
        values_x, slopes_x = self.x.tables(x)
        values_y, slopes_y = self.y.tables(y)
        psi = w * self._inverse
        return np.stack([values_x @ psi @ slopes_y.T, -slopes_x @ psi @ values_y.T], axis=-1)
