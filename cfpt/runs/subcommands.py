"""The subcommands. Anything else on the command line is for Hydra.

Each imports what it needs when it runs, so that none waits for another's libraries.
"""

import os
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from cfpt.errors import InputError, RunError
from cfpt.names import find
from cfpt.runs.start_up import add_trust_flag, importing


def dispatch(arguments: list[str]) -> None:
    parser = ArgumentParser(prog="cfpt")
    subparsers = parser.add_subparsers()

    command = subparsers.add_parser("check", description="Say how a log is read; fit nothing.")
    command.add_argument("log")
    command.add_argument(
        "more", nargs="*", metavar="SOURCE_LOG | key=value", help="keys are as for env=logs"
    )
    command.set_defaults(run=_check)

    command = subparsers.add_parser("ui", description="Compare runs in the MLflow UI.")
    command.add_argument("--port", type=int, help="default: the first free one from 5000")
    command.add_argument("--output-dir", default="outputs", help="where mlflow.db is")
    command.add_argument("--experiment", help="the MLflow experiment to link to")
    command.set_defaults(run=_ui)

    command = subparsers.add_parser("report", description="Redraw a run from its saved results.")
    command.add_argument("directory")
    command.add_argument("--patients", nargs="+", help="episode ids or indices to draw")
    add_trust_flag(command)
    command.set_defaults(run=_report)

    command = subparsers.add_parser("rerun", description="Repeat or extend a run from its folder.")
    command.add_argument("directory")
    command.add_argument("overrides", nargs="*", metavar="key=value", help="such as seeds=20")
    add_trust_flag(command)
    command.set_defaults(run=_rerun)

    command = subparsers.add_parser("sync", description="Send MLflow the results that it missed.")
    command.add_argument("directory")
    command.add_argument("--output-dir", help="where mlflow.db is; default: as in the run")
    command.set_defaults(run=_sync)

    command = subparsers.add_parser("export", description="Save a source log's shareable summary.")
    command.add_argument("log")
    command.add_argument("summary", help="the file to write, such as source.npz")
    command.add_argument("overrides", nargs="*", help="as for env=logs: env.columns.state=[hr,bp]")
    command.add_argument(
        "--fewest", type=int, default=5, help="the fewest patients behind any count or fit (5)"
    )
    command.set_defaults(run=_export)

    command = subparsers.add_parser("example", description="Write two small simulated logs.")
    command.add_argument("directory")
    command.add_argument("--raw", action="store_true", help="continuous readings, with gaps")
    command.set_defaults(run=_example)

    if arguments and arguments[0] in subparsers.choices:
        given = subparsers.choices[arguments[0]].parse_intermixed_args(arguments[1:])
        given.run(given)
    elif "--version" in arguments:
        from importlib.metadata import version

        print(f"cfpt {version('cfpt')}")
    elif arguments and arguments[0].isidentifier():
        from cfpt.settings import suggest

        raise InputError(
            f"{arguments[0]} is neither key=value nor a command. "
            + suggest(arguments[0], list(subparsers.choices))
        )
    else:
        with importing():
            from cfpt.runs import command_line

        command_line.main(arguments)


def _log_settings(overrides: list[str], **paths: Any) -> dict[str, Any]:
    from cfpt.runs.config.composer import env_config

    settings = env_config(["env=logs", *overrides])
    for site, path in paths.items():
        settings[site]["path"] = path
    return settings


def _check(given: Namespace) -> None:
    from cfpt.runs.config.shell_words import OVERRIDE

    files = [word for word in given.more if os.path.exists(word) or not OVERRIDE.fullmatch(word)]
    paths = {"target": given.log} | (
        {"source": files[0] if len(files) == 1 else files} if files else {}
    )
    settings = _log_settings([word for word in given.more if word not in files], **paths)
    from cfpt.settings import SettingError

    try:
        print(find("check_logs")(settings))
    except SettingError as error:
        raise (error if error.key.startswith("env") else error.under("env")) from None


def _ui(given: Namespace) -> None:
    from cfpt.runs.config.options import default_experiment
    from cfpt.runs.tracking.ui_server import serve

    serve(given.output_dir, given.experiment or default_experiment(), given.port)


def _report(given: Namespace) -> None:
    from cfpt.data.files import for_owner_only
    from cfpt.runs.consent import Consent
    from cfpt.runs.report_files import report
    from cfpt.runs.results import Results

    results = Results(given.directory)
    results.check_whole()
    Consent(results, given.trust).to_draw()
    if given.patients:
        results.manifest["options"]["patients"] = given.patients
    with for_owner_only(results.has_patients):
        print(report(results))
    print(f"Report: {results.directory / 'report.html'}")


def _rerun(given: Namespace) -> None:
    with importing():
        from cfpt.runs.rerun import rerun

    rerun(given.directory, given.overrides, given.trust)


def _export(given: Namespace) -> None:
    from cfpt.settings import build

    settings = _log_settings(given.overrides, source=given.log)
    print(build("env", find("Logs"), settings).export_source(given.summary, given.fewest))


def _example(given: Namespace) -> None:

    print(find("write_example")(Path(given.directory), raw=given.raw))


def _sync(given: Namespace) -> None:
    from cfpt.data.files import for_owner_only
    from cfpt.runs.results import Results
    from cfpt.runs.tracking.connection import unreachable
    from cfpt.runs.tracking.mirror import mirroring

    results = Results(given.directory)
    if given.output_dir:
        results.manifest["options"]["output_dir"] = given.output_dir
    try:
        with for_owner_only(results.has_patients), mirroring(results) as mirror:
            missed = len(mirror.unsent)
            mirror.finish()
    except Exception as error:
        raise RunError(f"{unreachable(error)} Nothing is lost; try again later.") from None
    total, unsent = len(results.points), len(mirror.unsent)
    sent = missed - unsent
    print(f"Sent {sent:,} point{'s' * (sent != 1)}. MLflow has {total - unsent:,} of {total:,}.")
