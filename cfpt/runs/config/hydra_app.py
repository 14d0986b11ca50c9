"""Where the configs are, and Hydra set up to compose them."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Any

import hydra
from hydra._internal.core_plugins.basic_sweeper import BasicSweeperConf
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

_PACKAGE = Path(__file__).parents[2]
# A wheel carries conf/ inside the package, and a checkout has it beside the package.
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
# The configs that a stored run keeps may name this sweeper, and must still compose.
ConfigStore.instance().store("cfpt", asdict(BasicSweeperConf()), group="hydra/sweeper")


@contextmanager
def configs_from(main_dir: str = str(CONFIG_DIR), extra_dir: str | None = None) -> Iterator[None]:
    """Set Hydra up to compose, with the search path of --config-path and --config-dir."""
    hydra.version.setbase("1.3")
    search_path = create_config_search_path(main_dir)
    if extra_dir:
        # A name that a later release builds in must not take the place of the user's own file.
        is_first = main_dir == str(CONFIG_DIR) and not Path(extra_dir, "config.yaml").exists()
        before = SearchPathQuery(provider="main" if is_first else "schema")
        search_path.prepend("command-line", f"file://{os.path.abspath(extra_dir)}", before)
    Hydra.create_main_hydra2("cfpt", search_path)
    # One command has one time, or a sweep's points would scatter over directories.
    OmegaConf.register_new_resolver("now", datetime.now().strftime, replace=True)
    try:
        yield
    finally:
        GlobalHydra.instance().clear()
        HydraConfig.instance().cfg = None


def search_path_of(config_name: str, overrides: Sequence[str]) -> list[Any]:
    """What Hydra would add to its search path. Only an override or the main config can set it."""
    loader: Any = GlobalHydra.instance().config_loader()
    main = loader.repository.load_config(config_name)
    written: Any = OmegaConf.to_container(main.config) if main else {}
    own = written.get("hydra") if isinstance(written, dict) else None
    paths = own.get("searchpath") if isinstance(own, dict) else own
    return [paths] * bool(paths) + [line for line in overrides if "searchpath" in line]
