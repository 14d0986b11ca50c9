"""Files that a release wrote must open in every later one. Never regenerate `stored/v1`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import cfpt
from cfpt.storage.files import as_text, save_archive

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


def test_formulas_stay_text():
    cells = ["=A1", "+1+1", "-2+3", "@x", "-1", "-0.5", "a=b", -3]
    assert list(map(as_text, cells)) == ["'=A1", "'+1+1", "'-2+3", "'@x", "-1", "-0.5", "a=b", -3]
