"""The command line's Hydra side.

Hydra composes configs and answers --help, --cfg and --info. Its own run loop is not used: that
composes a sweep's base config without the swept groups, and launches each point alone.
"""

import os
import sys
from argparse import ArgumentParser, Namespace
from typing import Any

import hydra
from hydra._internal.utils import get_args_parser
from hydra.core.global_hydra import GlobalHydra
from hydra.core.object_type import ObjectType

from cfpt.errors import InputError
from cfpt.runs.config.hydra_app import CONFIG_DIR, configs_from, search_path_of
from cfpt.runs.config.hydra_errors import plain_errors
from cfpt.runs.config.shell_words import OVERRIDE, for_hydra
from cfpt.runs.consent import Consent
from cfpt.runs.records import MANIFEST
from cfpt.runs.results import Results
from cfpt.runs.start_up import add_trust_flag, import_from_here


def main(arguments: list[str]) -> None:
    import_from_here()
    add_trust_flag(ours := ArgumentParser(add_help=False, allow_abbrev=False))
    trusting, arguments = ours.parse_known_args(arguments)
    # Hydra's parser refuses a flag such as -m between two overrides.
    words = [word for word in arguments if _is_override(word)]
    flags = [word for word in arguments if not _is_override(word)]
    given = get_args_parser().parse_args([*words, *flags])
    _check_flags(given)
    is_sweep = given.multirun or "hydra.mode=MULTIRUN" in words
    overrides = for_hydra(given.overrides, is_sweep)
    main_dir = os.path.abspath(given.config_path or CONFIG_DIR)
    consent = _consent_for(given, trusting.trust, overrides)
    with plain_errors():
        if consent:
            with configs_from(main_dir, given.config_dir):
                consent.to_search(search_path_of(given.config_name or "config", []))
        if given.help:
            given.overrides = overrides
            with configs_from(main_dir, given.config_dir):
                return _show_help(given)
        if given.hydra_help or given.cfg or given.info or given.shell_completion:
            own = overrides if not given.shell_completion else given.overrides
            rest = [flag for flag in flags if flag not in given.overrides]
            _let_hydra_answer([*own, *rest, "--config-path", main_dir])
            return
        from cfpt.runs.coordinator import run

        with configs_from(main_dir, given.config_dir):
            run(overrides, given.config_name or "config", given.multirun, consent=consent)


def _consent_for(given: Namespace, trusted: list[str], overrides: list[str]) -> Consent | None:
    """A run's folder can be given in place of the configs."""
    folders = filter(None, (given.config_path, given.config_dir))
    run = next((each for each in folders if os.path.exists(os.path.join(each, MANIFEST))), None)
    return Consent(Results(run), trusted, overrides) if run else None


def _is_override(word: str) -> bool:
    return word.startswith("~") or (not word.startswith("-") and bool(OVERRIDE.fullmatch(word)))


def _check_flags(given: Namespace) -> None:
    if given.experimental_rerun:
        raise InputError("--experimental-rerun is not supported. The same command resumes a run.")
    if given.resolve and not (given.cfg or given.help):
        raise InputError("--resolve goes with --cfg or --help.")
    if given.package and not given.cfg:
        raise InputError("--package goes with --cfg.")
    if (
        sum(map(bool, (given.run, given.multirun, given.cfg, given.info, given.shell_completion)))
        > 1
    ):
        raise InputError("Give only one of --run, --multirun, --cfg, --info, --shell-completion.")
    for flag, path in (("--config-path", given.config_path), ("--config-dir", given.config_dir)):
        if path and not os.path.isdir(path):
            raise InputError(f"{flag} {path} is not a directory. --config-name names the file.")


def _show_help(given: Namespace) -> None:
    application: Any = GlobalHydra.instance().hydra
    loader = application.config_loader

    def options(group_name: str, results_filter: Any = ObjectType.CONFIG, **_: Any) -> list[str]:
        return loader.repository.get_group_options(group_name, results_filter)

    # Hydra's own copies every config source for each listing, which is most of the wait.
    loader.get_group_options = options
    application.app_help(given.config_name or "config", get_args_parser(), given)


def _let_hydra_answer(arguments: list[str]) -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors instead of printing them.
    sys.argv[1:] = arguments
    hydra.main(str(CONFIG_DIR), "config", version_base="1.3")(_let_hydra_answer)()
