"""A value keeps its stored type, order is changed only aloud, and what is passed over is named."""

import gzip
import io
import struct
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from openpyxl.chart import BarChart

from cfpt import InputError, Logs

STEPS = pd.DataFrame({"id": 1, "s": ["a", "b", "c"], "a": 0, "r": [1.0, 2.0, 4.0]})
TIMES = {
    "SAS": ["31JAN2024:14:00:00", "31JAN2024:20:00:00", "01FEB2024:02:00:00"],
    "SAS dates": ["30JAN24", "31JAN24", "01FEB24"],
    "BigQuery": ["2024-01-31 14:00:00 UTC", "2024-01-31 20:00:00.5 UTC", "2024-02-01 02:00:00 UTC"],
    "Oracle": [
        f"{day}-24 {time}"
        for day, time in [
            ("31-JAN", "02.00.00.000000000 AM"),
            ("31-JAN", "01.00.00.000000000 PM"),
            ("01-FEB", "12.00.00.000000000 AM"),
        ]
    ],
    "Db2": ["2024-01-31-14.00.00.000000", "2024-01-31-20.00.00.000000", "2024-02-01-02.00.00.0"],
    "zones": ["2024-01-31 14:00:00 +02:00", "2024-01-31 13:00:00 +00:00", "2024-01-31 09:00 -0500"],
    "halves": ["12:30 AM", "9:00 AM", "1:00 PM"],
}


def rewards(env):
    return env.task(0).cohorts.target.reward.tolist()


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, table in sheets.items():
        sheet = book.create_sheet(name)
        for row in [list(table), *table.itertuples(index=False)]:
            sheet.append(list(row))
    return book


@pytest.mark.parametrize("kind", TIMES)
def test_dates_as_databases_write_them(kind):
    assert rewards(Logs(target=STEPS.assign(time=TIMES[kind])[::-1])) == [1, 2, 4]


@pytest.mark.parametrize(
    "days", [["2024-03-04"] * 2 + ["2024-03-05"], ["31JAN24"] * 2 + ["1FEB24"]]
)
def test_a_time_of_day_goes_with_its_date(days):
    table = STEPS.assign(seen=days, born="1950-01-01", time=["14:00", "20:00", "02:00"])[::-1]
    assert rewards(Logs(target=table)) == [1, 2, 4]
    assert "ordered by seen, then time" in Logs(target=table).describe()


def test_a_changed_order_is_announced_and_columns_may_form_the_time():
    table = STEPS.assign(day=[1, 1, 2], time=[14, 20, 2])
    assert "Warning: sorting by time changes the file's order" in Logs(target=table).describe()
    for time in (False, ["day", "time"]):
        env = Logs(target=table, columns={"time": time})
        assert rewards(env) == [1, 2, 4]
        assert "sorting" not in env.describe()


@pytest.mark.parametrize("writer", ["write_sav", "write_xport"])
def test_durations_run_past_a_day(read, writer):
    write = getattr(pytest.importorskip("pyreadstat"), writer)
    table = STEPS.assign(time=[36_000.0, 72_000.0, 108_000.0])
    assert rewards(read(lambda p: write(table, p, variable_format={"time": "TIME8"}))) == [1, 2, 4]


def test_one_typed_comma_leaves_stored_numbers_alone(read):
    table = STEPS.assign(r=["2,5", 3.917, 1.25])
    assert rewards(read(workbook(log=table).save)) == [2.5, 3.917, 1.25]
    assert rewards(read(table.to_json(orient="records"))) == [2.5, 3.917, 1.25]
    assert rewards(Logs(target=table)) == [2.5, 3.917, 1.25]
    with pytest.raises(InputError, match="'2,500' is not a finite number"):
        rewards(Logs(target=STEPS.assign(r=["2,500", 3.917, 1.25])))


def test_relabelled_numbers_stay_numbers():
    file = {"path": STEPS.assign(r=[1.125, 2, 999]), "decimal": ","}
    assert rewards(Logs(target=file, relabel={"r": {999: 0.5}})) == [1.125, 2, 0.5]


@pytest.mark.parametrize("last", ["2", "0.00001"])
def test_decimals_are_spelled_as_in_text(last):
    spelled = ["0", "1", last]
    cells = pa.array(map(Decimal, spelled), pa.decimal128(38, 9))
    env = Logs(source=STEPS.assign(s=spelled), target=STEPS.assign(s=cells.to_pandas()))
    space = env.task(0).cohorts.space
    assert set(np.array(space.state_labels)[~space.terminal]) == set(spelled)


def test_integer64_in_an_r_file(read, tmp_path):
    write = pytest.importorskip("pyreadr").write_rds
    write(tmp_path / "log.rds", STEPS.assign(r=[101.0, 102.0, 103.0], integer64=0))
    data = (tmp_path / "log.rds").read_bytes()
    for double, whole in {101: -1, 102: 0, 103: 7}.items():
        data = data.replace(struct.pack(">d", double), struct.pack(">q", whole))
    assert rewards(read(data)) == [-1, 0, 7]


def test_labels_survive_a_duplicate_and_outrank_a_flags_codes(read):
    table = STEPS.assign(a=[0, 1, 1], race=[0, 1, 2], censored=1, some=[1, 2, 3])
    labels = {"a": {0: "drug", 1: "none"}, "race": {0: "A", 1: "Other", 2: "Other"}}
    labels |= {"censored": {1: "No", 2: "Yes"}, "some": {1: "least"}}
    env = read(lambda path: table.to_stata(path, value_labels=labels))
    assert env.task(0).cohorts.space.action_labels == ("drug", "none")
    assert "0 cut off" in env.describe()
    assert "merged: race" in env.describe()
    assert "some codes have none: some" in env.describe()


def test_an_old_stata_file_has_a_code_page(read):
    table = STEPS.assign(a="доза".encode("cp1251").decode("latin-1"))
    told = read(table.to_stata, file={"encoding": "cp1251"})
    assert told.task(0).cohorts.space.action_labels == ("доза",)
    with pytest.raises(InputError, match=r"set env\.target\.encoding"):
        read(table.to_stata).describe()


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_an_old_stata_file_of_western_text_needs_no_key(read, encoding):
    env = read(STEPS.assign(a="élevé €".encode(encoding).decode("latin-1")).to_stata)
    assert env.task(0).cohorts.space.action_labels == ("élevé €",)
    assert ("Windows-1252" in env.describe()) == (encoding == "cp1252")


def test_hidden_sheets_and_charts_are_passed_over_by_name(read):
    book = workbook(clean=STEPS[:2], raw=STEPS.assign(note="x"))
    book["raw"].sheet_state = "hidden"
    book.create_chartsheet("plot").add_chart(BarChart())
    assert rewards(read(book.save)) == [1, 2]
    assert "passed over raw (hidden), plot" in read(book.save).describe()
    assert rewards(read(book.save, file={"sheet": "raw"})) == [1, 2, 4]


def test_a_chart_sheet_in_an_xlsb(read):
    def record(kind, body=b""):
        return (
            bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7])
            + bytes([len(body)])
            + body
        )

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    sheet = record(129) + record(148, struct.pack("<4I", 0, 3, 0, 3)) + record(145)
    for number, row in enumerate([list(STEPS), *STEPS.itertuples(index=False)]):
        sheet += record(0, struct.pack("<I", number) + bytes(21))
        sheet += b"".join(record(6, struct.pack("<Q", i) + text(str(c))) for i, c in enumerate(row))
    paths = {"plot": "chartsheets/sheet1.bin", "log": "worksheets/sheet1.bin"}
    book = b"".join(record(156, bytes(8) + text(name) * 2) for name in paths)
    links = "".join(f'<Relationship Id="{name}" Target="{path}"/>' for name, path in paths.items())
    members = {
        "[Content_Types].xml": "",
        "xl/workbook.bin": book + record(144) + record(157, bytes(26)) + record(132),
        "xl/_rels/workbook.bin.rels": f"<Relationships>{links}</Relationships>",
        "xl/chartsheets/sheet1.bin": record(129) + record(130),
        "xl/worksheets/sheet1.bin": sheet + record(146) + record(130),
    }
    assert rewards(read(zipped(members))) == [1, 2, 4]


def test_parquet_parts_are_told_by_content(tmp_path):
    STEPS[:1].to_parquet(tmp_path / "0_0")
    STEPS[1:2].to_parquet(tmp_path / "1.parquet.gzip", compression="gzip")
    (tmp_path / "2_packed.parquet.gz").write_bytes(gzip.compress(STEPS[2:].to_parquet()))
    (tmp_path / "_SUCCESS").touch()
    STEPS.to_csv(tmp_path / "more.csv")
    assert rewards(Logs(target=tmp_path)) == [1, 2, 4]
    assert "Warning: files passed over: more.csv." in Logs(target=tmp_path).describe()


@pytest.mark.parametrize(
    ("kind", "sign"),
    [
        ("Delta Lake", "_delta_log/000.json"),
        ("Iceberg", "metadata/00001-a.metadata.json"),
        ("Hudi", ".hoodie/hoodie.properties"),
    ],
)
def test_versioned_tables_are_refused_by_name(read, tmp_path, kind, sign):
    members = {"data/site=A/0.parquet": STEPS.to_parquet(), sign: "{}"}
    zipfile.ZipFile(io.BytesIO(zipped(members))).extractall(folder := tmp_path / "table")
    for env in (Logs(target=folder), Logs(target=folder / "data/site=A"), read(zipped(members))):
        with pytest.raises(InputError, match=f"{kind} table"):
            env.task(0)


def test_a_zip_may_hold_documents_and_workbooks(read):
    env = read(zipped({"./log.csv": STEPS.to_csv(), "./README.txt": "Hello"}))
    assert rewards(env) == [1, 2, 4]
    assert "files passed over: README.txt" in env.describe()
    workbook(first=STEPS, second=STEPS[:1].assign(note="x")).save(book := io.BytesIO())
    both = zipped({"log.xlsx": book.getvalue(), "codes.csv": "a,b"})
    with pytest.raises(InputError, match="any of the sheets first, second"):
        read(both, file={"sheet": "log.xlsx"}).task(0)
    assert rewards(read(both, file={"sheet": "log.xlsx/first"})) == [1, 2, 4]


@pytest.mark.parametrize("settings", [{"rewards": {0: 1, 1: 0}}, {"reward_per": "episode"}])
def test_an_earlier_stages_outcome_is_not_the_last(read, settings):
    wide = "L1,A1,Y1,L2,A2,Y2\n0,0,0,0,0,0\n0,0,0,0,0,1\n0,0,0,0,0,\n"
    long = "id,s,a,r\n" + "".join(f"{i},0,0,0\n{i},1,0,{y}\n" for i, y in enumerate(["0", "1", ""]))
    columns = {"state": "L*", "action": "A*", "reward": "Y*"}
    for text, named in ((wide, columns), (long, {})):
        assert (
            "1 bad ends, 1 cut off" in read(text, columns=named, goal="high", **settings).describe()
        )
