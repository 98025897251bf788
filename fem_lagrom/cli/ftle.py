"""`fem-lagrom ftle`, which computes a diagnostic of the user's files.

It checks where the results will go, computes the field, and passes that to `dataset_results` or
`mesh_results` to be written.
"""

from fem_lagrom.cli.dataset_results import write_dataset
from fem_lagrom.cli.ftle_request import FtleRequest
from fem_lagrom.cli.inputs import Inputs
from fem_lagrom.cli.outputs import Claim, Output, claim_outputs
from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.core.terminal import say, stages
from fem_lagrom.transport.curves.curves import SUFFIXES
from fem_lagrom.transport.diagnostics import DIAGNOSTICS, named_diagnostic
from fem_lagrom.transport.flows.file_flow import FileFlow


def write_ftle(inputs: Inputs, request: FtleRequest, overwrite: bool) -> None:
    if request.diagnostic not in DIAGNOSTICS:
        raise unknown("diagnostic", request.diagnostic, DIAGNOSTICS)
    if request.movie and request.wants_vtu:
        raise InputError("A series needs a time axis, so give --out a name that ends in .nc.")
    if not inputs.needs_this_rank:
        return
    outputs = [
        Output(request.out, (".nc", ".nc4", ".vtu")),
        Output(request.curves, SUFFIXES, "--curves"),
    ]
    pictures = [request.movie, request.picture] if request.movie else [request.picture]
    with claim_outputs(inputs.files_read(), outputs, overwrite, pictures) as claim:
        _compute_and_write(inputs, request, claim)
    say(f"Wrote {claim}")


def _compute_and_write(inputs: Inputs, request: FtleRequest, claim: Claim) -> None:
    flow = inputs.flow()
    if not isinstance(flow, FileFlow) and request.every is not None:
        raise InputError(
            "--every does not apply to a CheckpointFile. Run one --start at a time, or use "
            "FTLE(...).compute(open_flow(...), every=...) from Python."
        )
    if request.curves and len(flow.coordinates.names) != 2 and isinstance(flow, FileFlow):
        raise InputError("Curves are found in fields on a plane or a map. Leave out --curves.")
    horizon = flow.clock.duration(request.horizon)
    region = None if request.region is None else request.region.split(",")
    diagnostic = named_diagnostic(
        request.diagnostic,
        horizon,
        request.steps,
        request.precision,
        resolution=request.resolution,
        region=region,
    )
    start = flow.default_start(horizon < 0) if request.start is None else request.start
    with stages() as stage:
        result = diagnostic.compute(
            flow, request.start, every=request.every, last=request.last, progress=stage("Particles")
        )
    if isinstance(flow, FileFlow):
        write_dataset(request, claim, result.assign_attrs(horizon=horizon))
    else:
        from fem_lagrom.cli.mesh_results import write_function  # It loads Firedrake.

        write_function(request, claim, flow, result, flow.clock.instant(start), horizon)
