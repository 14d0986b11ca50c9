"""What a format can hide, and the formats that are refused."""

import gzip
import io
import json
import pickle
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import reference_file

from cfpt import InputError, Logs
from cfpt.clinic.env.logs import check_logs
from cfpt.clinic.logs.files.parsing import read_table
from cfpt.data import limits

HEADER = "episode,state,action,reward,terminal,note\n"
ROWS = [f"{i},{'ab'[i % 2]},x,{i % 3},1,ok\n" for i in range(6)]
LOG = HEADER + "".join(ROWS)


def returns(env):
    return env.task(0).cohorts.target.returns.tolist()


@pytest.mark.parametrize("closed_in", [None, 3, 5])
def test_a_stray_quote_is_refused_by_its_row(read, closed_in):
    rows = list(ROWS)
    rows[2] = rows[2].replace("ok", '"better')
    if closed_in:
        rows[closed_in] = rows[closed_in].replace("ok", 'lesion of 2"')
    with pytest.raises(InputError, match="row 4: a quote opens"):
        read(HEADER + "".join(rows)).describe()


@pytest.mark.parametrize("note", ['"fever\nrash, cough, pain, chills, cramp, fits"', '2" cut'])
def test_a_note_may_hold_lines_and_quotes(read, note):
    assert returns(read(LOG.replace("ok", note, 2))) == [0, 1, 2, 0, 1, 2]


@pytest.mark.parametrize(
    ("cell", "content", "message"),
    [
        ("E3", "#VALUE!", "row 3, column terminal: '#VALUE!' is a spreadsheet's error"),
        ("D7", "#N/A", "row 7, column reward: '#N/A!' is a spreadsheet's error"),
        ("C2", "=A2+1", "row 2, column action: this formula has no stored value"),
        ("F2", "#REF!", None),
    ],
)
def test_a_workbooks_errors_are_not_empty_cells(read, cell, content, message):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("log")
    for line in LOG.splitlines():
        sheet.append(line.split(","))
    sheet[cell] = content
    env = read(book.save, "log.xlsx")
    if message is None:
        assert returns(env) == [0, 1, 2, 0, 1, 2]
    else:
        with pytest.raises(InputError, match=message):
            env.describe()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('"","who","hr","y"\n"1",7,"Ames",0\n"2",7,"Ames",1\n', "columns are: who, hr, y\\.$"),
        ("who,hr,,y\nAmes,s,a,0\nBell,s,a,1\n", "columns are: who, hr, y\\.$"),
        ("Ames,high,x,0\nBell,low,x,1\n", "seems to have no header"),
    ],
)
def test_a_patients_row_is_never_shown_as_the_header(read, text, message):
    with pytest.raises(InputError, match=message) as refusal:
        read(text).describe()
    assert "Ames" not in str(refusal.value)


def zipped(**members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


REFUSED = {
    "a Python pickle": pickle.dumps(pd.DataFrame({"a": [1]})),
    "pickle, which could run code": gzip.compress(pickle.dumps([1])),
    "an HDF5 file: an unsupported format": b"\x89HDF\r\n\x1a\n" + bytes(50),
    "not a readable workbook or archive": gzip.compress(LOG.encode())[:-9],
    "holds 2 files .* env.target.sheet": zipped(a=LOG, b=LOG),
    "not a readable Stata file": b"<stata_dta><header>",
    "not valid JSON .*line 2": b'{"a": 1}\n{"a": \n'[:-1],
    "not a record per step": pd.DataFrame({"a": [1]}).to_json().encode(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused_files(read, message):
    with pytest.raises(InputError, match=message):
        read(REFUSED[message]).describe()


def test_a_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"Install cfpt\[stats\]"):
        read(b"$FL2@(#)").describe()


@pytest.mark.parametrize("pack", [gzip.compress, lambda text: zipped(log=text)])
def test_limits_hold_after_unpacking(read, monkeypatch, pack):
    monkeypatch.setitem(limits.LIMITS, "bytes", 5000)
    with pytest.raises(InputError, match=r"unpack.* limit .*5,000"):
        read(pack(LOG.encode() * 100)).describe()


def test_partitions_of_a_folder_are_columns(tmp_path):
    table = pd.read_csv(io.StringIO(LOG)).assign(site=list("AABBBC"))
    table.to_parquet(tmp_path / "log", partition_cols=["site"])
    env = Logs(target={"path": tmp_path / "log", "site": "B"})
    assert returns(env) == [2, 0, 1]
    assert env.task(0).cohorts.source.ids == ("0", "1", "5")


def test_stata_labels_name_states_and_leave_flags_numbers(read):
    table = pd.DataFrame({"id": [1, 2], "state": [2, 1], "a": 0, "r": [5, 7], "done": [1, 1]})
    labels = {"state": {1: "mild", 2: "severe"}, "done": {1: "discharged"}}
    env = read(lambda path: table.to_stata(path, value_labels=labels))
    assert env.task(0).cohorts.space.state_labels[:2] == ("mild", "severe")
    assert "0 cut off" in env.describe()


def test_an_r_file_in_latin_1(read, tmp_path):
    table = pd.DataFrame({"id": [1], "s": ["Z?rich"], "a": ["x"], "r": [1]})
    pytest.importorskip("pyreadr").write_rds(tmp_path / "log.rds", table)
    marked = (tmp_path / "log.rds").read_bytes()
    unmarked = marked.replace(b"\x04\0\t\0\0\0\x06Z?", b"\0\0\t\0\0\0\x06Z?").replace(
        b"Z?", b"Z\xfc"
    )
    assert read(unmarked).task(0).cohorts.space.state_labels[0] == "Zürich"


def test_an_episode_per_line_with_vector_observations(read):
    episode = {
        "observations": [[0.5, 1], [1.5, 0], [2.5, 1]],
        "actions": [1, 0],
        "rewards": [0.5, 2],
        "terminations": [False, False],
        "truncations": [False, True],
    }
    text = "\n".join(json.dumps(episode | {"id": i}) for i in range(2))
    log = read(text, columns={"continuous": "observations_0"}).task(0).cohorts.target
    assert log.readings.tolist() == [[0.5, 1], [1.5, 0]] * 2
    assert log.final_readings.tolist() == [[2.5, 1]] * 2
    assert log.next_state.tolist() == [0] * 4


@pytest.mark.parametrize(
    "times",
    [
        pd.to_timedelta([30, 6], "h"),
        ["1 days 06:00:00", "06:00:00"],
        ["10 h", "2 h"],
        ["V10", "V9"],
    ],
)
def test_times_that_are_not_numbers(read, times):
    table = pd.DataFrame({"id": 1, "time": times, "s": ["late", "early"], "a": 0, "r": [1, 0]})
    assert read(table.to_parquet).task(0).cohorts.target.reward.tolist() == [0, 1]


def test_a_small_table_as_text(tmp_path):
    (tmp_path / "rule.csv").write_text("Guideline\n\nhr; drug\n high ;007\nlow;\n")
    assert read_table(tmp_path / "rule.csv").to_dict("list") == {
        "hr": ["high", "low"],
        "drug": ["007", ""],
    }


@pytest.mark.parametrize("as_folder", [False, True])
def test_a_task_comes_from_the_bytes_that_were_hashed(tmp_path, as_folder):
    table, path = pd.read_csv(io.StringIO(LOG)), tmp_path / "part.parquet"
    table.to_parquet(path)
    env = Logs(target=tmp_path if as_folder else path)
    first = env.fingerprint()
    table.assign(reward=9).to_parquet(path)
    assert returns(env) == [0, 1, 2, 0, 1, 2]
    assert returns(Logs(target=env.target)) == [9] * 6
    assert env.fingerprint() != first
    assert returns(env) == [9] * 6


@pytest.mark.parametrize("name", ["ist.csv", "IST.rda"])
def test_the_stroke_trial(name):
    if name.endswith(".rda"):
        pytest.importorskip("pyreadr")
    roles = {"state": "RCONSC", "action": ["RXASP", "RXHEP"], "reward": "OCCODE"}
    understood = check_logs(
        {
            "target": {"path": reference_file(name), "site": "ITAL"},
            "source": {"site": "UK"},
            "columns": {"episode": False, "site": "COUNTRY", **roles},
            "rewards": {1: 0, 2: 0, 3: 1, 4: 1, 0: None, 9: None},
            "relabel": {"RXHEP": dict.fromkeys("LMH", "Y")},
        }
    )
    trial = pd.read_csv(reference_file("ist.csv"))
    for country in ("UK", "ITAL"):
        codes = trial["OCCODE"][trial["COUNTRY"] == country]
        good = codes[codes.between(1, 4)] > 2
        assert f"{len(codes):,} actions, mean return {np.mean(good):.4g}," in understood
    assert "4 distinct actions (N|N, N|Y, Y|N, Y|Y)" in understood
