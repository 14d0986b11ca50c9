"""The sections on what the other hospitals lend: a claim of its own, beside the verdict."""

from cfpt.clinic.findings.schema import Borrowing, Findings, SiteGain
from cfpt.runs.pages.document import Document
from cfpt.runs.pages.figures import MARKED, POLICY, PRACTICE

_MOST_SITES = 30


def draw_claim(report: Findings, page: Document) -> None:
    if found := report.borrowing:
        page.note("\n".join(in_words(found)), "What all sites together suggest")


def in_words(found: Borrowing) -> list[str]:
    n_sites, worth = len(found.sites), float(f"{found.worth:.2g}")
    sources = "the source" if n_sites == 1 else f"the {n_sites} other sites"
    lines = [f"No expected gain is given, since {found.withheld}."]
    if found.expected:
        mean, low, high = found.expected
        lines = [
            f"If this hospital resembles {sources}, the advice is expected to gain {mean:+.3g} "
            f"(95% interval {low:+.3g} to {high:+.3g}). That also needs every site's record to "
            "hold what drove treatment. It is not the verdict, which rests on this hospital's "
            "patients alone."
        ]
    if found.is_conflict:
        lines.append(
            f"The advice therefore leans less on {sources}. Check that all files code the actions "
            "and the outcome alike."
        )
    if untried := found.untried:
        lines.append(f"Warning: {', '.join(untried)} is advised, and is untried here.")
    lines.append(
        f"For the average effect, the {found.source_patients:,} patients elsewhere were worth "
        f"about {round(worth):,} of this hospital's own."
    )
    lines.append(
        f"One source cannot show how much sites differ. An action's effect is assumed to vary by "
        f"about {found.assumed_spread:.2g} between them (env.spread)."
        if n_sites == 1
        else f"Between like sites, an action's effect varies by about {found.spread:.2g}. "
        f"Before seeing them, {found.assumed_spread:.2g} was assumed (env.spread)."
    )
    return lines


def draw_sites(report: Findings, page: Document) -> None:
    found = report.borrowing
    if not found or not found.expected:
        return
    known = [(site, site.gain) for site in found.sites if site.gain]
    largest = sorted(known, key=lambda each: -each[0].patients)[:_MOST_SITES]
    if not largest:
        return
    rows = [
        (_label(site.name, site), gain, POLICY if site.chance > 0.5 else PRACTICE)
        for site, gain in sorted(largest, key=lambda each: -each[1].mean)
    ]
    if (target := found.target).gain:
        rows.append((_label("Target, own estimate", target), target.gain, "black"))
    rows.append(("Target, after borrowing", found.expected, MARKED))
    caption = (
        "What the advice would gain in this hospital's patients, by each site's own outcomes, with "
        "95% intervals. The advice was learned from these same patients, which flatters each "
        "site's own estimate. The target's own is thus not the verdict's, which allows for that."
    )
    if any(site.chance <= 0.5 for site, _ in largest):
        caption += " The target probably resembles the solid sites, and not the hollow ones."
    if len(known) > len(largest):
        caption += f" The largest {len(largest)} of {len(known)} sites are drawn."
    if len(known) < len(found.sites) or not target.gain:
        caption += " A site that did not compare the actions has no estimate of its own."
    page.forest("borrowing", rows, "Gain over current practice", "The sites", caption)


def _label(name: str, site: SiteGain) -> str:
    return f"{name} (n = {site.patients:,})"
