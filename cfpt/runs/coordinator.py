"""Carry out a command: plan, check, compute what is missing, then report and track."""

from contextlib import closing
from functools import partial

from hydra.core.utils import env_override

from cfpt.data.files import for_owner_only
from cfpt.errors import RunError
from cfpt.runs.config import hydra_options
from cfpt.runs.config.request import Request, request_for
from cfpt.runs.config.variables import IN_USE
from cfpt.runs.consent import Consent
from cfpt.runs.results import Origin
from cfpt.runs.start_up import collecting_seldom, importing
from cfpt.runs.tracking.background import Tracker


def run(
    overrides: list[str],
    config_name: str = "config",
    is_sweep: bool = False,
    origin: Origin | None = None,
    consent: Consent | None = None,
) -> None:
    with collecting_seldom():
        request = request_for(overrides, config_name, is_sweep, consent)
    # MLflow loads on another core, while this one loads JAX.
    with (
        env_override(dict(request.config.hydra.job.env_set)),
        closing(Tracker(preload=request.options.tracking.enabled)) as tracker,
    ):
        _run_plans(request, tracker, origin)


def _run_plans(request: Request, tracker: Tracker, origin: Origin | None) -> None:
    with importing():
        from cfpt.runs.compute.progress import shown_if_slow
        from cfpt.runs.config.plan import plans_for
        from cfpt.runs.one_run import carry_out, owning
        from cfpt.runs.preflight import check

    with collecting_seldom():
        cells = shown_if_slow(request.cells(), "Planning", request.sweep.size)
        plans, errors = plans_for(request, cells), []
    for plan in plans:
        check(plan)

    def run_all() -> None:
        for plan in plans:
            with owning(plan), for_owner_only(plan.has_patients):
                try:
                    task = partial(carry_out, plan, tracker, origin)
                    hydra_options.as_job(plan.whole_config, plan.directory, task)
                except RunError as error:
                    errors.append(str(error))

    names = {*request.composer.hidden.names, *request.config.hydra.job.env_set}
    with env_override({IN_USE: " ".join(sorted(names))}):
        hydra_options.as_command(request.config, request.composer.is_sweep, run_all)
    if errors:
        raise RunError("\n".join(errors))
