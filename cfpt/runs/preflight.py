"""Read each environment's data and ask each method whether it can run, before any fit."""

from cfpt.envs.base import Environment
from cfpt.errors import InputError
from cfpt.pipeline import cohorts_for
from cfpt.runs.compute.progress import say, shown_if_slow
from cfpt.runs.compute.worker import task_for
from cfpt.runs.config.overrides import override_keys
from cfpt.runs.config.plan import Plan
from cfpt.runs.config.setups import Setup
from cfpt.runs.report_files import check_figures

_MOST_DESCRIBED = 3  # In the terminal. run.json has them all.


def check(plan: Plan) -> None:
    """Drops from the plan what an experiment asks for and this environment cannot give."""
    check_figures(plan.parts, plan.options.from_dir)
    setups: dict[Environment, dict[Setup, int]] = {}
    for point in plan.points.values():
        setups.setdefault(point.setup.env, {}).setdefault(point.setup, point.seeds[0])
    for first_seeds in shown_if_slow(setups.values(), "Checking environments"):
        first = next(iter(first_seeds))
        with first.reading("the data"):
            description = first.env.describe()
        if description:
            said = {*plan.descriptions.values()}
            if description not in said and len(said) < _MOST_DESCRIBED:
                print(description, flush=True)
            plan.descriptions |= {setup.key: description for setup in first_seeds}
        for setup, seed in first_seeds.items():
            task = task_for(setup, seed)
            plan.has_patients |= task.truth is None
            try:
                cohorts = cohorts_for(setup.method, task)
            except InputError as error:
                if "baseline" in override_keys(plan.overrides):
                    raise InputError(f"baseline={setup.name}: {error}") from None
                plan.drop(setup, str(error))
                continue
            setup.evaluation.check(task, cohorts)
            for patient in plan.options.patients or ():
                cohorts.target.index_of(patient)
    if not plan.parts:
        raise InputError(f"Nothing can run. {next(iter(plan.skipped), 'The experiment is empty.')}")
    for reason in plan.skipped:
        say(f"Skipping {reason}")
