"""Data as people save them: each form gives the values of the clean one, or a refusal that names the mend."""

from datetime import date, datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from covidocp import InputError
from covidocp.data.numerals import number
from covidocp.data.series import Layout
from covidocp.fitting.observations import Clock, read_observations

DAYS = [datetime(2020, 3, 9) + timedelta(days=i) for i in range(8)]
CASES = [497, 890, 1612, 2900, 15000, 94000, 169000, 1234567]
RATES = [0.5, 1.25, 2.0, 3.125, 4.75, 7.0, 10.5, 1500.25]


@pytest.fixture
def read(tmp_path):
    def read(content, series=("cases", "rate"), start=None, end=None, unit="", **layout):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_observations(path, series, Layout(**layout), start, end, Clock(unit))

    return read


def text(day="{:%Y-%m-%d}", count="{}", delimiter=",", header=("date", "cases", "rate"), marks=",."):
    def spell(form, value):
        return form.format(value).translate(str.maketrans(",.", marks))

    rows = [[day.format(d), spell(count, c), spell(count, r)] for d, c, r in zip(DAYS, CASES, RATES, strict=True)]
    rows = [header, *rows] if header else rows
    return "".join(delimiter.join(f'"{c}"' if delimiter in c else c for c in row) + "\n" for row in rows)


def assert_clean(seen):
    assert seen.times.tolist() == list(range(8))
    assert seen.values.T.tolist() == [CASES, RATES]


CLEAN = text()
HEAD, *BODY = CLEAN.splitlines(keepends=True)
FORMS = {
    "clean": CLEAN,
    **{
        form: text(day="{:" + form + "}")
        for form in (
            *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%d-%b-%y", "%d %B %Y", "%B %d, %Y", "%Y%m%d"),
            "%Y%m%d.0",
            *("%Y/%m/%d", "%a, %d %b %Y", "%Y-%m-%dT18:00:00+05:30", "%m/%d/%Y 5:30 PM", "%d%b%Y", "%Y年%m月%d日"),
            *("%d. März %Y", "%d de marzo de %Y", "%dth of %B %Y"),
        )
    },
    "day numbers": text(day="{:%j}", header=("Day no.", "cases", "rate")),
    "Excel's day numbers": text(day="439{:%d}"),
    "thousands": text(count="{:,}"),
    "German": text(day="{:%d.%m.%Y}", count="{:,}", delimiter=";", marks=".,"),
    "French": text(count="{:,}", delimiter=";", marks="\u202f,"),
    "Swiss": text(count="{:,}", delimiter=";", marks="'."),
    "lakhs": CLEAN.replace("1234567", '"12,34,567"'),
    "quoted decimal commas": text(marks=".,"),
    "tabs": text(delimiter="\t"),
    "spaces": text(delimiter=" ").replace(" ", "   "),
    "Excel's hint": "sep=|\n" + text(delimiter="|"),
    "title": "Cases, rate and more\nExported,2021-01-05\nYear,2020\n\n" + CLEAN,
    "units and notes": HEAD + ",people,per day\n" + "".join(BODY) + "\nSource: the ministry, 2020\n",
    "total": CLEAN + "Total,1517466,1529\n",
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "letter case": text(header=(" DATE", "Cases ", "RATE")),
    "newest first": HEAD + "".join(reversed(BODY)),
    "row numbers": "".join(f"{i or ''},{line}" for i, line in enumerate([HEAD, *BODY])),
    "year, month, day": text(day="{:%Y;%m;%d}", delimiter="|", header=("year;month;day", "cases", "rate")).replace(
        "|", ";"
    ),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "Windows": ("Fälle\n" + CLEAN).encode("cp1252"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_one(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (text(header=None), "no header.*--columns", {"columns": ["date", "cases", "rate"]}),
        (CLEAN + BODY[2], "2020-03-11 is repeated, on line 4 and line 10.*--repeated", {"repeated": "last"}),
        (text(header=("дата", "cases", "rate")).replace("rate", "доля").encode("cp1251"), "--encoding", None),
        (text(day="{:%y-%m-%d}"), "--date-order ymd", {"date_order": "ymd"}),
        (text(day="{0:%d}|{0:%j}", header=("t|day", "cases", "rate")).replace("|", ","), "--time", {"time": "DAY"}),
        (text(day="{0:%F}|{0:2021-%m-%d}", header=("a|b", "cases", "rate")).replace("|", ","), "differ", {"time": "a"}),
        (text(day="{:%d %B}"), "with their year", None),
        (text(day="{:%d/%m/%y}").replace("16/03", "31/04"), "'31/04/20' on line 9", None),
        (CLEAN.replace("2900", "about 2900"), "'about 2900' on line 5", None),
        (CLEAN.replace("2900", "2,900"), "more cells on line 5", None),
        (CLEAN.replace("2900", '"2900'), "no values|quotation|not a number", None),
        (CLEAN.replace("4.75", '"4,75"'), "'4,75' on line 6.*one way", None),
        (text(delimiter=" ").replace(" 2900", ""), "fewer cells on line 5", None),
        (CLEAN.replace("cases", "case"), "Did you mean 'case'", None),
        (text(header=("date", "cases", "rate", "cases")), "Columns 2 and 4", None),
        (HEAD, "no rows", None),
        ("", "no rows", None),
        (b"PK\x03\x04 not a workbook", "damaged", None),
    ],
)
def test_a_refusal_names_the_cause_and_its_option_settles_it(read, content, message, options):
    with pytest.raises(InputError, match=message):
        read(content, ["cases", "доля" if message == "--encoding" else "rate"])
    if options:
        assert_clean(read(content, **options))


def test_another_code_page(read):
    assert_clean(read(CLEAN.replace("rate", "доля").encode("cp1251"), ["cases", "Доля"], encoding="cp1251"))


def test_a_number_in_the_data_is_not_taken_for_a_header(read):
    with pytest.raises(InputError, match="no header"):
        read(text(header=None), ["890"])


def test_day_or_month_first(read):
    content = "date,cases\n01/03/2020,1\n02/03/2020,2\n03/03/2020,4\n"
    with pytest.raises(InputError, match=r"1 March 2020 \(--date-order dmy\) or 3 January 2020 \(--date-order mdy\)"):
        read(content, ["cases"])
    assert read(content, ["cases"], date_order="dmy").times.tolist() == [0, 1, 2]
    assert read(content, ["cases"], date_order="mdy").times.tolist() == [0, 31, 60]
    with pytest.raises(InputError, match="'10/03/2020' in --from"):
        read(CLEAN, start="10/03/2020")


def test_dates_that_a_spreadsheet_swapped_in_part():
    mangled = [day.replace(month=day.day, day=3) if day.day <= 12 else f"{day:%d/%m/%Y}" for day in DAYS]
    with pytest.raises(InputError, match="2020-09-03 stands where 2020-03-09 belongs"):
        read_observations(pd.DataFrame({"date": mangled, "cases": CASES}), ["cases"], Layout())


def test_thousands_or_decimals(read):
    content = "t;cases\n0;1.234\n1;2.500\n"
    with pytest.raises(InputError, match=r"may be 1\.234 or 1234.*--decimal"):
        read(content, ["cases"])
    for changed, options, values in (
        (content, {"decimal": ","}, [1234, 2500]),
        (content, {"decimal": "."}, [1.234, 2.5]),
        (content.replace(";", ","), {}, [1.234, 2.5]),
        (content + "-1;987\n", {}, [987, 1234, 2500]),
        (content.replace("\n1;", "\n0,5;"), {}, [1234, 2500]),
    ):
        assert read(changed, ["cases"], **options).values.ravel().tolist() == values
    seen = read('t,cases\n0,"1,234"\n1,"2,500"\n', ["cases"])
    assert seen.values.ravel().tolist() == [1234, 2500]
    assert "--decimal" in seen.warnings[0]


@settings(derandomize=True, deadline=None)
@given(st.integers(-(10**12), 10**12), st.integers(0, 4), st.sampled_from([",.", ".,", " ,", "'.", "\xa0."]))
def test_a_number_survives_its_spelling(digits, places, marks):
    value = digits / 10**places
    assert number(f"{value:,.{places}f}".translate(str.maketrans(",.", marks)), marks[1]) == value


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.dates(date(1975, 1, 1), date(2060, 1, 1)),
    st.sampled_from([1, 7, 30]),
    st.integers(3, 20),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m-%d-%y", "%y/%m/%d", "%d-%b-%y", "%b %d %Y"]),
)
def test_dates_are_read_rightly_or_refused(first, step, count, form):
    frame = pd.DataFrame({"date": [(first + timedelta(step * i)).strftime(form) for i in range(count)], "y": 1.0})
    try:
        seen = read_observations(frame, ["y"], Layout())
    except InputError as error:
        assert "--date-order" in str(error)
    else:
        assert (seen.origin.date(), seen.times.tolist()) == (first, list(range(0, step * count, step)))


def test_the_window_the_unit_and_empty_cells(read):
    seen = read(CLEAN.replace("2900", "").replace("15000,4.75", "n/a,"), start="2020-03-11", end="14 March 2020")
    assert seen.times.tolist() == [0, 1, 3]
    np.testing.assert_array_equal(seen.values, [[1612, 2], [np.nan, 3.125], [94000, 7]])
    assert read(CLEAN, start=date(2020, 3, 2), unit="weeks").times[[0, -1]].tolist() == [1, 2]
    assert read("t,y\n5,1\n6.5,2\n9,3\n", ["y"], start=6, end="9").times.tolist() == [0.5, 3]
    assert read("2020-03-01,\n2020-03-02,5\n", ["y"], columns=["date", "y"]).times.tolist() == [1]
    assert read("date,y\n2020-03-01 06:00,1\n2020-03-02 18:00,2\n", ["y"]).times.tolist() == [0, 1.5]
    for window, message in (({"start": "2021-01-01"}, "2020-03-09 to 2020-03-16"), ({"end": 3}, "as dates")):
        with pytest.raises(InputError, match=message):
            read(CLEAN, **window)


def test_sums_of_columns_whose_names_hold_signs(read):
    content = "t,COVID-19 cases,65+,TotalDead\n0,100,20,3\n1,200,30,4\n"
    seen = read(content, ["COVID-19 cases - 65+ - Total Dead", "65++totaldead", "-65+"])
    assert seen.values.tolist() == [[77, 23, -20], [166, 34, -30]]


@pytest.mark.parametrize(("how", "value"), [("sum", 8), ("mean", 4), ("first", 3), ("last", 5)])
def test_repeated_times(read, how, value):
    assert read("t,y\n1,3\n0,1\n1,5\n", ["y"], repeated=how).values.ravel().tolist() == [1, value]


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    book.active.append(["About these data"])
    for title in ("north", "south"):
        sheet = book.create_sheet(title)
        for row in (["Cases"], [], [None, "Date", "Cases", "Rate"], *zip([None] * 8, DAYS, CASES, RATES, strict=True)):
            sheet.append(row)
        book.save(path)
        if title == "north":
            assert_clean(read_observations(path, ["cases", "rate"], Layout()))
    with pytest.raises(InputError, match="--sheet"):
        read_observations(path, ["cases", "rate"], Layout())
    assert_clean(read_observations(path, ["cases", "rate"], Layout(sheet="south")))


def test_a_data_frame_with_its_time_in_a_column_or_the_index():
    frame = pd.DataFrame({"when": DAYS, "cases": pd.array(CASES, dtype="Int64"), "rate": RATES})
    dated = frame.set_index("when")
    for form in (frame, dated, dated.rename_axis(None), dated.to_period("D"), dated.tz_localize("Asia/Kolkata")):
        before = form.copy()
        assert_clean(read_observations(form, ["cases", "rate"], Layout()))
        assert form.equals(before)
    assert_clean(read_observations(frame.set_axis(range(3), axis=1), ["1", "2"], Layout()))
    with pytest.raises(InputError, match="--time"):
        read_observations(frame.drop(columns="when"), ["rate"], Layout())


@pytest.mark.parametrize("series", ["cases/67e6", "1e-6*cases", "cases * 0.5 - rate"])
def test_a_scaled_column_is_told_where_the_scale_goes(read, series):
    with pytest.raises(InputError, match="scale on the model's side"):
        read(CLEAN, [series])
