"""Times: how they are stored, how files are joined, and what is said of overlaps and gaps."""

import numpy as np
import pytest
import xarray as xr
from planted import plane, read, velocity

import fem_lagrom as fl
from fem_lagrom.readers.clock import Clock

STEADY = plane(5, 4)
HOURS = {"units": "hours since 2022-05-01"}


def run(hours, strengths=None, attributes=HOURS):
    """A flow whose strength is 1 + t, unless it is given."""
    strengths = np.broadcast_to(
        1 + np.asarray(hours) if strengths is None else strengths, len(hours)
    )
    frames = [
        STEADY.map(lambda v, s=s: v.copy(data=s * v.values), keep_attrs=True) for s in strengths
    ]
    return xr.concat(frames, "time").assign_coords(time=("time", np.array(hours), attributes))


def strengths(data):
    size = np.linalg.norm(np.stack([STEADY.u, STEADY.v]))
    return [np.linalg.norm(velocity(data, k)) / size for k in range(len(data.times))]


def dates(data):
    return [data.clock.date(time) for time in data.times]


THREE = ["2022-05-01 00:00", "2022-05-01 06:00", "2022-05-01 12:00"]


def without_times():
    return run([0, 6, 12]).drop_vars("time")


def forecast():
    """As cfgrib gives it: the start, the lead, and the time at which the field is valid."""
    start = {"units": "hours since 2022-04-30", "standard_name": "forecast_reference_time"}
    valid = "step", [0, 6, 12], HOURS | {"standard_name": "time"}
    lead = "step", [6, 12, 18], {"units": "hours"}
    data = without_times().rename(time="step")
    return data.assign_coords(time=((), 18, start), step=lead, valid_time=valid)


STORED = {
    "WRF's text": lambda: without_times().assign(
        Times=("time", np.array([f"2022-05-01_{h:02}:00:00" for h in (0, 6, 12)], "S19"))
    ),
    "ISO text": lambda: without_times().assign(when=("time", [d + ":00Z" for d in THREE])),
    "CDO's days": lambda: run(20220501 + np.arange(3) / 4, 1, {"units": "day as %Y%m%d.%f"}),
    "a forecast": forecast,
    "a file for each step of a forecast": lambda: [forecast().isel(step=k) for k in (2, 0, 1)],
    "a record that was never written": lambda: run([0, 6, 12, 9.97e36], 1),
}


@pytest.mark.parametrize("name", STORED)
def test_ways_to_store_the_time(name, tmp_path):
    made, paths = STORED[name](), []
    for k, each in enumerate(made if isinstance(made, list) else [made]):
        each.to_netcdf(path := tmp_path / f"{k}.nc")
        paths.append(path)
    data, said = read(paths)
    assert (dates(data), said) == (THREE, [])


@pytest.mark.parametrize("copy", ["days and milliseconds", "text", "none"])
def test_single_precision_times_are_corrected(copy):
    """At day 59,000 a float32 is good to 5.6 minutes, and the frames are 15 minutes apart."""
    minutes, since = 15 * np.arange(13), {"units": "days since 1858-11-17"}
    if copy != "none":
        minutes[5] += 4
    data = run((59_000 + minutes / 1440).astype("f4"), 1, since)
    if copy == "text":
        data["Times"] = "time", [f"2020-05-31T{m // 60:02}:{m % 60:02}:00.000000" for m in minutes]
    elif copy != "none":
        data["whole"] = "time", np.full(13, 59_000), since
        data["rest"] = "time", 60_000 * minutes, {"units": "msec since 00:00:00"}
    assert (read(data)[0].times - 59_000) * 1440 == pytest.approx(minutes, abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"times": "6h", "time_unit": HOURS["units"]},
        {"times": [0, 0.25, 0.5], "time_unit": "days since 2022-05-01"},
        {"times": ",".join(THREE)},
        {"times": np.array(THREE, "datetime64[ns]")},
    ],
)
def test_the_user_gives_the_times(options):
    files = [without_times().isel(time=k) for k in range(3)]
    for source in (files, without_times(), run([5, 5, 5], [1, 7, 13])):
        data, said = read(source, **options)
        assert (dates(data), said) == (THREE, [])
        assert strengths(data) == pytest.approx([1, 7, 13])


def test_times_that_are_missing_or_do_not_fit():
    files = [without_times().isel(time=k) for k in range(3)]
    for source, options, message in [
        (files, {}, "`times='6h'"),
        (files, {"times": "0,1"}, "lists 2 times, but the files hold 3"),
        (files, {"times": "-1"}, "must be positive"),
        (files, {"times": "soon"}, "not like"),
        (without_times(), {}, "`time_axis='time'"),
        (without_times().assign(a=("time", list("abc"))), {"time_axis": "a"}, "neither numbers"),
        (run([5, 5, 5], [1, 2, 3]), {}, "`times"),
    ]:
        with pytest.raises(fl.InputError, match=message):
            read(source, **options)


def test_files_in_the_order_of_a_shell_are_refused(tmp_path):
    for k in (1, 2, 10):
        STEADY.to_netcdf(tmp_path / f"out{k}.nc")
    with pytest.raises(fl.InputError, match="order"):
        read(sorted(tmp_path.iterdir()), times="1h")


@pytest.mark.parametrize(
    "runs",
    [
        [[0, 1, 2], [2, 3, 4]],
        [[2, 3, 4], [0, 1, 2, 3]],
        [[0, 1, 2, 1, 2, 3, 4]],
        [[0, 2, 4], [1, 3]],
    ],
    ids=["one frame", "two frames", "appended", "interleaved"],
)
def test_restarts_are_joined(runs):
    data, said = read([run(hours) for hours in runs])
    assert (data.times.tolist(), said) == ([0, 1, 2, 3, 4], [])
    assert strengths(data) == pytest.approx([1, 2, 3, 4, 5])


def test_a_repeated_frame_whose_time_was_rounded():
    days = (np.arange(12) / 24).astype("f4")
    files = [run(days, 1, {"units": f"days since 2022-05-01 {h:02}:00"}) for h in (0, 11)]
    assert read(files)[0].times * 24 == pytest.approx(np.arange(23), abs=1e-4)


def test_the_later_forecast_takes_over_in_whatever_order_the_files_come():
    files = [run([0, 1, 2, 3, 4], 1), run([2, 4, 6], 3)]
    for source in (files, files[::-1]):
        with pytest.raises(fl.InputError, match="`overlap"):
            read(source)
        start = (), 0, HOURS | {"standard_name": "forecast_reference_time"}
        data, said = read([each.assign_coords(reftime=start) for each in source], gaps="bridge")
        assert not said
        assert data.times.tolist() == [0, 1, 2, 4, 6]
        assert strengths(data) == pytest.approx([1, 1, 3, 3, 3])
        data, said = read(source, overlap="first", gaps="bridge")
        assert not said
        assert strengths(data) == pytest.approx([1, 1, 1, 1, 1, 3])


def test_forecasts_in_one_table_of_times():
    cycles = xr.concat([run([0, 6, 12], s).drop_vars("time") for s in (1, 2)], "cycle")
    cycles["valid"] = ("cycle", "time"), [[0, 6, 12], [12, 18, 24]], HOURS
    data, said = read(cycles, overlap="last")
    assert (data.times.tolist(), said) == ([0, 6, 12, 18, 24], [])
    assert strengths(data) == pytest.approx([1, 1, 2, 2, 2])


def test_members_of_an_ensemble_are_refused():
    members = [run([0, 1, 2], 1), run([0, 1, 2], 2)]
    with pytest.raises(fl.InputError, match=r"differ there by 50%.*`overlap"):
        read(members)
    assert strengths(read(members, overlap="last")[0]) == pytest.approx([2, 2, 2])


def test_a_missing_file():
    files = [run([hour]) for hour in (0, 6, 12, 24, 30)]
    (warning,) = read(files)[1]
    assert "between 2022-05-01 12:00 and 2022-05-02 00:00" in warning
    assert "`gaps" in warning
    assert not read(files, gaps="bridge")[1]
    with pytest.raises(fl.InputError, match="Frames are missing"):
        read(files, gaps="refuse")


@pytest.mark.parametrize("hours", [[0, 1, 2, 3, 6, 9, 12], 24 * np.cumsum([0, 31, 28, 31, 30, 31])])
def test_output_that_thins_out_or_follows_the_months_has_no_gap(hours):
    assert not read(run(hours))[1]


def test_clocks_on_different_calendars():
    ours = Clock("hours since 1950-01-01", "standard")
    theirs = Clock("seconds since 1970-01-01", "proleptic_gregorian")
    assert ours.convert(np.array([3600.0]), theirs) == 24 * (20 * 365 + 5) + 1
    # The Julian calendar, which "standard" is in the year 1, was then two days ahead.
    early = [Clock("days since 0001-01-01", name) for name in ("standard", "proleptic_gregorian")]
    assert early[0].convert(np.zeros(1), early[1]) == 2
    for other, message in (
        (Clock("hours"), "has none"),
        (Clock(ours.units, "noleap"), "calendars"),
        (Clock(ours.units, "julian"), "`calendar"),
    ):
        with pytest.raises(fl.InputError, match=message):
            ours.convert(np.zeros(1), other)


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
@pytest.mark.parametrize(
    "text",
    [
        "2024-01-25 06",
        "2024-1-25 6",
        "2024/01/25  06:00:00",
        "2024-01-25T06Z",
        "20240125T0600",
        "2024-01-25 06:00:0.0 0:00",
        "2024-01-25 07:30 +1:30",
        "2024-01-24 23:00-07",
        "2024-01-25 08:00 UTC+2",
        "25-JAN-2024 06:00",
        "25/01/2024 6:00 am",
    ],
)
def test_one_date_in_many_spellings(text, calendar):
    assert Clock(f"hours since {text}", calendar).date(0) == "2024-01-25 06:00"
    assert Clock("hours since 2024-01-25", calendar).instant(text) == 6


@pytest.mark.parametrize(
    "text", ["01/02/2024", "5 Jan 24", "Jan 2024", "2024-01-05 06:00 CST", "2024-02-30", "soon"]
)
def test_text_that_is_not_one_date_is_refused(text):
    with pytest.raises(fl.InputError, match=text):
        Clock("days since 2024-01-01").instant(text)


def test_odd_origins():
    for units, calendar, date in [
        ("hours since 1-1-1 00:00:0.0", "standard", "0001-01-01 00:00"),
        ("days since 2001-02-30 12", "360_day", "2001-02-30 12:00"),
        ("days after 1990", "standard", "1990-01-01 00:00"),
        ("seconds since 2008-09-05 12:00:00  ! NCDATE", "standard", "2008-09-05 12:00"),
        ("days since the start of the run", "standard", "t = 0 days"),
    ]:
        assert Clock(units, calendar).date(0) == date
    with pytest.raises(fl.InputError, match="several dates"):
        Clock("days since 01/02/2024")
    with pytest.raises(fl.InputError, match="how far apart"):
        Clock("days since spin-up").convert(np.zeros(1), Clock("days since release"))


def test_a_duration_with_a_unit_needs_a_clock_with_one():
    with pytest.raises(fl.InputError, match="unit of time"):
        Clock().duration("1h")
    assert Clock("0.002 s").rate_unit == "500 s-1"
