"""Structured grids: coordinates, staggering, orientation, periods, motion and land."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from planted import (
    CELL,
    EAST,
    METRES,
    NORTH,
    SPEED,
    Patch,
    assert_read_in_silence,
    compass_components,
    eddies,
    error,
    on_earth,
    plane,
    read,
    unit,
    velocity,
)

import fem_lagrom as fl

PATCH, N = Patch(115), 18


def with_own_coordinates():
    """As MITgcm: a square grid with one more face than centres, and components called zonal."""
    on_u, on_v = (N + 1, N, -0.5, 0), (N, N + 1, 0, -0.5)
    zonal, meridional = ({"long_name": f"{way} velocity"} for way in ("Zonal", "Meridional"))
    return xr.Dataset(
        {
            "U": (("Y", "Xp1"), PATCH.component(0, *on_u), SPEED | zonal),
            "V": (("Yp1", "X"), PATCH.component(1, *on_v), SPEED | meridional),
        },
        PATCH.coordinates("XG YG", ("Yp1", "Xp1"), N + 1, N + 1, -0.5, -0.5)
        | PATCH.coordinates("XU YU", ("Y", "Xp1"), *on_u)
        | PATCH.coordinates("XV YV", ("Yp1", "X"), *on_v)
        | PATCH.coordinates("XC YC", ("Y", "X"), N, N),
    )


def with_centres_only(offset, faces=("a", "b")):
    """As many faces as centres, so that only the metadata can say on which side they lie."""
    return xr.Dataset(
        {
            "u": (("j", faces[0]), PATCH.component(0, N, N, offset, 0), SPEED),
            "v": ((faces[1], "i"), PATCH.component(1, N, N, 0, offset), SPEED),
        },
        PATCH.coordinates("lon lat", ("j", "i"), N, N),
    )


def with_sgrid(offset, padding):
    faces = f"i: a (padding: {padding}) j: b (padding: {padding})"
    about = {"cf_role": "grid_topology", "node_dimensions": "a b", "face_dimensions": faces}
    return with_centres_only(offset).assign(topology=((), 0, about))


def with_axis_shift(offset):
    shifted = {dim: (dim, np.arange(N), {"c_grid_axis_shift": offset}) for dim in "ab"}
    return with_centres_only(offset).assign_coords(shifted)


def with_a_mesh_file():
    """As NEMO: all the points share two dimensions, and only their names tell them apart."""
    places = {"t": (0, 0), "f": (0.5, 0.5), "v": (0, 0.5), "u": (0.5, 0)}
    mesh = xr.Dataset()
    for letter, at in places.items():
        mesh = mesh.assign(PATCH.coordinates(f"glam{letter} gphi{letter}", ("y", "x"), N, N, *at))
    files = [
        xr.Dataset({f"{name}o": (("y", "x"), PATCH.component(k, N, N, *places[name]), SPEED)})
        for k, name in enumerate("uv")
    ]
    return [*files, mesh.expand_dims(t=1)]


def with_nominal_axes():
    """As MOM6: the axes are labels, and a static file has the true places of the centres."""
    label = {"long_name": "h point nominal latitude"}
    axes = {"xh": np.arange(N) / 4, "xq": (np.arange(N) + 0.5) / 4}
    axes = {name: (name, values, EAST) for name, values in axes.items()}
    axes |= {
        n: (n, 70 + (np.arange(N) + s) / 9, NORTH | label) for n, s in (("yh", 0), ("yq", 0.5))
    }
    data = with_centres_only(0.5).rename(i="xh", j="yh", a="xq", b="yq").assign_coords(axes)
    data = data.rename(lon="geolon", lat="geolat").reset_coords()
    return [data[["u", "v"]], data[["geolon", "geolat"]]]


def collocated(directions, **attributes):
    components = [PATCH.component(k, N, N) for k in (0, 1)]
    if directions == "east-north":
        components = compass_components(PATCH.points(N, N))
    variables = {n: (("j", "i"), c, SPEED) for n, c in zip("uv", components, strict=True)}
    data = xr.Dataset(variables, PATCH.coordinates("lon lat", ("j", "i"), N, N))
    return data.assign(u=data.u.assign_attrs(attributes))


def on_face_axes(x_name, y_name):
    data = plane(u_at=-0.5, v_at=-0.5)
    u = data.u.assign_coords(x=data.x.copy(data=data.x - CELL / 2)).rename(x=x_name)
    v = data.v.assign_coords(y=data.y.copy(data=data.y - CELL / 2)).rename(y=y_name)
    return xr.Dataset({"u": u, "v": v})


GRIDS = {
    "components called zonal on faces": with_own_coordinates,
    "stored with x first": lambda: with_own_coordinates().transpose("X", "Xp1", "Y", "Yp1"),
    "each stored its own way": lambda: with_own_coordinates().transpose("X", "Y", "Yp1", "Xp1"),
    "SGRID, padded high": lambda: with_sgrid(-0.5, "high"),
    "SGRID, padded low": lambda: with_sgrid(0.5, "low"),
    "shifted back, as xgcm says": lambda: with_axis_shift(-0.5),
    "shifted on, as xgcm says": lambda: with_axis_shift(0.5),
    "a subset of ROMS": lambda: with_centres_only(0.5, ("xi_u", "eta_v")),
    "a subset of WRF": lambda: with_centres_only(-0.5, ("west_east_stag", "south_north_stag")),
    "a mesh file": with_a_mesh_file,
    "nominal axes": with_nominal_axes,
    "face axes of MITgcm": lambda: on_face_axes("Xp1", "Yp1"),
    "face axes of Oceananigans": lambda: on_face_axes("x_faa", "y_afa"),
    "axes named by their dimensions": lambda: plane().rename_vars(x="across", y="along"),
}


@pytest.mark.parametrize("name", GRIDS)
def test_a_planted_flow_is_read_back(name):
    assert_read_in_silence(GRIDS[name]())


def test_a_staggering_that_the_file_does_not_state_must_be_given():
    with pytest.raises(fl.InputError, match="`staggering"):
        read(with_centres_only(-0.5))
    assert_read_in_silence(with_centres_only(-0.5), staggering="before")


@pytest.mark.parametrize(("side", "offset"), [("before", -0.5), ("after", 0.5)])
def test_staggering_on_shared_axes(side, offset):
    data = plane(u_at=offset, v_at=offset)
    assert error(read(data)[0]) > 0.05
    assert_read_in_silence(data, staggering=side)


def test_nominal_axes_alone_must_be_confirmed():
    with pytest.raises(fl.InputError, match=r"nominal.*`coordinates"):
        read(with_nominal_axes()[0])
    read(with_nominal_axes()[0], coordinates="xh,yh")


def test_coordinates_by_name():
    data = collocated("grid", standard_name="sea_water_x_velocity")
    bare = data.assign_coords(
        p=(data.lon.dims, data.lon.values), q=(data.lat.dims, data.lat.values)
    )
    bare = bare.drop_vars(["lon", "lat"])
    with pytest.raises(fl.InputError, match="`coordinates"):
        read(bare)
    assert_read_in_silence(bare, coordinates="p,q", length_unit="degrees")
    assert_read_in_silence(data, coordinates="lat,lon")
    with pytest.raises(fl.InputError, match="Did you mean 'lon'"):
        read(data, coordinates="long,lat")


def test_indices_as_coordinates():
    assert_read_in_silence(plane().drop_vars(["x", "y"]), coordinates="x,y", length_unit="5 km")


def test_options_that_cannot_be_true():
    for data, options, message in [
        (with_own_coordinates(), {"staggering": "none"}, "cannot lie on the same"),
        (plane(), {"length_unit": "-1 m"}, "cannot be converted"),
        (plane().expand_dims(time=0), {}, "is empty"),
    ]:
        with pytest.raises(fl.InputError, match=message):
            read(data, **options)


def test_a_vertical_slice():
    data = plane().rename(y="depth", v="w")
    assert_read_in_silence(data, velocity="u,w", coordinates="x,depth")


def test_metres_under_the_names_of_degrees():
    data = plane()
    y, x = ((each.dims, each.values) for each in xr.broadcast(data.y, data.x))
    data = data.drop_vars(["x", "y"]).assign_coords(nav_lon=x, nav_lat=y)
    with pytest.raises(fl.InputError, match="`length_unit"):
        read(data)
    assert_read_in_silence(data, 1e-9, length_unit="m")


def test_one_tile_of_several():
    tiles = [collocated("east-north", standard_name="eastward_wind") for _ in range(2)]
    tiles[0] = tiles[0].assign_coords(lon=tiles[0].lon + 40)
    data = xr.concat(tiles, "tile", coords="all")
    assert_read_in_silence(data, select={"tile": 1})
    with pytest.raises(fl.InputError, match="select='tile=0'"):
        read(data)


@pytest.mark.parametrize("flipped", ["", "x", "y"])
@pytest.mark.parametrize("mapping", ["parameters", "code"])
def test_components_along_the_axes_of_a_projection(flipped, mapping):
    crs = pyproj.CRS(3413)
    x, y = -2e5 + CELL * np.arange(N), -9e5 + CELL * np.arange(N)
    inverse = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform
    here, *beside = (
        on_earth(*inverse(*np.meshgrid(x + dx, y + dy))) for dx, dy in ((0, 0), (1, 0), (0, 1))
    )
    data = xr.Dataset(coords={"x": ("x", x, METRES), "y": ("y", y, METRES)})
    data["crs"] = (), 0, crs.to_cf() if mapping == "parameters" else {"epsg": 3413}
    for name, axis, point in zip("uv", "xy", beside, strict=True):
        about = SPEED | {"standard_name": f"{axis}_wind", "grid_mapping": "crs"}
        data[name] = ("y", "x"), np.sum(eddies(here) * unit(point - here), axis=-1), about
    assert_read_in_silence(data.isel(dict.fromkeys(flipped, slice(None, None, -1))))


def test_rows_from_north_to_south_in_two_dimensional_coordinates():
    lon, lat = np.meshgrid(np.arange(N) / 12, 30 - np.arange(N) / 20)
    u, v = compass_components(on_earth(lon, lat))
    dims = ("j", "i")
    data = xr.Dataset(
        {"u": (dims, u, SPEED), "v": (dims, v, SPEED)},
        {"lon": (dims, lon, EAST), "lat": (dims, lat, NORTH)},
    )
    assert_read_in_silence(data)


def channel(repeats=0):
    """A drift of one period along x, and a shear that depends on x and averages to nothing."""
    x, y = np.arange(16 + repeats) / 8, np.linspace(0, 1, 9)
    u, v = np.ones((9, len(x))), 0.05 * np.sin(np.pi * x) + np.zeros((9, 1))
    return xr.Dataset({"u": (("y", "x"), u), "v": (("y", "x"), v)}, {"x": x, "y": y})


def with_two_dimensional_coordinates(data):
    y, x = ((each.dims, each.values) for each in xr.broadcast(data.y, data.x))
    return data.drop_vars(["x", "y"]).assign_coords(x_rho=x, y_rho=y)


@pytest.mark.filterwarnings("ignore:At .* particles")
@pytest.mark.parametrize(
    "data",
    [channel(), channel(1), channel(2), with_two_dimensional_coordinates(channel(2))],
    ids=["plain", "last repeats first", "two repeat", "two-dimensional coordinates"],
)
def test_a_periodic_channel(data):
    result = fl.gridded_ftle(data, 2.0, periodic="x", steps=64).isel(y=slice(2, -2))
    assert "x repeats after 2 " in result.attrs["input_periodic"]
    assert not result.escaped.any()
    assert np.abs(result.ftle).max() < 1e-6


def test_periods_that_cannot_be():
    with pytest.raises(fl.InputError, match="straight axes on a plane"):
        read(with_own_coordinates(), periodic="x")
    with pytest.raises(fl.InputError, match="Unknown periodic axis 'z'"):
        read(plane(), periodic="z")


def test_a_globe_need_not_wrap():
    lon, lat = np.arange(0, 360.0, 20), np.arange(-40, 41.0, 20)
    wind = ("lat", "lon"), np.ones((5, 18)), SPEED
    data = xr.Dataset({"u": wind, "v": wind}, {"lon": lon, "lat": lat})
    assert read(data)[0].layout.grid.x.period == 360
    assert read(data, periodic="none")[0].layout.grid.x.period == 0


def nest(shifts, stretch=0.0):
    """One dataset for each frame of a grid that has moved by these cells along its two axes."""
    frames = []
    for k, (di, dj) in enumerate(shifts):
        dims = ("south_north", "west_east")
        data = xr.Dataset(PATCH.coordinates("XLONG XLAT", dims, N, N, di, dj))
        data["XLAT"] += stretch * k * (data.XLAT - data.XLAT.min())
        data["U"] = (dims[0], "x_stag"), PATCH.component(0, N + 1, N, di - 0.5, dj), SPEED
        data["V"] = ("y_stag", dims[1]), PATCH.component(1, N, N + 1, di, dj - 0.5), SPEED
        data = data.expand_dims(Time=1)
        frames.append(data.assign(Times=("Time", [f"2021-06-01_{k:02}:00:00"])))
    return frames


@pytest.mark.parametrize("join", [list, lambda frames: xr.concat(frames, "Time")])
def test_a_moving_grid_is_put_in_its_true_place(join):
    source = join(nest([(0, 0), (2, -1), (3.5, 1), (0, 0)]))
    data, said = read(source)
    assert not said
    exact = eddies(data.layout.points)
    for k in (1, 2):
        planes = [c.array_at(k, d) for c, d in zip(data.components, data.layout.dims, strict=True)]
        is_known = ~data.layout.nodes_affected_by([np.isnan(each) for each in planes])
        assert 0.6 < is_known.mean() < 0.9
        assert np.abs(velocity(data, k) - exact)[is_known].max() < 0.03 * np.abs(exact).max()
    frozen, said = read(source, moving_grid="freeze")
    assert not said
    assert error(frozen, 1) > 0.3


def test_a_grid_that_deforms_is_refused():
    with pytest.raises(fl.InputError, match="moving_grid='freeze'"):
        read(nest([(0, 0)] * 3, stretch=0.1))


def land_of(source, **options):
    result = fl.gridded_ftle(source, 1.0, diagnostic="ile", **options)
    return result.ile.isnull().values


@pytest.mark.filterwarnings("ignore::fem_lagrom.TransportWarning")
def test_land_by_a_mask_or_by_zeros():
    is_wet = np.ones((N, N), bool)
    is_wet[4:9, 6:12] = False
    staggered = with_sgrid(-0.5, "high")
    mask = xr.Dataset({"sea": (("i", "j"), is_wet.T.astype(int))})
    assert not land_of([staggered, mask]).any()
    assert np.array_equal(land_of([staggered, mask], land="sea"), ~is_wet)

    flat = plane(N, N).where(is_wet, 0.0)
    assert not land_of(flat).any()
    assert np.array_equal(land_of(flat, land="zeros"), ~is_wet)
    sphere = collocated("grid", standard_name="sea_water_x_velocity").where(is_wet, 0.0)
    assert np.array_equal(land_of(sphere), ~is_wet)
    assert not land_of(sphere, land="missing").any()


@pytest.mark.filterwarnings("ignore::fem_lagrom.TransportWarning")
def test_points_with_no_place_are_not_used():
    data, is_placed = collocated("grid"), np.add.outer(np.arange(N), np.arange(N)) > 3
    data = data.assign_coords({n: data[n].variable.where(is_placed, -999) for n in ("lon", "lat")})
    assert np.array_equal(land_of(data, components="grid"), ~is_placed)
