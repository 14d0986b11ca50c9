"""Remove each safeguard of the judge in turn, in a copy of the package. Its test must then fail.

python benchmarks/safeguards.py [WORD ...]
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parents[1]
# By file: the safeguard, what is left without it, and words from the name of its test.
SAFEGUARDS = {
    "doubly_robust/held_out.py": [
        ("self.effective >= FEWEST_EFFECTIVE and ", "", "a_handful_of_patients"),
        (" and is_whole", "", "weights_that_lose_patients"),
        ("self.is_usable and ", "", "a_hidden_class_that_explains"),
        (" and self.effective >= _AMPLE * self.patients", "", "dying_weights"),
        ("max(found.error, least)", "found.error", "a_small_arm_with_no_events"),
        ("max(found.error, rounding)", "found.error", "rounding_is_no_gain"),
        ("found.freedom, effective,", "found.freedom,", "few_effective_patients"),
        (" and self.clusters > FEWEST_CLUSTERS", "", "one_clinic_is_one"),
        ("unknown > _MOST_UNMODELLED", "False", "states_that_it_has_no_term_for"),
        ("if effective < FEWEST_EFFECTIVE", "if False", "where_nobody_went"),
        ("is_clear(skill, _SLIGHT_MISFIT)", "False", "its_errors_are_predictable"),
        ("found.error, with_fits, pooled", "found.error, pooled", "the_weights_lean_on"),
        ("if not self._is_skewed or", "if True or", "missed_the_long_tail"),
        ("if all(each.overlap(s)", "if any(each.overlap(s)", "a_share_that_both_bear"),
    ],
    "judge/judgement.py": [
        (" if c.is_fatal]", " if False]", "a_late_start"),
        ("shrinkage * max", "0 * max", "the_best_of_many_arms"),
        (", gain.mean - gain.low, value.mean - value.low)", ", np.inf)", "its_own_interval"),
        ("[held_out, saved]", "[held_out]", "patients_that_it_never_saw"),
        ("not saved.overlap().is_sound", "False", "the_saved_policy_must_stay"),
        ("if not is_believed:", "if False:", "a_handful_of_patients"),
        ("[*self.checks, *more]", "self.checks", "a_method_s_own_check"),
        ("value=_possible(value, practice, held_out)", "value=value", "beyond_the_possible"),
    ],
    "doubly_robust/adjustment.py": [
        ("len(cohorts.target.state) < _ENOUGH_STEPS", "False", "with_the_source_s_help"),
    ],
    "judge/second_looks.py": [
        ("in record.follow_up.doubts", "in ()", "an_unmapped_code"),
        ("looks += _without_doubted(nuisances)", "pass", "without_the_outliers"),
        ("if randomised and", "if False and", "pooled_trials"),
        ("chance < FALSE_ALARMS", "False", "may_explain_the_loss"),
    ],
    "judge/candidates.py": [
        ("self.online if parts_to_judge", "self.saved if parts_to_judge", "that_it_never_saw"),
    ],
    "doubly_robust/history.py": [
        ("skill.interval(FALSE_ALARMS).low > SLIGHT", "False", "no_line_can_see"),
        (" or is_clear(linear, _FAINT)", "", "a_habit_is_named"),
        (" or linear.interval(FALSE_ALARMS).low > 0", "", "however_faint"),
        ("(projected - implied)", "projected", "echoes_the_last_action"),
        ("skill = min(", "skill = max(", "confounding_by_a_lasting_state"),
        ("left.share < most", "True", "a_habit_is_named"),
        ("not left.is_strong and ", "", "no_line_can_see"),
    ],
    "doubly_robust/hidden_states.py": [
        (" or _echoes(model, logs)", "", "echoes_the_last_action"),
        ("self.simulated.seen == 0", "self.simulated.seen < 0", "a_hidden_class_that_explains"),
        ("[cell] > 0, followed, weight)", "[cell] < 0, followed, weight)", "a_hidden_class_that"),
    ],
    "judge/checks.py": [
        ("if not record.unfollowed", "if True", "a_short_arm"),
        ("sorted(spread)[-2] > FEWEST_CLUSTERS", "True", "one_clinic_is_one"),
        ("is_clear(propensity.linear_skill)", "False", "a_trial_has_no_talk"),
    ],
    "doubly_robust/unused.py": [
        ("is_clear(skill, tests=looks * len(log.unused))", "False", "an_unused_column_fails"),
    ],
    "doubly_robust/sound_sources.py": [
        ("if log.unused else []", "if False else []", "a_confounded_source"),
        (" + _by_lacking(cohorts, log)", "", "without_the_target_s_confounder"),
        ("found) if found else None", "found) if False else None", "lends_nothing_to_a_table"),
    ],
    "doubly_robust/unrecorded.py": [
        ("~(is_stale & is_followed)", "~is_stale", "a_later_blank"),
        (", *_against_the_trend(numbers, distinct, error)]", "]", "minus_one_beside"),
    ],
    "borrowing/posterior.py": [
        (", self.knack]", "]", "the_clinicians_skill"),
    ],
    "selection/advising.py": [
        ("if judgement.is_trusted and all(", "if True or all(", "good_practice_is_kept"),
    ],
    "doubly_robust/diagnostics.py": [
        ("size < FEWEST_EPISODES", "False", "a_tiny_log"),
        ("clusters < SIXTHS", "False", "clusters_are_what_is_counted"),
        ("FALSE_ALARMS / tests", "FALSE_ALARMS", "clear_only_if"),
        ("slight, SLIGHT)", "slight)", "clear_only_if"),
    ],
    "doubly_robust/nuisances.py": [
        ("np.where(self._garbled, 1,", "np.where(False, 1,", "a_miswritten_confounder"),
        (", 1 - shown)", ", 0)", "such_patients_never_get"),
        ("if advised.is_certain:", "if True:", "a_mix_that_equals_practice"),
        ("centre + slack * (scores - centre)", "scores", "an_imbalance_left_by_the_ridge"),
        ("_UNSHRUNK = 30", "_UNSHRUNK = 1", "patients_who_followed_so_far"),
        ("_FEWEST_STEPS = 60", "_FEWEST_STEPS = 0", "a_rare_action_s_term"),
        ("penalty, len(self.record.log.state))", "penalty, np.inf)", "rewards_of_pure_noise"),
        ("return _UNSHRUNK * (hats", "return 0 * (hats", "the_steps_left"),
        ("+ 1 - share) * stayed", "+ 1 - share)", "lost_patients_weights"),
    ],
    "doubly_robust/outcome.py": [
        ("self.base_penalty * max(noise, 1)", "self.base_penalty", "uneven_weights"),
    ],
    "doubly_robust/propensity.py": [
        ("np.minimum(least, self.shares[taken] / 10)", "0", "estimated_chances_are_bounded"),
        ("found_only=True) |", "found_only=True) | True |", "a_group_that_never_gets"),
    ],
    "doubly_robust/scores.py": [
        ("RISK / actions", "RISK", "the_best_of_many_arms"),
        ("within + between", "within", "draws_and_unequal_clusters"),
        ("max(effective - 1, 1)", "n_units - 1", "draws_and_unequal_clusters"),
    ],
}


def is_missed(copy: Path, file: str, safeguard: str, without: str, test: str) -> bool:
    path = copy / "cfpt" / "clinic" / file
    source = path.read_text()
    if safeguard not in source:
        sys.exit(f"{file} no longer has: {safeguard}")
    path.write_text(source.replace(safeguard, without))
    command = [sys.executable, "-B", "-m", "pytest", "-x", "tests/clinic/judge", "-k", test]
    variables = os.environ | {"PYTHONPATH": str(copy)}
    code = subprocess.run(command, cwd=copy, env=variables, capture_output=True).returncode
    path.write_text(source)
    print("caught" if code == 1 else f"MISSED ({code})", file, safeguard, flush=True)
    return code != 1


if __name__ == "__main__":
    cases = [(file, *case) for file, own in SAFEGUARDS.items() for case in own]
    cases = [case for case in cases if any(word in " ".join(case) for word in sys.argv[1:] or [""])]
    with tempfile.TemporaryDirectory() as folder:
        for name in ("cfpt", "conf", "experiments", "tests"):
            shutil.copytree(HERE / name, Path(folder, name), ignore=lambda *_: ["__pycache__"])
        shutil.copy(HERE / "pyproject.toml", folder)
        missed = sum(is_missed(Path(folder), *case) for case in cases)
    print(f"{len(cases) - missed} of {len(cases)} caught")
    sys.exit(bool(missed))
