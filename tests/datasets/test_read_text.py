import gzip
import pickle
import random
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sysid.datasets import TableError, read_table, to_records

NAN = np.nan
HEAD, BODY = "time,flow,level\n", "0.0,-0.125,1440.5\n0.5,2.5,987\n1.0,3.75,12000\n"
CLEAN = HEAD + BODY
VALUES = [[0, -0.125, 1440.5], [0.5, 2.5, 987], [1, 3.75, 12000]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
MESSY = {
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "blanks": CLEAN.replace(",", "   "),
    "bars": "|time|flow|level|\n|--|--|--|\n|" + BODY.replace(",", "|").replace("\n", "|\n|"),
    "padded": CLEAN.replace(",", " , "),
    "quoted": '"' + CLEAN.strip().replace(",", '","').replace("\n", '"\n"') + '"',
    "decimal commas": GERMAN,
    "decimal commas and blanks": GERMAN.replace(";", " "),
    "a mark for each column": GERMAN.replace("\n0,", "\n0.").replace("\n1,", "\n1."),
    "thousands points": GERMAN.replace("1440", "1.440").replace("12000", "12.000"),
    "thousands spaces": GERMAN.replace("1440", "1\xa0440").replace("12000", "12 000"),
    "thousands commas": CLEAN.replace("1440.5", '"1,440.5"').replace("12000", '"12,000"'),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "accountants' minus": CLEAN.replace("-0.125", "(0.125)"),
    "trailing minus": CLEAN.replace("-0.125", "0.125-"),
    "Fortran": CLEAN.replace("12000", "1.2D+04"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "double spacing": CLEAN.replace("\n", "\n\n"),
    "trailing separators": CLEAN.replace("\n", ",\n") + ",,,\n",
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without BOM": CLEAN.encode("utf-16-be"),
    "Latin-1": ("Débit à 20 °C\n" + CLEAN).encode("latin-1"),
    "gzip": gzip.compress(CLEAN.encode()),
    "reserved space": CLEAN + "\0" * 64,
    "preamble": "sep=,\nRun 5\n2024-03-01\nRate,100\nOperator,A,B\n\n" + CLEAN,
    "more settings than samples": "".join(f"key{k},{k}\n" for k in range(30)) + CLEAN,
    "settings with another separator": "gain\t1.23456\n" * 30 + CLEAN,
    "group names": "Clock,Pump,Tank\n" + CLEAN,
    "comments": "# log\n# " + CLEAN.replace("\n0.5", '\n# 2" valve, 50, 1\n0.5'),
    "header typed with blanks": "% time flow level\n" + BODY,
    "header lined up with tabs": "time\t\tflow\tlevel\n" + BODY.replace(",", "\t"),
    "header again": CLEAN.replace("\n1.0", f"\n{HEAD}1.0"),
    "footer": CLEAN + "Total,6.125,14427.5\nEnd of log\n",
    "cut-off last line": CLEAN + "1.5,4.",
    "text column": CLEAN.replace("\n", ',"pump 1; ok"\n'),
    "stray quote": CLEAN.replace("\n", ",a\n").replace("987,a", '987,"a'),
    "settings beside": CLEAN.replace("1440.5", "1440.5,,Gain,10"),
}


@pytest.mark.parametrize("content", MESSY.values(), ids=MESSY)
def test_a_messy_file_gives_the_clean_numbers(read, content):
    table = read(content)
    assert list(table) == ["time", "flow", "level"]
    assert_array_equal(table, VALUES)


@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 3), min_size=1),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (" ", "."), ("|", ".")]),
)
def test_every_float_comes_back_exactly(read, rows, marks):
    separator, decimal = marks
    lines = [separator.join(f"{value:.17e}".replace(".", decimal) for value in row) for row in rows]
    assert_array_equal(read("\n".join(lines)), rows)


@pytest.mark.parametrize(
    ("content", "names", "units"),
    [
        ("t,u\ns,m3/h\n\n0,1", ["t", "u"], {"t": "s", "u": "m3/h"}),
        ("t,u\n[ms],[-]\n0,1", ["t", "u"], {"t": "ms"}),
        (
            "t / min,T [°C],y(k)\n0,1,2",
            ["t / min", "T [°C]", "y(k)"],
            {"t / min": "min", "T [°C]": "°C"},
        ),
        ('"t\n(s)",u\n0,1', ["t (s)", "u"], {"t (s)": "s"}),
        ("t (s)  flow rate\n0 1", ["t (s)", "flow rate"], {"t (s)": "s"}),
        ("t,u\n0,12 V\n1,13.5 V", ["t", "u"], {"u": "V"}),
        ("Station,7a\nt,V,A\n0,1,2", ["t", "V", "A"], {}),
        ("x,x,\n0,1,2", ["x", "x_2", "column3"], {}),
        ("Step test of Monday\n0 1.5 2", ["column1", "column2", "column3"], {}),
        ("2024-01-01\nt,u\n0,1\n1,2", ["t", "u"], {}),
    ],
)
def test_names_and_units(read, content, names, units):
    table = read(content)
    assert (list(table), table.attrs["units"]) == (names, units)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("t,u\n0,\n1,#N/A\n2,nan\n3,-\n4,5", {}, [NAN, NAN, NAN, NAN, 5]),
        ("t\tv\tu\n0\t1\t\n1\t\t2\n2\t3\t", {}, [NAN, 2, NAN]),
        ("u\n1\n2\n\n4", {}, [1, 2, NAN, 4]),
        ("t,u\n0,ON\n1,off\n2,", {}, [1, 0, NAN]),
        ("t,u\n0,-9999.0\n1,-inf\n2,1", {"missing": [-9999, "inf"]}, [NAN, NAN, 1]),
        ("t,u\n0,1e999\n1,-\n2,1", {}, [np.inf, NAN, 1]),
    ],
)
def test_cells_without_a_plain_number(read, content, options, expected):
    assert_array_equal(read(content, **options)["u"], expected)


@pytest.mark.parametrize(
    ("content", "line", "settle", "last_column"),
    [
        ("t;u\n1;1.234\n2;2.345", 2, {"decimal": ","}, [1234, 2345]),
        ("t\tu\n1\t1,234\n2\t2,345", 2, {"decimal": ","}, [1.234, 2.345]),
        ("t\tu\n1\t987\n2\t1.012", 3, {"decimal": ","}, [987, 1012]),
        ("u\n1,5\n2,5", 2, {"separator": "none"}, [1.5, 2.5]),
        ("u\n1 250\n2 500", 2, {"separator": "none"}, [1250, 2500]),
        ("t,u\n0,OVER\n1,2\n2,3", 2, {"missing": "OVER"}, [NAN, 2, 3]),
        ("t,u\n0,1\n1,2\n2,OVER", 4, {"missing": "OVER"}, [1, 2, NAN]),
        ('"t\n(s)",u\n0,1\n1,x\n2,3', 4, {"missing": "x"}, [1, NAN, 3]),
        ("t,u\n0,1 V\n1,2 V\n2,900 mA", 4, {"skip_bad": True}, [1, 2, NAN]),
        ("t u y\n0 1 2\n1   3\n2 3 4", 3, {"skip_bad": True}, [2, NAN, 4]),
        ("t,u,y\n0,1,2\n1,2,5,3\n2,3,4", 3, {"skip_bad": True}, [2, NAN, 4]),
        ("t,u,note\n0,1.5,\n1,1,200.5,\n2,3.5,", 3, {"skip_bad": True}, [1.5, NAN, 3.5]),
        ("t,u\n0,1\n1,2\n\na,b\n0,3\n1,4", 5, {"last_line": 3}, [1, 2]),
        ("rate,gain\n100,2\nt,u\n0,3\n1,4", 3, {"first_line": 4}, [3, 4]),
        ("time,1,2\n0,1,5\n1,2,6", 1, {"header": 1}, [5, 6]),
        ("0,1\n0.5,1.5\n0.6,2.5", 1, {"header": 1}, [1.5, 2.5]),
        ("t,u\n0.5,1.5,2.5\n1.0,1.5,3.5", 1, {"header": 0}, [2.5, 3.5]),
        ("t,flow, l/s,T\n1,2,3\n2,3,4", 1, {"header": 0}, [3, 4]),
        ("u,t\n1,10:30\n2,10:31", 2, {"clock": "m:s"}, [630, 631]),
        ("t,u\n01/02/2024,1\n02/02/2024,2", 2, {"date_order": "dmy"}, [1, 2]),
    ],
)
def test_an_ambiguity_names_its_line_and_the_option_that_settles_it(
    read, content, line, settle, last_column
):
    with pytest.raises(
        TableError, match=f"log.csv, line {line}: .*`{next(iter(settle))}`"
    ) as caught:
        read(content)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert copy.line == line
    assert f"`{copy.option}`" in str(copy)
    assert_array_equal(read(content, **settle).iloc[:, -1], last_column)


ROWS = "".join(f"{k},{k % 3}.5\n" for k in range(20))


@pytest.mark.parametrize(
    ("content", "harmful"),
    [
        ("t,u\n0,5,1,25\n1,0,1,5", "`header`"),
        ("t,u\n0,1,440.5\n1,1,200.5", "`header`"),
        ("t,flow, l/s,T\n1,2,3\n2,3,4", "`header` to (this|1)"),
        (f"t,heater\n{ROWS}t,room\n{ROWS}", "`missing`|`skip_bad`"),
        (f"Heater\n{ROWS}Room\n{ROWS}", "`missing`|`skip_bad`"),
        ("t;u\n0;0,5\n1;2.5\n2;1.250", "Set `decimal`|`skip_bad`"),
        ("t,u\n" + "0,1 V\n1,2 V\n2,900 mA\n" * 9, "`skip_bad`"),
        ("time,u\n" + "".join(f"{7 * k % 20},{k}\n" for k in range(20)), "'none'"),
        ("time,u\n" + "".join(f"{int(k**0.5)},{k}\n" for k in range(200)), "'none'"),
    ],
)
def test_no_advice_would_give_wrong_data(read, content, harmful):
    with pytest.raises(TableError) as caught:
        to_records(read(content), 2)
    assert not re.search(harmful, str(caught.value))


@pytest.mark.parametrize("between", ["t,room\n", "Room\n", "\nTag,room\nUnit,K\n"])
def test_the_advised_lines_give_one_table_each(read, between):
    content = f"t,heater\n{ROWS}{between}{ROWS.replace('.5', '.25')}"
    with pytest.raises(TableError, match="another table") as caught:
        read(content)
    advised = dict(re.findall(r"`(\w+)` to (\d+)", str(caught.value)))
    for option, fraction in (("last_line", 0.5), ("first_line", 0.25)):
        table = read(content, **{option: int(advised[option])})
        assert_array_equal(table.iloc[:, 1], np.arange(20) % 3 + fraction)


def test_an_integer_too_long_for_a_float_is_no_crash(read):
    with pytest.raises(TableError, match="line 3"):
        read(f"t,u\n0,1\n1,{'9' * 400}\n2,3\n3,4")


def test_one_bad_cell_in_a_long_file_is_found(read):
    lines = [f"{k};{k},5" for k in range(5000)]
    lines[3333] = "3333;3333.5"
    with pytest.raises(TableError, match="line 3334") as caught:
        read("\n".join(lines))
    assert caught.value.option == "decimal"


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y/%m/%d %H:%M:%S",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%y %H:%M:%S,%f",
        "%d.%m.%Y;%H:%M:%S",
        "%d-%b-%Y %H:%M:%S",
        "%B %d, %Y %I:%M:%S %p",
        "%a %b %d %H:%M:%S %Y",
        "%Y%m%d_%H%M%S",
    ],
)
def test_dates(read, spelling):
    dates = pd.date_range("2024-02-10", periods=90, freq="21607s")
    table = read("\n".join(f"{date.strftime(spelling)};1,5" for date in dates))
    assert list(table.iloc[:, 0]) == list(dates)


@pytest.mark.parametrize(
    "content",
    [
        "t,u\n2024-03-31T01:59:59+01:00,1\n2024-03-31T03:00:00+02:00,2",
        "t,u\n23:59:59.5,1\n00:00:00.5,2",
        "t,u\n59:59.5,1\n00:00.5,2",
        "t u\n2024-01-01 23:59:59 1\n2024-01-02 00:00:00 2",
        "day t half u\n1/13/2024 11:59:59 AM 1\n1/13/2024 12:00:00 PM 2",
        "t,u\n2024-01-01 23:59:59,1\n2024-01-01 24:00:00,2",
        "t,u\n30 Sept 2024 23:59:59,1\n1 Oct 2024 0:00:00,2",
        "t,u\n2024-01-01 00:59:59.000000000+01,1\n2024-01-01T00:00Z,2",
        "t,u\n11:59:59 PM,1\n12:00:00 AM,2",
        "t,u\n20240101235959,1\n20240102000000,2",
    ],
)
def test_a_second_is_a_second_when_the_clock_turns_over(read, content):
    assert to_records(read(content), "u").dt == 1


def test_a_doubtful_day_with_certain_steps_is_a_warning(read):
    with pytest.warns(UserWarning, match="date_order"):
        table = read("t,u\n1/2/2024 23:59:59,1\n1/3/2024 00:00:00,2")
    assert table["t"][1] == pd.Timestamp("2024-01-03")


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("", {}, "empty"),
        (HEAD, {}, "no rows of numbers"),
        ("t,u\n0,1\n1,2\x003\n2,4", {}, "line 3: .*zero bytes"),
        ("t,u\n2024-02-30,1\n2024-03-01,2", {}, "line 2: '2024-02-30'"),
        ("1," * 6000, {}, "down the rows"),
        (pickle.dumps([1.0]), {}, "pickle"),
        (CLEAN, {"first_line": 9}, "`first_line`"),
        (CLEAN, {"header": -1}, "`header`"),
        (CLEAN, {"decimal": ";"}, "`decimal`"),
        (CLEAN, {"separator": "ab"}, "`separator`"),
        (CLEAN, {"encoding": "hex"}, "`encoding`"),
        ("é,1", {"encoding": "ascii"}, "`encoding`"),
    ],
)
def test_refusals_name_the_cause(read, content, options, cause):
    with pytest.raises(TableError, match=cause):
        read(content, **options)


def test_damaged_text_raises_only_table_errors(read):
    rng, outcomes = random.Random(0), set()
    texts = [content for content in MESSY.values() if isinstance(content, str)]
    for _ in range(300):
        text = list(rng.choice(texts))
        for _ in range(3):
            text[rng.randrange(len(text))] = rng.choice(',;\t "\n.-e9#:/(')
        try:
            outcomes.add(type(to_records(read("".join(text)), 2, resample=True)))
        except TableError as error:
            outcomes.add(type(error))
    assert len(outcomes) == 2


@pytest.mark.parametrize(
    ("file", "layout", "units", "dt"),
    [
        ("exports/labview_step.lvm", {"skiprows": 33, "usecols": range(4)}, ["V", "V"], 2e-6),
        ("exports/picoscope.txt", {"skiprows": 3}, ["ms", "V", "V"], 2.62144e-3),
        ("exports/tektronix_step.csv", {"delimiter": ",", "usecols": (3, 4)}, [], 4e-4),
        ("exports/thermal_logger.dat", {"delimiter": ";", "skiprows": 1}, [], 0.5),
        ("tclab/data_step_test.csv", {"delimiter": ","}, [], 1),
        ("tclab/mimo_gekko_data.txt", {"delimiter": ",", "skiprows": 1}, ["sec"], 3),
        (
            "cascaded_tanks/dataBenchmark.csv",
            {"delimiter": ",", "skiprows": 1, "usecols": range(4)},
            [],
            4,
        ),
        ("daisy/exchanger.dat", {}, [], 1),
        ("daisy/winding.dat", {}, [], None),
    ],
)
def test_real_exports(data_folder, file, layout, units, dt):
    table = read_table(data_folder / file)
    expected = np.loadtxt(data_folder / file, encoding="latin-1", **layout)
    assert_array_equal(table.drop(columns="Ts", errors="ignore"), expected)
    assert list(table.attrs["units"].values()) == units
    recording = to_records(table, table.columns[1])
    assert [len(u) for u in recording.u] == [len(expected)]
    assert recording.dt == (dt and pytest.approx(dt, rel=0.005))


def test_pandas_is_not_imported_before_it_is_needed():
    check = "import sys, sysid.datasets; print('pandas' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", check], text=True).strip() == "False"
