import pytest
import xarray as xr

import fem_lagrom as fl
from fem_lagrom.cli.wording import with_flags


def test_the_command_names_the_flag_of_an_argument_that_a_check_refused():
    with pytest.raises(fl.InputError, match=r"^resolution must") as caught:
        fl.FTLE(1.0, resolution=0)
    assert with_flags(str(caught.value), "ftle").startswith("--refine must")
    assert with_flags("It must stay.", "ftle") == "It must stay."


def test_a_file_that_holds_no_field_is_named(tmp_path):
    xr.Dataset({"u": ("x", [1.0])}).to_netcdf(tmp_path / "sea.nc")
    with pytest.raises(fl.InputError, match="holds no result of a diagnostic"):
        fl.ridges(tmp_path / "sea.nc")
    with pytest.raises(fl.InputError, match="cannot be read back"):
        fl.LagrangianField(tmp_path / "field.vtu")
