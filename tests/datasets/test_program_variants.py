"""The export options and conventions by which files of one kind differ."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sysid.datasets import TableError, read_table, to_records
from tests.datasets.test_programs import U, Y

ROWS = list(enumerate(zip(U, Y, strict=True)))
STAMPS = pd.date_range("2024-10-05 20:00", periods=len(U), freq="5min")


@pytest.fixture
def write(tmp_path):
    def written(lines, name="log.csv"):
        (tmp_path / name).write_text("\n".join([*lines, ""]), "utf-8")
        return tmp_path / name

    return written


def assert_whole(table, u, y, dt):
    recording = to_records(table, u, y)
    assert recording.dt == pytest.approx(dt)
    assert_allclose(np.hstack([*recording.u, *recording.y]), np.c_[U, Y])


def twincat(mark="\t", start="Starttime of export", first=0, tick=2, comment=""):
    rows = [
        ("Name", "Scope"),
        (start, "132959733843760000"),
        ("Name", "drive", "Name", "speed"),
        ("SymbolComment", comment, "SymbolComment", comment),
        ("SampleTime[ms]", 2, "SampleTime[ms]", 2),
        *((first + tick * k, u, first + tick * k, y) for k, (u, y) in ROWS),
    ]
    return [mark.join(map(str, row)) for row in rows]


@pytest.mark.parametrize(
    "variant",
    [
        {"first": 132959733843760000, "tick": 20_000},
        {"start": "StartRecord"},
        {"mark": " ", "start": '"Starttime of export"'},
        {"mark": ":"},
        {"comment": "set point\n0..10 V"},
    ],
)
def test_twincat(write, variant):
    assert_whole(read_table(write(twincat(**variant))), "drive", "speed", 0.002)


@pytest.mark.parametrize(
    ("head", "row"),
    [
        (["Name\tdrive\tspeed", ""], "{time}\t{u}\t{y}"),
        (["Name\tdrive\tspeed", "SampleTime[ms]\t2\t2", ""], "{u}\t{y}"),
    ],
    ids=["only names", "no time column"],
)
def test_twincat_may_leave_parts_out(write, head, row):
    lines = [*head, *(row.format(time=2 * k, u=u, y=y) for k, (u, y) in ROWS)]
    assert_whole(read_table(write(lines)), "drive", "speed", 0.002)


def test_twincat_channels_keep_their_numbers(write):
    assert_whole(read_table(write(twincat())), 2, 4, 0.002)


def test_a_blank_in_a_twincat_name_shifts_no_column(write):
    lines = twincat(" ")
    with pytest.raises(TableError, match="line 3: A channel's name holds the separator"):
        read_table(write([line.replace("drive", "the drive") for line in lines]))


def test_a_programs_file_may_be_given_its_separator(write):
    assert_whole(read_table(write(twincat(";")), separator=";"), "drive", "speed", 0.002)


def test_labview_segments_start_when_their_headers_say(write):
    lines = ["LabVIEW Measurement\t", "Decimal_Separator\t,", "***End_of_Header***\t"]
    for start, rows in (("0", ROWS[:100]), ("1,0", ROWS[100:200]), ("60", ROWS[200:])):
        lines += ["\t", "Channels\t2\t\t", f"X0\t{start}\t{start}\t", "Delta_X\t0,01\t0,01\t"]
        lines += ["***End_of_Header***\t\t\t", "X_Value\tdrive\tspeed\tComment"]
        lines += [f"\t{u}\t{y}".replace(".", ",") for _, (u, y) in rows]
    recording = to_records(read_table(write(lines)), "drive", "speed")
    assert [len(y) for y in recording.y] == [200, 160]
    assert recording.dt == 0.01
    assert_array_equal(pd.concat(recording.y)["speed"], Y)


@pytest.mark.parametrize("has_times", [False, True])
def test_labview_channels_may_have_their_own_rates(write, has_times):
    lines = ["LabVIEW Measurement\t", "Samples\t720\t360\t", "Y_Unit_Label\tV\trpm\t", "X0\t0\t0\t"]
    lines += ["Delta_X\t0.005\t0.01\t", "***End_of_Header***\t", "X_Value\tdrive\tspeed\tComment"]
    for k, u in enumerate(np.repeat(U, 2)):
        lines.append(f"{k * 0.005 if has_times else ''}\t{u}\t{Y[k] if k < len(Y) else ''}")
    recording = to_records(read_table(write(lines)), "drive", "speed", dt=0.01)
    assert recording.units == {"drive": "V", "speed": "rpm"}
    assert_allclose(np.hstack([*recording.u, *recording.y]), np.c_[U, Y])


@pytest.mark.parametrize("has_times", [False, True])
def test_a_single_value_in_labview_belongs_to_its_block(write, has_times):
    lines = ["LabVIEW Measurement\t", "Samples\t4\t1\t", "X0\t0\t0\t", "Delta_X\t0.5\t1\t"]
    lines += ["***End_of_Header***\t", "X_Value\tspeed\tdrive\tComment"]
    for k, (u, y) in ROWS:
        lines.append(f"{k / 2 if has_times else ''}\t{y}\t{'' if k % 4 else u}")
    recording = to_records(read_table(write(lines)), "drive", "speed")
    assert_allclose(np.hstack([*recording.u, *recording.y]), np.c_[U[::4].repeat(4), Y])


def influx(field, values, **tags):
    head = ["#group,false,false", ",".join([",result,table,_time,_value,_field", *tags])]
    cells = zip(STAMPS, values, strict=True)
    rows = (",".join([f",,0,{t.isoformat()}Z,{v},{field}", *tags.values()]) for t, v in cells)
    return [*head, *rows, ""]


def test_influx_tables_may_differ_in_tags_and_types(write):
    switch = influx("on", np.where(U > 5, "true", "false"))
    table = read_table(write([*switch, *influx("valve", U, host="a"), *influx("level", Y)]))
    assert_whole(table, "valve", "level", 300)
    assert_array_equal(table["on"], U > 5)


def test_influx_tags_may_be_numbers(write):
    table = read_table(write([*influx("level", U, tank="1"), *influx("level", Y, tank="2")]))
    assert_whole(table, "tank1", "tank2", 300)


def tag_rows(tag, values, stamps=STAMPS, end=""):
    return [f"{tag},{stamp}{end},{value}" for stamp, value in zip(stamps, values, strict=True)]


def test_two_series_under_one_tag_are_not_mixed(write):
    rows = [*tag_rows("level", U), *tag_rows("level", Y), *tag_rows("other", U)]
    assert_whole(read_table(write(["tag,time,value", *rows])), "level_1", "level_2", 300)


@pytest.mark.parametrize("way", [1, -1])
def test_a_short_second_series_overwrites_nothing(write, way):
    rows = [*tag_rows("level", Y)[::way], *tag_rows("level", U)[100:130][::way]]
    table = read_table(write(["tag,time,value", *rows, *tag_rows("valve", U)[::way]]))
    assert_whole(table, "valve", "level_1", 300)


def test_late_rows_are_no_second_series(write):
    level = tag_rows("level", Y)
    rows = [*tag_rows("valve", U), *level[1:100:2], *level[100:], *level[:100:2][:5]]
    assert list(read_table(write(["tag,time,value", *rows]))) == ["time", "valve", "level"]


def test_exports_that_overlap_are_one_series(write):
    rows = [*tag_rows("valve", U), *tag_rows("level", Y)[:300], *tag_rows("level", Y)[50:]]
    assert_whole(read_table(write(["tag,time,value", *rows])), "valve", "level", 300)


def test_an_outage_in_utc_is_no_summer_time(write):
    kept = STAMPS.strftime("%d %H") != "06 02"
    rows = tag_rows("valve", U[kept], STAMPS[kept], "Z")
    rows += tag_rows("level", Y[kept], STAMPS[kept], "Z")
    assert_array_equal(read_table(write(["tag,time,value", *rows]))["time"], STAMPS[kept])


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("Validity", 1, 0),
        ("Good", True, False),
        ("quality", 192, 516),
        ("Quality", 0, 1),
        ("StatusCode", 0, 2**31),
        ("Qualität", "Gut", "Schlecht"),
    ],
)
def test_each_convention_of_quality(write, name, good, bad):
    rows = [*tag_rows("valve", U), *tag_rows("level", Y)]
    rows = [f"{row},{bad if k == len(U) + 9 else good}" for k, row in enumerate(rows)]
    table = read_table(write([f"tag,time,value,{name}", *rows, '"$RT_COUNT$",721,,']))
    assert_array_equal(table["level"], np.where(np.arange(len(Y)) == 9, np.nan, Y))


@pytest.mark.parametrize(("code", "share"), [(1, 20), (-1, 80)])
def test_a_status_may_mean_running(write, code, share):
    rows = [*tag_rows("valve", U), *tag_rows("level", Y)]
    rows = [f"{row},{code * (k % 100 < share)}" for k, row in enumerate(rows)]
    table = read_table(write(["tag,time,value,status", *rows]))
    assert_whole(table, "valve", "level", 300)
    assert "all rows are kept" in " ".join(table.attrs["notes"])


CHANGES = {
    "Europe/Berlin": ("2024-03-31", "2024-10-27"),
    "America/Santiago": ("2024-04-07", "2024-09-08"),  # at midnight
    "Asia/Jerusalem": ("2024-03-29", "2024-10-27"),  # on a Friday
}


@pytest.mark.parametrize(("zone", "day"), [(zone, d) for zone in CHANGES for d in CHANGES[zone]])
@pytest.mark.parametrize("minutes", [5, 60])
def test_local_time_gives_the_true_sequence(write, zone, day, minutes):
    start = pd.Timestamp(day, tz="UTC") - pd.Timedelta(hours=10)
    stamps = pd.date_range(start, periods=len(U), freq=f"{minutes}min").tz_convert(zone)
    wide = pd.DataFrame({"time": stamps.tz_localize(None), "u": U, "y": Y})
    for table in (wide, wide.melt("time", var_name="tag")):
        assert_whole(read_table(write([table.to_csv(index=False)])), "u", "y", 60 * minutes)
    assert_whole(wide[::-1], "u", "y", 60 * minutes)


@pytest.mark.parametrize(("seconds", "jitter"), [(60, 3), (420, 0)])
def test_a_sorted_log_does_not_mix_the_two_passes(seconds, jitter):
    rows = np.arange(400)
    late = seconds * rows + np.random.default_rng(0).uniform(0, jitter, len(rows))
    stamps = pd.Timestamp("2024-10-26 22:00Z") + pd.to_timedelta(late, unit="s")
    table = pd.DataFrame({"time": stamps.tz_convert("Europe/Berlin").tz_localize(None), "u": rows})
    first, second = to_records(table.sort_values("time"), "u").u
    assert_array_equal(np.r_[first["u"], second["u"]], rows[(late < 7200) | (late >= 14400)])


def test_a_lone_entry_in_the_repeated_hour_is_in_doubt(write):
    stamps = pd.date_range("2024-10-27", periods=len(Y), freq="min", tz="Europe/Berlin")
    stamps = stamps.tz_localize(None)
    rows = [*tag_rows("valve", [1, 2, 3], stamps[[0, 200, 300]]), *tag_rows("level", Y, stamps)]
    valve = to_records(read_table(write(["tag,time,value", *rows])), "valve", "level").u[0]["valve"]
    assert_array_equal(valve, np.repeat([1, np.nan, 3], [140, 160, 60]))


def test_several_years_of_local_time_are_one_record():
    stamps = pd.date_range("2021-01-01", "2024-01-01", freq="h", tz="America/New_York")
    table = pd.DataFrame({"time": stamps.tz_localize(None), "u": np.arange(len(stamps))})
    assert_array_equal(to_records(table, "u").u[0]["u"], table["u"])


@pytest.mark.parametrize(("day", "end"), [("2024-03-31", "Z"), ("2024-03-24", "")])
def test_a_lost_hour_stays_a_gap_where_no_clock_changed(write, day, end):
    stamps = pd.date_range(day, periods=len(U), freq="h")
    rows = [f"{stamps[k]}{end},{u},{y}" for k, (u, y) in ROWS if k != 2]
    recording = to_records(read_table(write(["time,u,y", *rows])), "u", "y")
    assert_array_equal(recording.y[0]["y"], np.where(np.arange(len(Y)) == 2, np.nan, Y))


def test_a_dashboard_changes_the_prefix_with_the_size(write):
    cells = (f"{u} kW" if u > 5 else f"{1000 * u} W" for u in U)
    table = read_table(write(["power,y", *(f"{u},{y}" for u, y in zip(cells, Y, strict=True))]))
    assert_allclose(table["power"], U * {"kW": 1, "W": 1000}[table.attrs["units"]["power"]])


def test_ngspice_pages(write):
    lines = []
    for k, (u, y) in ROWS:
        lines += ["Index   time    v(in)    v(out)    ", "-" * 80] * (k % 55 == 0)
        lines.append(f"{k}\t{k * 1e-5:e}\t{u:e}\t{y:e}\t")
    assert_whole(read_table(write(lines)), "v(in)", "v(out)", 1e-5)


def test_a_spice_raw_file(write):
    lines = ["Title: a complex load", "Plotname: Transient Analysis", "Flags: real", "Variables:"]
    lines += ["\t0\ttime\ttime", "\t1\tv(in)\tvoltage", "\t2\tv(out)\tvoltage", "Values:"]
    lines += [f" {k}\t{k * 1e-5:e}\n\t{u:e}\n\t{y:e}\n" for k, (u, y) in ROWS]
    assert_whole(read_table(write(lines)), "v(in)", "v(out)", 1e-5)
    with pytest.raises(TableError, match="only one real analysis"):
        read_table(write(lines * 2))


def test_energyplus_signals_of_a_longer_interval(write):
    names = ["Q [W](Hourly)", "T [C](Hourly)", "T [C](Each Call)"]
    lines = [",".join(["Date/Time", *names])]
    for k, (u, y) in ROWS:
        day = f" 01/{k // 24 + 1:02}  {k % 24:02}"
        lines += [f"{day}:00:00,{u},{y},1", f"{day}:02:00,,,2", f"{day}:{10 + k % 7}:00,,,3"]
    assert_whole(read_table(write(lines)), "Q", "T (Hourly)", 3600)


def test_rows_that_are_empty_at_random_stay_gaps():
    is_empty = np.random.default_rng(0).random(len(U)) < 0.6
    table = pd.DataFrame({"time": np.arange(len(U)), "y": np.where(is_empty, np.nan, Y)})
    assert_array_equal(to_records(table, (), "y").y[0]["y"], table["y"])


def test_a_remark_counts_only_behind_a_unit():
    table = pd.DataFrame({"Q [W]": U, "Temp": Y})
    assert list(to_records(table, "Q [W](Hourly)").u[0]) == ["Q"]
    with pytest.raises(TableError, match="no column"):
        to_records(table, "Temp (outside)")


def test_an_ltspice_run_is_no_header(write):
    rows = (f"{k * 1e-5:e}\t{u:e}\t{y:e}" for k, (u, y) in ROWS)
    lines = ["time\tV(in)\tV(out)", "Step Information: R=1K  (Run: 1/1)", *rows]
    assert_whole(read_table(write(lines)), "V(in)", "V(out)", 1e-5)


def test_two_modelica_tables_are_not_joined(write):
    rows = [f"{k} {u} {y}" for k, (u, y) in ROWS]
    with pytest.raises(TableError, match="another table"):
        read_table(write(["#1", "double a(360,3)", *rows, "double b(360,3)", *rows]))


def test_the_table_above_gives_no_names(write):
    first, second = ([mark.join(map(str, (k, *row))) for k, row in ROWS] for mark in " \t")
    file = write(["#1", "double a(360,3)", *first, "double b(360,3)", *second])
    assert list(read_table(file, first_line=364)) == ["column1", "column2", "column3"]


@pytest.mark.parametrize(
    ("head", "row"),
    [
        (["Time interval\t  :,0.20uS,0.20uS", "index,CH1,CH2"], "{k},{u},{y}"),
        (["CH1,CH2,t0 =-2e-03, tInc = 2.0e-07,"], "{u},{y},,"),
    ],
)
def test_a_scope_states_its_step(write, head, row):
    lines = [*head, *(row.format(k=k, u=u, y=y) for k, (u, y) in ROWS)]
    assert_whole(read_table(write(lines)), "CH1", "CH2", 2e-7)


def test_an_index_in_a_name_is_no_unit(write):
    table = read_table(write(['time,"x[1,1]","x[1,2]"', *(f"{k},{u},{y}" for k, (u, y) in ROWS)]))
    assert table.attrs["units"] == {}


@pytest.mark.parametrize("runs", [U > 1, np.arange(len(U)) != 100], ids=["often", "once"])
def test_a_lone_run_time_counter_is_not_taken_for_the_clock(runs):
    table = pd.DataFrame({"Pump runtime [s]": np.cumsum(runs) * 60.0, "u": U, "y": Y})
    with pytest.raises(TableError, match="`time` to 'none' and give `dt`"):
        to_records(table, "u", "y")
    assert_array_equal(to_records(table, "u", "y", time="none", dt=60).y[0]["y"], Y)


def test_joined_files_must_share_their_clock(write):
    first = write(["time,u", *(f"{k},{u}" for k, (u, _) in ROWS)], "a.csv")
    second = write(["time,y", *(f"{k + 50},{y}" for k, (_, y) in ROWS)], "b.csv")
    with pytest.raises(TableError, match=r"time columns .* differ"):
        to_records(read_table([first, second]), "u", "y")


def test_a_slow_tdms_channel_does_not_stop_the_alignment(tmp_path):
    nptdms = pytest.importorskip("nptdms")
    channels = {"u": (U, 0.01, 0.0), "y": (Y[50:], 0.01, 0.5), "room": (U[:4], 1.0, 0.0)}
    with nptdms.TdmsWriter(tmp_path / "a.tdms") as file:
        for name, (values, step, start) in channels.items():
            properties = {"wf_increment": step, "wf_start_offset": start}
            file.write_segment([nptdms.ChannelObject("run", name, values, properties)])
    assert_array_equal(read_table(tmp_path / "a.tdms")["y"][50:], Y[50:])


def tdms_blocks(path, starts, steps, together=True):
    """Write U and Y in blocks of 120 samples, each of which states its start and its step."""
    nptdms = pytest.importorskip("nptdms")
    with nptdms.TdmsWriter(path) as file:
        for first, start, step in zip((0, 120, 240), starts, steps, strict=True):
            date = np.datetime64("2024-05-06T08:00") + np.timedelta64(round(1000 * start), "ms")
            properties = {"wf_increment": step, "wf_start_time": date}
            channels = [
                nptdms.ChannelObject("run", name, values[first : first + 120], properties)
                for name, values in (("u", U), ("y", Y))
            ]
            for segment in [channels] if together else [channels[:1], channels[1:]]:
                file.write_segment(segment)
    return read_table(path)


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize(
    ("starts", "lengths"),
    [
        ((0, 0, 0), [360]),
        ((0, 1.23, 2.39), [360]),
        ((0, 1.2, 600), [240, 120]),
        ((0, 60, 60), [120, 240]),
    ],
)
def test_tdms_segments_start_when_they_say(tmp_path, starts, lengths, together):
    table = tdms_blocks(tmp_path / "a.tdms", starts, [0.01] * 3, together)
    recording = to_records(table, "u", "y")
    assert [len(y) for y in recording.y] == lengths
    assert recording.dt == pytest.approx(0.01)
    assert_array_equal(pd.concat(recording.y)["y"], Y)


def test_a_tdms_file_may_change_its_rate(tmp_path):
    table = tdms_blocks(tmp_path / "a.tdms", (0, 1.2, 2.4), (0.01, 0.01, 0.025))
    assert_allclose(table["time"], np.r_[0.01 * np.arange(240), 2.4 + 0.025 * np.arange(120)])
    with pytest.raises(TableError, match="resample"):
        to_records(table, "u", "y")


@pytest.mark.parametrize("is_array", [False, True])
def test_one_column_of_formulas_may_lack_its_results(tmp_path, is_array):
    with pytest.importorskip("xlsxwriter").Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["u", "twice", "y"])
        for k, (u, _) in ROWS:
            sheet.write(k + 1, 0, u)
            sheet.write_formula(k + 1, 1, f"=2*A{k + 2}", None, 2 * u)
            if not is_array:
                sheet.write_formula(k + 1, 2, f"=A{k + 2}")
        if is_array:
            sheet.write_array_formula("C2:C361", "{=A2:A361}")
    with pytest.raises(TableError, match="in C2, were never calculated"):
        read_table(tmp_path / "a.xlsx")
