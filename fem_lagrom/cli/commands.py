"""Lists the commands, and defines the short ones.

Each imports what it needs when it runs. So `--help` is quick, and `predict` never loads Firedrake.
"""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from fem_lagrom import __version__
from fem_lagrom.cli.assimilate import assimilate
from fem_lagrom.cli.forecast import forecast
from fem_lagrom.cli.ftle import ftle
from fem_lagrom.cli.options import Changes, Overwrite, VelocityFiles, with_reading_flags
from fem_lagrom.cli.paths import paths
from fem_lagrom.cli.predict import predict
from fem_lagrom.core.checks import unknown
from fem_lagrom.core.terminal import say
from fem_lagrom.readers.options import ReadOptions

_OUTSIDE_TOLERANCE = 3

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _version(wanted: bool) -> None:
    if wanted:
        say(f"fem-lagrom {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_version, help="Print the version.")
    ] = False,
) -> None:
    """Lagrangian reduced order models of transport, on Firedrake."""


@app.command()
def study(
    case: Annotated[str, Argument(help="A built-in name or a TOML file.")],
    out: Annotated[Path, Option(help="The folder for the results.")],
    settings: Changes = None,
    overwrite: Overwrite = False,
) -> None:
    """Run or resume a study: full model, bases, reduced models and report."""
    from fem_lagrom.study.case import load_case

    loaded = load_case(case, settings or ())

    # It is imported late, since Firedrake is slow to load.
    from fem_lagrom.study.run import run_case

    say(str(run_case(loaded, out, overwrite)))


@app.command()
def reduce(
    case: Annotated[str, Argument(help="A built-in name or a TOML file.")],
    out: Annotated[Path, Option(help="The model's file, such as model.h5.")],
    settings: Changes = None,
    overwrite: Overwrite = False,
) -> None:
    """Make a reduced model that meets a tolerance, and measure its error. A stopped run resumes."""
    from fem_lagrom.study.case import load_case

    loaded = load_case(case, settings or ())

    # It is imported late, since Firedrake is slow to load.
    from fem_lagrom.cli.outputs import Output, claim_outputs
    from fem_lagrom.core.parallel.ranks import on_root
    from fem_lagrom.study.reducing import StoredReduction

    stored = StoredReduction(loaded, out)
    if not overwrite and stored.is_finished():
        say(f"{stored.summary()}\n'{out}' is already up to date.")
    else:
        problem = stored.problem
        outputs = claim_outputs(problem.files_read(), [Output(out, (".h5", ".hdf5"))], overwrite)
        with ExitStack() as stack:
            claim = on_root(problem.comm, lambda: stack.enter_context(outputs))
            result = stored.run(overwrite, claim.write)
        folder = stored.folder.path
        say(f"{result}\n\nWrote '{out}'. Its basis, evidence and any runs are in '{folder}'.")
    if not stored.meets_tolerance:
        raise typer.Exit(_OUTSIDE_TOLERANCE)


@app.command()
def init(case: Annotated[str, Argument(help="A built-in name.")] = "four-gyre-quick") -> None:
    """Print a built-in case as commented TOML."""
    from fem_lagrom.study.case import built_in_cases

    if case not in (cases := built_in_cases()):
        raise unknown("case", case, cases)
    say(cases[case].read_text(encoding="utf-8").rstrip())


app.command()(predict)
app.command()(ftle)
app.command()(forecast)
app.command()(assimilate)
app.command()(paths)


@app.command()
@with_reading_flags
def inspect(
    files: VelocityFiles,
    out: Annotated[
        Path | None, Option(help="A .png file [default: FILE_inspect.png, in this folder].")
    ] = None,
    start: Annotated[str | None, Option(help="The time or ISO date of the frame to draw.")] = None,
    overwrite: Overwrite = False,
    *,
    reading: ReadOptions,
) -> None:
    """Show how your velocity files would be read, and draw one frame."""
    from fem_lagrom.cli.inspect import inspect_files

    inspect_files(files, reading, out, start, overwrite)


@app.command()
def doctor() -> None:
    """Check the installation, and say how to fix any problem."""
    from fem_lagrom.cli.doctor import examine

    raise typer.Exit(0 if examine() else 1)
