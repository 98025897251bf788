"""`fem-lagrom ftle`: it checks where the results go, and hands the work on."""

from fem_lagrom.cli.ftle_pictures import is_our_picture
from fem_lagrom.cli.ftle_request import Request
from fem_lagrom.cli.outputs import require_free
from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.core.files import existing_file, is_checkpoint
from fem_lagrom.core.terminal import is_first_rank, say
from fem_lagrom.gridded.ftle import DIAGNOSTICS
from fem_lagrom.structures.curves import SUFFIXES


def _require_room(request: Request, overwrite: bool) -> None:
    for source in request.files:
        existing_file(source, "velocity file")
        require_free(request.out, source, overwrite, (".nc", ".nc4", ".vtu"))
        if request.curves:
            require_free(request.curves, source, overwrite, SUFFIXES, "--curves")
    if request.curves and request.curves.resolve() == request.out.resolve():
        raise InputError("--curves and --out name one file. Give each its own.")
    if request.movie and request.wants_vtu:
        raise InputError("A series needs a time axis, so give --out a name that ends in .nc.")
    # x.nc and x.vtu share a picture. The user never named it, so not even --overwrite is consent.
    for picture in filter(None, (request.picture, request.movie)):
        if picture.exists() and not is_our_picture(picture):
            raise InputError(
                f"The picture would replace '{picture}', which fem-lagrom did not draw. Move that "
                "away, or give --out another name."
            )


def write_ftle(request: Request, overwrite: bool) -> None:
    if request.diagnostic not in DIAGNOSTICS:
        raise unknown("diagnostic", request.diagnostic, DIAGNOSTICS)
    _require_room(request, overwrite)
    if is_checkpoint(request.files[0]):
        from fem_lagrom.cli.ftle_checkpoint import from_checkpoint

        from_checkpoint(request)
    elif is_first_rank():
        from fem_lagrom.cli.ftle_netcdf import from_netcdf

        from_netcdf(request)
    *others, last = filter(None, (request.out, request.curves, request.movie, request.picture))
    say(f"Wrote {', '.join(map(str, others))} and {last}")
