"""In the user's words: who had no chance of being followed to the end, and what to ask instead."""

from collections.abc import Sequence

from cfpt.data import Space
from cfpt.data.aim import Aim
from cfpt.data.reach import Unfollowed, rounded_down
from cfpt.policies.guideline import in_words

_MOST_NAMED = 3


def shortfalls(found: Sequence[Unfollowed], space: Space, aim: Aim) -> tuple[str, str]:
    """The finding, and the advice."""

    def sentence(each: Unfollowed) -> str:
        who = (
            f"given {space.action_labels[each.who]}"
            if isinstance(each.who, int)
            else f"whose {in_words((each.who,), space)}"
        )
        what = f"was followed past time {aim.time_text(each.until)}"
        what = what if aim.is_timed else "has a known outcome"
        return f"Of the {each.patients:,} patients {who}, next to none {what}."

    advice = "Leave them out, as env.where can, or use an outcome that they have."
    if aim.is_timed and (time := min(each.supported for each in found)) > 0:
        advice = f"Every group supports env.follow_up={aim.time_text(rounded_down(time * 0.999))}."
    return " ".join(map(sentence, found[:_MOST_NAMED])), advice
