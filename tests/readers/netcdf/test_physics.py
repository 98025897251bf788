"""The test of the reading by its divergence: it finds each misreading, and no true flow."""

import numpy as np
import pytest
import xarray as xr
from helpers import ROOT
from planted import SPEED, Patch, compass_components, plane, read

OCEAN = ROOT.parent / "shared/ocean"


def doubts(source, **options):
    return [text for text in read(source, **options)[1] if "divergence" in text]


def with_velocity(data, u, v):
    return data.assign(u=data.u.copy(data=np.asarray(u)), v=data.v.copy(data=np.asarray(v)))


def turned(data, degrees):
    w = (data.u.values + 1j * data.v.values) * np.exp(1j * np.radians(degrees))
    return with_velocity(data, w.real, w.imag)


def mislabelled(is_along_grid):
    patch, n = Patch(40), 24
    along = [patch.component(k, n, n) for k in (0, 1)]
    u, v = along if is_along_grid else compass_components(patch.points(n, n))
    about = SPEED | {"standard_name": "eastward_wind" if is_along_grid else "x_wind"}
    variables = {"u": (("j", "i"), u, about), "v": (("j", "i"), v, SPEED)}
    return xr.Dataset(variables, patch.coordinates("lon lat", ("j", "i"), n, n))


MISREADINGS = {
    "reversed": (lambda d: with_velocity(d, d.u, -d.v), "`velocity='u,-v'"),
    "exchanged": (lambda d: with_velocity(d, d.v, d.u), "`velocity='v,u'"),
    "on the faces before": (lambda _: plane(u_at=-0.5, v_at=-0.5), "`staggering='before'"),
    "on the faces after": (lambda _: plane(u_at=0.5, v_at=0.5), "`staggering='after'"),
    "called eastward": (lambda _: mislabelled(True), "`components='grid'"),
    "called x": (lambda _: mislabelled(False), "`components='east-north'"),
}


@pytest.mark.parametrize("name", MISREADINGS)
def test_a_misreading_is_found_and_the_advice_mends_it(name):
    spoil, advice = MISREADINGS[name]
    data = spoil(plane())
    (warning,) = doubts(data)
    assert f"Try {advice}" in warning
    option, value = advice.strip("`'").split("='")
    assert not doubts(data, **{option: value})


def test_rows_in_descending_order_keep_the_meaning_of_before():
    data = plane(u_at=-0.5, v_at=-0.5).isel(x=slice(None, None, -1), y=slice(None, None, -1))
    assert "Try `staggering='after'" in doubts(data)[0]
    assert not doubts(data, staggering="after")


def test_one_wild_point_does_not_hide_a_misreading():
    data = plane(40, 30)
    data.u[15, 20] = 90.0
    assert "Try `velocity='u,-v'" in doubts(with_velocity(data, data.u, -data.v))[0]


def test_misreadings_that_no_option_mends():
    data = plane()
    assert "turned clockwise by 20 degrees" in doubts(turned(data, 20))[0]
    assert "moved by one cell along y" in doubts(with_velocity(data, data.u.roll(y=1), data.v))[0]


@pytest.mark.parametrize("seed", range(8))
def test_random_flows_that_really_diverge_are_left_alone(seed):
    """Sums of waves, each of which is a mixture of rotation and divergence."""
    rng, data = np.random.default_rng(seed), plane(48, 40)
    points = np.stack(np.meshgrid(np.arange(48), np.arange(40)), axis=-1)
    waves, share = rng.normal(0, 0.3, (40, 2)), rng.uniform(0.1, 1.5)
    rotation, divergence = (
        np.cos(points @ waves.T + rng.uniform(0, 7, 40)) @ waves for _ in range(2)
    )
    w = rotation[..., ::-1] * [-1, 1] + share * divergence
    assert not doubts(with_velocity(data, w[..., 0], w[..., 1]))


def test_simple_flows_that_really_diverge_are_left_alone():
    data = plane()
    x, y = (each - each.mean() for each in np.meshgrid(np.arange(24.0), np.arange(20.0)))
    bump = np.exp(-(x**2 + y**2) / 30)
    flows = [(x, y), (-y - 0.3 * x, x - 0.3 * y), (np.sin(x / 3), 0 * x), (x * bump, y * bump)]
    for u, v in flows:
        assert not doubts(with_velocity(data, u, v))


@pytest.mark.skipif(not OCEAN.exists(), reason="These models' output is not ours to ship")
@pytest.mark.parametrize(
    ("names", "select"),
    [
        ("agulhas", {}),
        ("era5_winds", {}),
        *(("fvcom", {"siglay": f"#{k}"}) for k in (0, 10, -1)),
        *(("roms_nordic", {"s_rho": f"#{k}"}) for k in (0, 17, -1)),
        *(("nemo_U nemo_V", {"depth": f"#{k}"}) for k in (0, 20, 45)),
    ],
)
def test_real_files_are_read_in_silence(names, select):
    assert not read([OCEAN / f"{name}.nc" for name in names.split()], select=select)[1]


@pytest.mark.skipif(not OCEAN.exists(), reason="These models' output is not ours to ship")
def test_real_files_that_are_misread():
    altimetry = xr.load_dataset(OCEAN / "agulhas.nc", decode_times=False)
    assert doubts(altimetry, velocity="u,-v")
    assert doubts(turned(altimetry, 20))
    assert doubts(altimetry.assign(u=altimetry.u.roll(lon=1)))
    for wrong in ({"components": "east-north"}, {"staggering": "before"}):
        assert doubts(OCEAN / "roms_nordic.nc", select={"s_rho": "#-1"}, **wrong)
