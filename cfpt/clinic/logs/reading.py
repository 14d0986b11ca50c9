"""Read a target's log, and a source's log or summary, under one scheme."""

from dataclasses import replace
from functools import cache

import numpy as np

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.table import LogTable
from cfpt.clinic.logs.columns.names import REPLACED_BY_EVENT, listed, matching, named
from cfpt.clinic.logs.episodes.steps import read_steps
from cfpt.clinic.logs.features.profiles import Profile
from cfpt.clinic.logs.features.schemes import choose_scheme
from cfpt.clinic.logs.files.parsing import parse_file
from cfpt.clinic.logs.files.typed import from_frame
from cfpt.clinic.logs.joining.several import common_scheme, without_counts
from cfpt.clinic.logs.joining.spellings import spelt_alike
from cfpt.clinic.logs.joining.summary import is_summary, load_summary
from cfpt.clinic.logs.joining.vocabulary import Log, check_features, log_of
from cfpt.clinic.logs.layouts.decisions import decisions_of
from cfpt.clinic.logs.options import Frame, Layout, LogFile
from cfpt.clinic.logs.outcomes.goals import Goal, goal_of, question, sign_of
from cfpt.clinic.logs.outcomes.kinds import cuts_between
from cfpt.clinic.logs.outcomes.late_starts import question_starts
from cfpt.clinic.logs.outcomes.rewards import follow_rewards
from cfpt.clinic.logs.outcomes.schedules import without_extra_visits
from cfpt.clinic.logs.outcomes.survival import follow_event
from cfpt.clinic.logs.outcomes.visits import decided_once, without_early
from cfpt.clinic.logs.rows.choosing import chosen_rows
from cfpt.clinic.logs.rows.crossovers import by_period
from cfpt.clinic.logs.rows.timeline import Timeline, read_timeline
from cfpt.data.snapshots import Snapshot
from cfpt.errors import InputError

Content = Snapshot | Frame


def read_logs(
    files: dict[str, tuple[LogFile, Content]], layout: Layout, target_sites: tuple[str, ...]
) -> dict[str, Log]:
    """`files` has any of "source", "source 2" and so on, and then "target"."""

    _check_keys(layout)

    @cache  # One table may hold both logs. It is then read as the target's, which comes first.
    def table_of(content: Content, file: LogFile) -> tuple[LogTable, Layout]:
        columns = layout.columns
        if isinstance(content, Frame):
            is_shared = all(each is content for _, each in files.values())
            name = "the DataFrame" if is_shared else f"the {key} DataFrame"
            table = from_frame(
                content.table, name, 0, counted="events" if layout.window else "rows"
            )
        elif layout.window:
            coded = columns.model_copy(update={"code": columns.code or ("code",)})
            table = parse_file(content, file, coded, site)
        else:
            table = parse_file(content, file, columns, site)
        table = chosen_rows(table, layout, site)
        return decisions_of(table, file, layout, site) if layout.window else (table, layout)

    stored, read = {}, {}
    for key, (file, content) in reversed(files.items()):
        site = key.split()[0]
        if isinstance(content, Frame) or not is_summary(content):
            table, own = table_of(content, file.model_copy(update={"site": None}))
            read[key] = read_timeline(table, file, own, site, target_sites)
        elif site == "source":
            stored[key] = content
        else:
            raise InputError(
                f"env.target.path={content.name} is a summary, and the target needs its episodes."
            )
    if not read:
        raise InputError(f"{files['source'][0].path} is a summary already. Give the source's log.")
    # Without a goal the reading goes on, so that any fault in the file is named first.
    goal = goal_of(list(read.values()), layout)
    layout = layout.model_copy(update={"goal": goal})
    read = {key: _with_goal(timeline, goal) for key, timeline in read.items()}
    summaries = {key: load_summary(content, layout) for key, content in stored.items()}
    read = dict(zip(read, spelt_alike(list(read.values()), list(summaries.values())), strict=True))
    read = {key: by_period(timeline) for key, timeline in read.items()}
    keys, shared = [key for key in files if key in read], list(summaries.values())[::-1]
    features = [each.features for each in shared]
    features += [[c.name for c in timeline.cells.roles["state"]] for timeline in read.values()]
    if len(files) > 1:
        read["target"] = replace(read["target"], cells=replace(read["target"].cells, may_wait=True))
    follow = follow_event if layout.columns.event else follow_rewards
    followed = [without_early(follow(_sharing(read[key], features))) for key in keys]
    followed = decided_once(followed, any(each.has_several_decisions for each in shared))
    followed = list(map(without_extra_visits, followed))
    for each in followed:
        question_starts(each)
    timelines = [each.decisions for each in followed]
    *others, (name, names) = [(each.name, each.features) for each in shared] + [
        (t.cells.name, [column.name for column in t.cells.roles["state"]]) for t in timelines
    ]
    for other, theirs in others:
        check_features((other, name), (theirs, names))
    is_lone = len(shared) == len(timelines) == 1
    if is_lone:
        _check_against(shared[0], timelines[-1])
        scheme = shared[0].scheme
    else:
        scheme = common_scheme(shared, timelines) if shared else choose_scheme(timelines)
        if scheme.readings or len(timelines) > 1:
            summaries = {key: without_counts(each) for key, each in summaries.items()}
    steps = {key: read_steps(timelines[i], followed[i], scheme) for i, key in enumerate(keys)}
    if scheme.readings and not is_lone:
        ends = [
            each.episodes.reward[each.episodes.last_steps[each.ended]] for each in steps.values()
        ]
        scheme = scheme._replace(end_cuts=cuts_between(sign_of(layout) * np.concatenate(ends)))
    logs = summaries | {key: log_of(each, scheme) for key, each in steps.items()}
    if goal is None:
        raise question(timelines[-1])
    return {key: logs[key] for key in files}


def _with_goal(timeline: Timeline, goal: Goal | None) -> Timeline:
    layout = timeline.cells.layout.model_copy(update={"goal": goal})
    return replace(timeline, cells=replace(timeline.cells, layout=layout))


def _check_keys(layout: Layout) -> None:
    """A key that belongs to another layout or outcome would be ignored in silence."""
    columns = layout.columns
    is_long = columns.code or columns.value or layout.start is not None or layout.combine != "auto"
    if is_long and not layout.window:
        raise InputError(
            "env.window is not set. A table of events needs the time between decisions, as in 4h."
        )
    if not columns.event:
        if (
            columns.event_time
            or layout.survival != "share"
            or (layout.follow_up and not layout.window)
        ):
            raise InputError(
                "env.columns.event is not set. Name the column that says who had the event."
            )
        return
    if not columns.event_time and not layout.window:
        raise InputError(
            "env.columns.event_time is not set. Name the column with the time of the event, or of "
            "the last contact."
        )
    roles = ("reward",) if layout.window else REPLACED_BY_EVENT
    clashes = [f"columns.{role}" for role in roles if getattr(columns, role)]
    clashes += ["rewards"] * bool(layout.rewards) + ["ending"] * (layout.ending != "auto")
    if clashes:
        raise InputError(f"env.columns.event says how episodes end. Leave out env.{clashes[0]}.")


def _sharing(timeline: Timeline, features: list[list[str]]) -> Timeline:
    """A column that the reader added to the state stays only if every log has it."""
    cells = timeline.cells
    lone = [name for name in cells.implied if not all(matching(each, name) for each in features)]
    if not lone:
        return timeline
    cells.findings.guesses.append(f"the other log's state has no {listed(lone)}, so it is left out")
    kept = [column for column in cells.roles["state"] if column.name not in lone]
    return replace(timeline, cells=cells.with_role("state", *kept))


def _check_against(summary: Log, target: Timeline) -> None:
    """A summary has fixed how states and actions are read."""
    scheme, cells = summary.scheme, target.cells
    fixed = [r.cuts for r in scheme.readings or ()] + [dose.cuts for dose in scheme.doses or ()]
    if any(cuts not in fixed for cuts in (cells.layout.cuts or {}).values()):
        raise InputError(
            f"{summary.name} was made with other cuts than env.cuts. Leave that out, or have the "
            "source exported with it."
        )
    for role in ("state",) * (not scheme.readings) + ("action",) * (not scheme.doses):
        for place in range(len(cells.roles[role])):
            profile = Profile([target], role, place)
            if profile.is_fractional and not profile.is_among(cells.layout.columns.discrete or ()):
                raise InputError(
                    f"{cells.name}: {profile.name} is continuous, and {summary.name} holds it as "
                    f"labels. Have the source exported with env.columns.continuous={profile.name}."
                )


def site_sizes(file: LogFile, content: Content, layout: Layout) -> dict[str, int]:
    if not layout.columns.site:
        raise InputError("env.columns.site is not set. Name the column that tells sites apart.")
    if isinstance(content, Frame):
        table = from_frame(content.table, "the DataFrame", 0)
    else:
        table = parse_file(content, file, layout.columns, "target")
    table = chosen_rows(table, layout, "target")
    place = named(table.header, layout.columns.site[0], "env.columns.site", table.name)[0]
    codes, names = values.labels(table.columns[place], file.decimal or ".")
    sizes = np.bincount(codes[codes >= 0], minlength=len(names))
    return dict(zip(names, sizes.tolist(), strict=True))
