"""Make each site of a table the target in turn, for an experiment that asks for it."""

from cfpt.clinic.doubly_robust.diagnostics import FEWEST_EPISODES
from cfpt.clinic.env.logs import Logs
from cfpt.clinic.logs.columns.names import listed
from cfpt.envs.base import Environment
from cfpt.errors import InputError
from cfpt.runs.config.options import Part

_FEWEST_SITES, _MOST_SITES = 3, 8  # For an interval over sites; and a budget of time.
_TO_SCORE_ON = 60  # Patients. About half follow the advice, and the score needs 20 who do.


def over_sites(part: Part, env: Environment, skipped: dict[str, None]) -> Part:
    """What cannot be done is added to `skipped`."""
    if not isinstance(env, Logs):
        raise InputError("This experiment needs a table of several sites. Set env=logs.")
    sizes = env.sites()
    if kept := part.vary.get("env.keep"):
        return _with_patients_to_spare(part, sizes, kept, skipped)
    sites = [site for site, size in sizes.items() if size >= FEWEST_EPISODES]
    if small := [site for site in sizes if site not in sites]:
        skipped[f"sites with under {FEWEST_EPISODES} rows as targets: {listed(small, 12)}."] = None
    return part.model_copy(update={"vary": {"env.target.site": sites, **part.vary}})


def _with_patients_to_spare(
    part: Part, sizes: dict[str, int], kept: list[int], skipped: dict[str, None]
) -> Part:
    """The same sites at every size, and only the sizes that several sites can spare."""
    largest = sorted(sizes, key=lambda site: -sizes[site])[:_MOST_SITES]
    spare = {n: [s for s in largest if sizes[s] >= n + _TO_SCORE_ON] for n in kept}
    kept = [size for size in kept if len(spare[size]) >= min(len(sizes), _FEWEST_SITES)]
    if not kept:
        skipped["the gain against the target's size: too few sites have patients to spare."] = None
    vary = {"env.target.site": spare[max(kept)] if kept else [], **part.vary, "env.keep": kept}
    return part.model_copy(update={"vary": vary})
