"""Files that a release wrote must open in every later one. Never regenerate `stored/`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import cfpt
from cfpt.data.files import as_text, load_archive, save_archive

V1 = Path(__file__).parents[1] / "stored" / "v1"


def test_a_run_is_redrawn_whole(cli):
    shutil.copytree(V1 / "run", "run")
    cli("report", "run")
    assert Path("run/results.csv").read_text() == (V1 / "run/results.csv").read_text()
    assert Path("run/figures/patient_0.png").exists()


def test_policies():
    policy = cfpt.load_policy(next(V1.glob("run/policies/*.npz")))
    assert policy.recommend({"hr": "low", "bp": "low"}) == "fluids"
    assert policy.recommend("normal|low") == "wait"
    with pytest.raises(cfpt.InputError, match="knows no hr 'high'"):
        policy.recommend({"hr": "high", "bp": "low"})
    patient = cfpt.load_policy(V1 / "belief.npz").admit(0)
    patient.observe(0, 0)
    assert patient.belief == pytest.approx((0.5, 0.5))


def test_a_source_summary():
    columns = {"state": ["hr", "bp"]}
    stored, fresh = (
        cfpt.Logs(source=source, target=V1 / "log.csv", columns=columns)
        .task(0)
        .cohorts.source_counts
        for source in (V1 / "source.npz", V1 / "log.csv")
    )
    np.testing.assert_equal(vars(stored), vars(fresh))
    assert (
        json.loads(np.load(V1 / "source.npz")["header"].tobytes())["policy"]["low|low"] == "fluids"
    )


def test_newer_wrong_and_pickled_files_are_refused(tmp_path):
    save_archive(tmp_path / "newer.npz", "cfpt policy", 99, {}, {})
    np.savez(tmp_path / "pickled.npz", header=np.array([{}], object))
    cases = {
        tmp_path / "newer.npz": "Upgrade",
        tmp_path / "pickled.npz": "damaged",
        V1 / "source.npz": "not a cfpt policy",
    }
    for path, message in cases.items():
        with pytest.raises(cfpt.InputError, match=message):
            cfpt.load_policy(path)


def test_a_policy_without_its_visits_is_refused(tmp_path):
    cfpt.load_policy(V1 / "belief.npz").save(path := tmp_path / "policy.npz")
    header, arrays = load_archive(path, "cfpt policy", 99)
    del header["support"]["visits"]
    save_archive(path, "cfpt policy", header["version"], header, arrays)
    with pytest.raises(cfpt.InputError, match="lacks part of a policy"):
        cfpt.load_policy(path)


def test_formulas_stay_text():
    cells = ["=A1", "+1+1", "-2+3", "@x", "-1", "-0.5", "a=b", -3]
    assert list(map(as_text, cells)) == ["'=A1", "'+1+1", "'-2+3", "'@x", "-1", "-0.5", "a=b", -3]


@pytest.mark.parametrize("version", ["v2", "v3"])
def test_a_judged_run_is_redrawn(cli, version):
    shutil.copytree(V1.with_name(version) / "run", "run")
    cli("report", "run")
    assert "<h2>Checks</h2>" in Path("run/report.html").read_text()


@pytest.mark.parametrize("kind", ["rule", "ridge", "trees"])
def test_policies_of_version_3(kind):
    """The drug helps where x1 is above 0, and is forbidden where x2 is 1 or more."""
    policy = cfpt.load_policy(V1.with_name("v3") / f"{kind}.npz")
    cases = [(1, 0), (-1, 0), (1, 2), (1, None)]
    advice = [policy.recommend({"x0": 0, "x1": x1, "x2": x2}) for x1, x2 in cases]
    assert advice == ["drug", "wait", "wait", "wait"]


@pytest.mark.parametrize(("heart_rate", "advice"), [(70, "a"), (120, "b")])
def test_classes_on_readings_which_latent_no_longer_fits(heart_rate, advice):
    """One of two drugs lowers the heart rate, and which one depends on a hidden class."""
    patient = cfpt.load_policy(V1.with_name("v2") / "classes_on_readings.npz").admit({"hr": 120})
    patient.observe("a", {"hr": heart_rate})
    assert patient.recommend() == advice
    assert max(patient.belief) > 0.7


def test_any_damage_to_a_policy_is_named_or_harmless(tmp_path):
    whole, file = (V1.parent / "v2/policy.npz").read_bytes(), tmp_path / "policy.npz"
    expected, refused = cfpt.load_policy(V1.parent / "v2/policy.npz").policy.arrays(), 0
    for place in range(len(whole)):
        file.write_bytes(whole[:place] + bytes([whole[place] ^ 0x41]) + whole[place + 1 :])
        try:
            np.testing.assert_equal(cfpt.load_policy(file).policy.arrays(), expected)
        except cfpt.InputError as error:
            refused += "Save it again" in str(error)
    assert refused > len(whole) / 2


def test_a_policy_of_version_4_keeps_current_practice():
    policy = cfpt.load_policy(V1.with_name("v4") / "practice.npz")
    assert policy.space.action_labels == ("drug", "wait")
    assert policy.recommend({"x0": 0, "x1": 1, "x2": 0}) is None
