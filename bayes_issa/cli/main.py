"""The ``bayes-issa`` command. Each subcommand is imported only when it runs."""

import argparse
import gc
import io
import re
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from bayes_issa import __version__
from bayes_issa.cli.commands.experiment import add_experiments, experiment
from bayes_issa.cli.messages import Findings, say, shown_findings
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.importing import OBJECTS_A_SEARCH, quick_imports
from bayes_issa.data.tables.netcdf_record import FIT_FORMAT

_TRACK_OPTIONS = {
    "id": "the column of animals; or file, if each file is one",
    "time": "the column of times",
    "x": "the column of longitude or easting",
    "y": "the column of latitude or northing",
    "crs": "the coordinate system of x and y, such as EPSG:32611",
    "tz": "the zone of times that state none, such as America/Edmonton; needed if the model uses "
    "the sun or the hour",
    "date_order": "dmy, mdy or ymd, if the dates fit more than one",
    "clock_change": "drop, earlier or later, for times in the hour that the zone repeats or skips",
}
_CLEANING_OPTIONS = {
    "deployments": (str, "a table of id, start and end, or Movebank's reference data"),
    "after_capture": (str, "how long to leave out after capture, such as 3d"),
    "max_dop": (float, "the greatest dilution of precision"),
    "max_speed": (str, "such as 5km/h"),
    "max_spike": (float, "the longest trip to one fix and straight back, in metres"),
    "stopped": (str, "how long a collar lies still at the end of its track, such as 2d"),
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = _parsed(_with_offsets_joined(arguments))
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        # Redirected output on Windows has a code page, which may lack the letters of a name.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with shown_findings() as findings:
            with quick_imports():
                command = _command(options, findings, is_ours=arguments is None)
            if arguments is None:  # the process is ours, and its libraries need no clearing up
                gc.freeze()
                gc.set_threshold(OBJECTS_A_SEARCH)
            command()
    except BayesIssaError as error:
        say(f"Error: {error.in_model_file or error}")
        return 1
    except MemoryError:
        say(
            "Error: The computer ran out of memory. Close other programs, or ask for less: fewer "
            "controls or draws, or a map with a coarser resolution or smaller bounds."
        )
        return 1
    except KeyboardInterrupt:
        say("Stopped. Earlier results are as they were.")
        return 130
    return 0


def _parsed(arguments: list[str]) -> argparse.Namespace:
    """argparse would refuse rasters that follow an option."""
    parser = _parser()
    options, rest = parser.parse_known_args(arguments)
    if options.command == "init" and not any(word.startswith("-") for word in rest):
        options.rasters = [*options.rasters, *map(Path, rest)]
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    return options


def _with_offsets_joined(arguments: Sequence[str] | None) -> list[str]:
    """argparse would take the offset in ``--tz -07:00`` for an option."""
    joined: list[str] = []
    for argument in sys.argv[1:] if arguments is None else arguments:
        if joined[-1:] == ["--tz"] and re.match(r"-\d", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def _command(
    options: argparse.Namespace, findings: Findings, *, is_ours: bool
) -> Callable[[], None]:
    """Import what a command needs, unless its fit cannot be read.

    A second process would run a caller's script again, so only a process that `is_ours` starts one.
    """
    hints = {name: getattr(options, name, None) for name in _TRACK_OPTIONS}
    # If the arguments are swapped, the model file's reader says so.
    if options.command in ("ud", "report") and options.fit.suffix != ".toml":
        FIT_FORMAT.record(options.fit)
    if options.command == "inspect":
        from bayes_issa.cli.commands.inspect import inspect_tracks

        rules = {name: getattr(options, name) for name in _CLEANING_OPTIONS}
        return partial(inspect_tracks, options.tracks, hints, rules, as_json=options.json)
    if options.command == "init":
        from bayes_issa.cli.commands.init.command import init

        files = [options.tracks, *options.rasters]
        return partial(init, files, options.out, hints, options.interval)
    if options.command == "run":
        from bayes_issa.cli.commands.run import run

        parts = {
            "mapped": not options.no_map,
            "checked": not options.no_checks,
            "may_spawn": is_ours,
        }
        return partial(run, options.model, options.out, findings, options.scheduler, **parts)
    if options.command == "compare":
        from bayes_issa.cli.commands.compare import compare_saved_fits

        return partial(compare_saved_fits, options.fits, options.out)
    if options.command == "experiment":
        size = options.replicates, options.seed
        return partial(experiment, options.experiment, options.out, *size, options.scheduler)
    if options.command == "ud":
        from bayes_issa.cli.commands.ud import map_saved_fit

        return partial(map_saved_fit, options.fit, options.model, options.out, options.scheduler)
    if options.command == "report":
        from bayes_issa.cli.commands.report import report_saved_fit

        paths = options.fit, options.model, options.out
        return partial(report_saved_fit, *paths, options.scheduler, findings)
    from bayes_issa.cli.commands.demo import demo

    return partial(demo, options.out, findings, is_ours)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bayes-issa",
        description="From GPS fixes and rasters to habitat selection, movement and a map of "
        "space use, each with its uncertainty.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    demo = command("demo", "simulate a small herd and its landscape, and analyse them")
    init = command("init", "look at tracks and rasters, and write a first model file")
    init.add_argument(
        "tracks", type=Path, metavar="TRACKS", help="a file of fixes, or several of one kind"
    )
    init.add_argument(
        "rasters",
        type=Path,
        nargs="*",
        default=[],
        metavar="RASTER",
        help="the habitat, such as GeoTIFFs",
    )
    init.add_argument(
        "--out",
        type=Path,
        default=Path("model.toml"),
        metavar="FILE",
        help="a new file (default: model.toml)",
    )
    init.add_argument("--interval", help="of steps, such as 2h (default: from the fixes)")
    run = command("run", "fit a model file, and write tables, the fit, a map and a report")
    run.add_argument("model", type=Path, metavar="MODEL.toml", help="such as init writes")
    for each in (demo, run):
        each.add_argument("--out", type=Path, required=True, metavar="DIR", help="where to write")

    run.add_argument("--no-map", action="store_true", help="skip maps, ranges and connectivity")
    run.add_argument("--no-checks", action="store_true", help="skip the checks of the model")

    compare = command("compare", "rank saved fits by how well they predict a step left out")
    compare.add_argument(
        "fits", type=Path, nargs="+", metavar="FIT", help="folders of run, or their fit.nc"
    )
    compare.add_argument("--out", type=Path, metavar="FILE.csv", help="also write the table")

    inspect = command("inspect", "say what a file of tracks holds")
    inspect.add_argument("tracks", type=Path, nargs="+", metavar="TRACKS", help="files of fixes")
    inspect.add_argument("--json", action="store_true", help="print the counts as JSON")
    for name, meaning in _TRACK_OPTIONS.items():
        for each in (init, inspect):
            each.add_argument(f"--{name.replace('_', '-')}", help=meaning)
    for name, (kind, rule) in _CLEANING_OPTIONS.items():
        inspect.add_argument(f"--{name.replace('_', '-')}", type=kind, help=f"try a rule: {rule}")

    ud = command("ud", "map a saved fit on the layers that a model file names")
    ud.add_argument("fit", type=Path, metavar="FIT.nc", help="as run wrote it")
    ud.add_argument("model", type=Path, metavar="MODEL.toml", help="for its layers and [ud]")
    ud.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="FILE",
        help="a GeoTIFF (.tif), or NetCDF (.nc) with every draw",
    )

    report = command("report", "write the report of a saved fit again, without sampling")
    report.add_argument("fit", type=Path, metavar="FIT.nc", help="as run wrote it")
    report.add_argument(
        "model",
        type=Path,
        nargs="?",
        metavar="MODEL.toml",
        help="for its layers, [checks] and [ud]",
    )
    report.add_argument(
        "--out", type=Path, metavar="FILE", help="default: report.html beside the fit"
    )
    for each in (run, ud, report):
        each.add_argument(
            "--scheduler",
            metavar="ADDRESS",
            help="compute maps and slow checks on this Dask scheduler (default: the local cores)",
        )
    add_experiments(command("experiment", "run a simulation study of the method"))
    return parser
