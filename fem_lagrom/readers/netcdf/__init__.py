"""Reads the velocity in ocean, weather and PIV files: NetCDF, Zarr and GRIB.

`reader.read_velocity` is the entry point, and its module lists the steps. The package `transport`
turns its result into a flow. These terms are used throughout:

- A *frame* is the velocity at one stored time. Its *arrays* are its two components, as stored.
- A *layout* is the geometry of the grid or mesh. Its *nodes* are where both components are known.
- *Land* has no velocity at any time. A *gap* has none at some times.
"""
