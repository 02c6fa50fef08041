"""Made-up tables in the layouts that agencies publish: labelled rows, weeks, times across the header, workbooks."""

import re
import tracemalloc
import zipfile
from datetime import date, datetime, timedelta

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from covidocp import InputError
from covidocp.data.series import Layout, read_records, read_series

DAYS = [datetime(2021, 1, 11) + timedelta(days=i) for i in range(6)]


@pytest.fixture
def read(tmp_path):
    def read(content, series="n", start=None, end=None, **layout):
        path = tmp_path / "data.csv"
        path.write_text(content, encoding="utf-8")
        return read_records(path, [series] if isinstance(series, str) else series, Layout(**layout), start, end)

    return read


def table(header, *rows):
    return "\n".join([header, *rows]) + "\n"


def values(records):
    return records.values[:, 0].tolist()


PLACES = {("NA", "Namibia"): 3, ("01", "Ain"): 10, ("KR", '"Korea, South"'): 200}
LONG = table(
    "day,code,place,sex,n,other,exported",
    *(
        f"{day:%F},{code},{place},{sex},{size * share * (i + 1)},{i * size + sex},2022-05-01"
        for i, day in enumerate(DAYS)
        for (code, place), size in PLACES.items()
        for sex, share in enumerate((5, 2, 3))
    ),
)


@pytest.mark.parametrize(
    ("where", "repeated", "first"),
    [
        (["code=NA", "sex=0"], None, 15),
        ({"code": 1, "Sex": 1.0}, None, 20),
        (["place = korea, south", "sex=2"], None, 600),
        (["place=Ain", "sex=1", "sex=2"], "sum", 50),
        ({"place": ["Ain", "Namibia"], "sex": "0"}, "sum", 65),
    ],
)
def test_where_picks_rows(read, where, repeated, first):
    records = read(LONG, where=where, repeated=repeated)
    assert (records.moments, values(records), records.warnings) == (DAYS, [first * i for i in range(1, 7)], ())


def test_each_series_may_have_rows_of_its_own(read):
    records = read(LONG, ["n where sex=1", "n + other where sex=2 and code=01"], where="place=Ain")
    assert records.values[0].tolist() == [20, 32]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        (None, r"differ in 'place' \(Namibia, Ain, Korea, South\) and 'sex' \(0, 1, 2\).*--where sex=0\. .* total"),
        ("sex=0", "--where place=Ain. If they are parts of one whole, --repeated sum"),
        ("place=Namibai", "Did you mean 'Namibia'"),
        (["place=Ain", "code=KR"], "no 'KR' in the rows that are left"),
        ("land=Ain", "Unknown column 'land'"),
        ("Ain", "COLUMN=VALUE"),
    ],
)
def test_rows_that_are_not_told_apart(read, where, message):
    with pytest.raises(InputError, match=message):
        read(LONG, where=where)


def test_a_sum_warns_of_a_total_by_its_numbers_or_its_name(read):
    (warning,) = read(LONG, repeated="sum").warnings
    assert "sex = 0" in warning and "twice" in warning
    (warning,) = read(LONG.replace("Ain", "World"), where="sex=1", repeated="sum").warnings
    assert "--where place=World" in warning


def test_a_sum_that_lacks_a_part_is_left_out_with_a_warning(read):
    records = read("t,part,n\n0,a,1\n0,b,2\n1,a,X\n1,b,3\n", repeated="sum")
    assert str(values(records)) == "[3.0, nan]"
    assert "lacks a part at 1 of" in records.warnings[0]


def test_the_rows_that_are_not_picked_settle_the_order_of_dates(read):
    content = table("date,place,n", "01/02/2021,a,1", "02/02/2021,a,2", "13/02/2021,b,3")
    assert read(content, where="place=a").moments == [datetime(2021, 2, 1), datetime(2021, 2, 2)]


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.dates(date(2003, 1, 1), date(2030, 1, 1)),
    st.integers(3, 120),
    st.booleans(),
    st.sampled_from(["{}-{:02}", "{}{:02}", "{}-W{:02}", "{}_{}", "{1}/{0}", "KW {1} {0}", "{}{:02}.0", "{}|{}"]),
)
def test_consecutive_weeks_are_seven_days_apart(day, count, mmwr, form):
    # A week belongs to the year of its fourth day, and starts on Sunday by MMWR and on Monday by ISO.
    first = day - timedelta((day.weekday() + mmwr) % 7)
    fourths = [first + timedelta(7 * i + 3) for i in range(count)]
    labels = [form.format(d.year, (d.timetuple().tm_yday + 6) // 7).split("|") for d in fourths]
    frame = pd.DataFrame(labels, columns=["YEAR", "WEEK"] if "|" in form else ["year_week"]).assign(n=1.0)
    moments = read_records(frame, ["n"], Layout()).moments
    assert [(moment - moments[0]).days for moment in moments] == list(range(0, 7 * count, 7))
    assert read_records(frame, ["n"], Layout(calendar="mmwr" if mmwr else "iso")).moments[0].date() == first


@pytest.mark.parametrize(
    ("content", "first", "second"),
    [
        (table("year,week,n", "2014,53,1", "2015,1,2"), "2014-12-28", "2015-01-04"),
        (table("week,n", "2015-53,1", "2016-01,2"), "2015-12-28", "2016-01-04"),
        (table("epiweek,n", "202101,1", "202102,2"), "2021-01-03", "2021-01-10"),
        (table("season,MMWR Year,MMWR Week,n", "2020-21,2021,1,1", "2020-21,2021,2,2"), "2021-01-03", "2021-01-10"),
        (table("Meldejahr,MW,n", "2021,1,1", "2021,2,2"), "2021-01-04", "2021-01-11"),
        (table("period,n", "2021-12,1", "2021-13,2"), "2021-03-22", "2021-03-29"),
        (table("period,n", "2021-12,1", "2022-01,2"), "2021-12-01", "2022-01-01"),
        (table("month,n", "2021-01,1", "2021-02,2"), "2021-01-01", "2021-02-01"),
        (table("year,month,n", "2021,1,1", "2021,2,2"), "2021-01-01", "2021-02-01"),
        (table("as of,year,week,n", "2023-05-01,2021,1,1", "2023-05-01,2021,2,2"), "2021-01-04", "2021-01-11"),
        (table("date,year_week,n", "2021-01-05,2021-01,1", "2021-01-06,2021-01,2"), "2021-01-05", "2021-01-06"),
        (table("people,week,n", "201950,2021-W01,1", "201951,2021-W02,2"), "2021-01-04", "2021-01-11"),
    ],
)
def test_the_calendar_follows_from_the_names_and_the_labels(read, content, first, second):
    assert [f"{moment:%F}" for moment in read(content).moments] == [first, second]


@pytest.mark.parametrize(
    ("content", "message", "options", "days"),
    [
        (table("period,n", "2021-01,1", "2021-02,2"), "Weeks or months", {"calendar": "months"}, 31),
        (table("date,n", "202101,1", "202102,2"), "Weeks or months", {"calendar": "iso"}, 7),
        (table("week,n", "2014-50,1", "2015-02,2"), "further apart", {"calendar": "mmwr"}, 35),
        (table("iso_week,n", "2021-52,1", "2021-53,2"), "'2021-53' on line 3", None, 0),
        (table("year_week,n", "Jan 2021,1", "Feb 2021,2", "Mar 2021,3"), "takes 2021-01 for January", None, 0),
        (table("year,week,n", *(f"2021,{week},1" for week in (5, 6, "six", 8, 9))), "'six' on line 4", None, 0),
        (table("week,n", "51,1", "52,2", "1,3", "2,4"), "start again at 1", None, 0),
        (
            table("ISO_YEAR,ISO_WEEK,MMWR_YEAR,MMWR_WEEK,n", "2014,52,2014,52,1", "2015,1,2014,53,2"),
            "--time",
            {"time": "MMWR_WEEK"},
            7,
        ),
    ],
)
def test_weeks_that_could_be_read_in_two_ways(read, content, message, options, days):
    with pytest.raises(InputError, match=message):
        read(content)
    if options:
        first, second = read(content, **options).moments
        assert (second - first).days == days


def test_a_window_of_weeks_is_in_the_calendar_of_the_data(read):
    content = table("YEAR,WEEK,n", "2014,52,1", "2014,53,2", "2015,1,3", "2015,2,4")
    assert str(values(read(content, start="2014-W53", end=201501))) == "[nan, 2.0, 3.0, nan]"


@pytest.mark.parametrize("form", ["{0.month}/{0.day}/{0:%y}", "{:%F}", "X{0.month}.{0.day}.{0:%y}"])
def test_dates_across_the_header(read, form):
    content = "Confirmed cases\n" + table(
        "Part,Land,Lat," + ",".join(map(form.format, DAYS)),
        ",Ain,1.5,1,2,3,4,5,6",
        "Isle,Ain,2.5,10,20,30,40,50,60",
        ",Bex,3.5,7,7,7,8,8,8",
    )
    mainland = read(content, "value", where=["Land=Ain", "Part="])
    assert (mainland.moments, values(mainland)) == (DAYS, [1, 2, 3, 4, 5, 6])
    assert values(read(content, "value", where="Land=Ain", repeated="sum"))[-1] == 66
    with pytest.raises(InputError, match="Observe 'value'"):
        read(content, "Ain")


def test_weeks_across_the_header_and_dates_along_a_row(read):
    content = table("age,2020_52,2020_53,2021_01", "all,1,2,3")
    assert [moment.day for moment in read(content, "value").moments] == [21, 28, 4]
    rows = (",".join(f"{day + timedelta(k):%F}" for k in range(3)) + ",5" for day in DAYS)
    assert read(table("from,to,updated,n", *rows), time="from").moments == DAYS


def test_no_refusal_is_long(read):
    times = ",".join(f"{DAYS[0] + timedelta(i):%F}" for i in range(400))
    wide = table("place," + times, *(f"{'place ' * 20}{i}" + ",1" * 400 for i in range(30)))
    many = table(",".join(f"{'column ' * 30}{i}" for i in range(300)) + ",n", "7," * 300 + "1", "7," * 300 + "2")
    for content, series, where in (
        *((wide, *rest) for rest in (("value", None), ("n", None), ("value", "place=x"), ("value", "x=x"))),
        *((many, series, None) for series in ("n", "column")),
    ):
        with pytest.raises(InputError) as refusal:
            read(content, series, where=where)
        assert len(str(refusal.value)) < 1200


def test_one_column_as_times_and_values(tmp_path):
    path = tmp_path / "rate.csv"
    path.write_text("date,rate\n2021-01-18,0.2\n2021-01-04,0.4\n2021-01-11,\n")
    times, rates, warnings = read_series(path, "rate", date=date(2020, 12, 28), unit="weeks")
    assert (times.tolist(), rates.tolist(), warnings) == ([1, 3], [0.4, 0.2], ())
    with pytest.raises(InputError, match="Give the problem a date"):
        read_series(path, "rate")


def workbook(path, rows, stored=None):
    """As a program writes it, with no values for its formulas unless they are `stored`."""
    book = openpyxl.Workbook()
    for row in (["t", "n", "note"], *rows):
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(
                name, re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % stored, part) if stored is not None else part
            )
    return path


@pytest.mark.parametrize("stored", [None, 0])
@pytest.mark.parametrize("rest", [["=A2+1", 5], [1, "=B2+1"], ["=A2+1", "=B2+1"]])
def test_a_formula_without_its_value_is_refused(tmp_path, rest, stored):
    path = workbook(tmp_path / "data.xlsx", [[0, 4], rest], stored)
    with pytest.raises(InputError, match=r"formula =.2\+1 on row 3 has no value"):
        read_records(path, ["n"], Layout())


def test_formulas_that_have_values_or_are_not_used(tmp_path):
    for rows, stored in (([[0, 4], [1, "=B2+1"]], 5), ([[0, 4], [1, 5, "=B2"]], None)):
        assert values(read_records(workbook(tmp_path / "data.xlsx", rows, stored), ["n"], Layout())) == [4, 5]


def test_a_far_formatted_cell_takes_no_memory(tmp_path):
    book = openpyxl.load_workbook(workbook(tmp_path / "data.xlsx", [[0, 4], [1, 5]]))
    book.active["XFD20000"].number_format = "0.00"
    book.save(tmp_path / "data.xlsx")
    tracemalloc.start()
    try:
        assert values(read_records(tmp_path / "data.xlsx", ["n"], Layout())) == [4, 5]
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()
