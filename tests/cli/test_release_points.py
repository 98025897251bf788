"""Tables of release points, as people and spreadsheets write them."""

import pytest

import fem_lagrom as fl
from fem_lagrom.cli.release_points import read_points


def read(text, tmp_path):
    (path := tmp_path / "points.csv").write_text(text, encoding="utf-8")
    return read_points(path, ["lon", "lat"])


@pytest.mark.parametrize(
    "text",
    [
        "-10.5,55.25\n9,54\n",
        "-10.5  55.25\n 9    54\n",
        "lat\tlon\n55,25\t\N{MINUS SIGN}10,5\n54\t9\n",
        "\ufeffsep=;\nlon;lat;\n-10,5;55,25;\n;;\n9;54;\n",
        'Drifters, June\n\nname,Longitude (deg E),Latitude [N]\n"a; b",-10.5,55.25\nc,9,54\n',
    ],
)
def test_one_table_in_many_dialects(text, tmp_path):
    assert read(text, tmp_path) == ([[-10.5, 55.25], [9, 54]], None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lon,lat\n10,5,55,25\n", "Line 2 .* more cells"),
        ("lon,lat,date,time\n1,2,2020-01-01,12:00\n", "two columns"),
        ("east,north\n1,2\n", "needs lon, lat"),
        ("lon,lat\n#N/A,2\n3,4\n", "Line 2"),
        ("lon,lat\n", "no points"),
    ],
)
def test_an_ambiguous_table_is_refused(text, message, tmp_path):
    with pytest.raises(fl.InputError, match=message):
        read(text, tmp_path)
