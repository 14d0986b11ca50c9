"""True reward and its CF-PE estimate as eta and lambda vary."""

from matplotlib import colormaps
from matplotlib.lines import Line2D

from cfpt.runs.pages import style
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults


def draw(part: PartResults, page: Page) -> None:
    if part.rows[["eta", "lambda"]].isna().any(axis=None):
        page.note("The study of eta and lambda needs a baseline that uses both, such as cfpt.")
        return
    figure, ((axes,),) = style.panels(1, 1, 6.2, 3.8)
    scores = part.rows.melt(["eta", "lambda"], ["true_reward", "cfpe"], "score", "reward")
    numbers = style.means_of(scores, ["score", "eta", "lambda"], "reward")
    for (eta, score), own in numbers.groupby(["eta", "score"]):
        line = {"label": f"η = {eta:g}"} if score == "true_reward" else {"linestyle": ":"}
        style.band(axes, own, "lambda", color=colormaps["viridis"](0.9 * eta), **line)
    axes.set(xlabel="λ (0 follows the source policy, 1 ignores it)", ylabel="Reward")
    kinds = [
        Line2D([], [], color="black", label="True reward"),
        Line2D([], [], color="black", linestyle=":", label="CF-PE"),
    ]
    figure.legend(handles=axes.get_legend_handles_labels()[0] + kinds, loc="outside right upper")
    page.figure(
        part.name, figure, "CFPT as eta and lambda vary", style.seeds_note(part.rows), numbers
    )
