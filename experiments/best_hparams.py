"""The paper's table of the best weights per target, from a sweep's saved results."""

from cfpt.errors import InputError
from cfpt.runs.experiments import sweep
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults, Results

_HOW = (
    "The table of best weights per target is built from a sweep. Run "
    "cfpt -m 'env.target.p_diabetes=range(0,1.01,0.1)' 'w=range(0,1.01,0.1)' "
    "'eta=range(0,1.01,0.1)' 'lambda=range(0,1.01,0.1)' and pass its directory as from=DIR."
)


def check(from_dir: str | None, is_alone: bool) -> None:
    if from_dir is not None:
        _sweep(from_dir)
    elif is_alone:
        raise InputError(_HOW)


def draw(part: PartResults, page: Page) -> None:
    if (from_dir := part.option("from")) is None:
        page.note(_HOW)
    else:
        sweep.best_settings(_sweep(from_dir), page, part.name)


def _sweep(directory: str) -> PartResults:
    results = Results(directory)
    results.check_whole()
    if "sweep" not in results.manifest["parts"] or (part := results.part("sweep")).rows.empty:
        raise InputError(f"from={directory} holds no sweep's results. {_HOW}")
    return part
