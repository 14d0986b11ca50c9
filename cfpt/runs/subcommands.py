"""The subcommands. Anything else on the command line is for Hydra."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from filelock import FileLock

from cfpt.envs.example import write_example
from cfpt.envs.logs import Logs
from cfpt.errors import InputError, RunError
from cfpt.runs.config import hydra_app as app
from cfpt.runs.config.setups import build
from cfpt.runs.report_files import report, shared_files
from cfpt.runs.results import Results
from cfpt.runs.tracking import ui_server as ui
from cfpt.runs.tracking.mirror import Mirror, unreachable
from cfpt.settings import suggest


def dispatch(arguments: list[str]) -> None:
    parser = ArgumentParser(prog="cfpt")
    subparsers = parser.add_subparsers()

    command = subparsers.add_parser("ui", description="Compare runs in the MLflow UI.")
    command.add_argument("--port", type=int, help="default: the first free one from 5000")
    command.add_argument("--output-dir", default="outputs", help="where mlflow.db is")
    command.add_argument("--experiment", default="cfpt", help="the MLflow experiment to link to")
    command.set_defaults(run=lambda given: ui.serve(given.output_dir, given.experiment, given.port))

    command = subparsers.add_parser("report", description="Redraw a run from its saved results.")
    command.add_argument("directory")
    command.add_argument("--patients", nargs="+", help="episode ids or indices to draw")
    command.set_defaults(run=_report)

    command = subparsers.add_parser("sync", description="Send MLflow the results that it missed.")
    command.add_argument("directory")
    command.add_argument("--output-dir", help="where mlflow.db is; default: as in the run")
    command.set_defaults(run=_sync)

    command = subparsers.add_parser("export", description="Save a source log's shareable summary.")
    command.add_argument("log")
    command.add_argument("summary", help="the file to write, such as source.npz")
    command.add_argument("overrides", nargs="*", help="as for env=logs: env.columns.state=[hr,bp]")
    command.set_defaults(run=_export)

    command = subparsers.add_parser("example", description="Write two small simulated logs.")
    command.add_argument("directory")
    command.set_defaults(run=lambda given: print(write_example(Path(given.directory))))

    if arguments and arguments[0] in subparsers.choices:
        given = parser.parse_args(arguments)
        given.run(given)
    elif arguments and arguments[0].isidentifier():
        raise InputError(
            f"{arguments[0]} is neither key=value nor a command. "
            + suggest(arguments[0], list(subparsers.choices))
        )
    else:
        app.main()


def _report(given: Namespace) -> None:
    results = Results(given.directory)
    if given.patients:
        results.manifest["options"]["patients"] = given.patients
    print(report(results))
    print(f"Report: {results.directory / 'report.html'}")


def _export(given: Namespace) -> None:
    settings = app.env_config(["env=logs", *given.overrides])
    settings["source"]["path"] = given.log
    print(build("env", Logs, settings).export_source(given.summary))
    print(
        f"Summary: {given.summary}. It holds no episodes, but a count of 1 is one patient's step."
    )


def _sync(given: Namespace) -> None:
    results = Results(given.directory)
    if given.output_dir:
        results.manifest["options"]["output_dir"] = given.output_dir
    with FileLock(results.directory / ".lock"):
        try:
            mirror = Mirror(results)
            missed = len(mirror.unsent)
            mirror.finish(shared_files(results.directory))
        except Exception as error:
            raise RunError(f"{unreachable(error)} Nothing is lost; try again later.") from None
    total, unsent = len(results.points), len(mirror.unsent)
    print(f"Sent {missed - unsent:,} points. MLflow has {total - unsent:,} of {total:,}.")
