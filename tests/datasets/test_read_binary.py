import datetime
import gzip
import io
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import loadmat, savemat

from sysid._io import error as _error
from sysid.datasets import TableError, read_table, to_records

RAMP = np.arange(100.0)
ROWS = [["t", "u"], ["s", "V"], [0, 1.234], [0.5, "#N/A"], [1, "2.5"]]


def saved(save, *args, **options):
    stream = io.BytesIO()
    save(stream, *args, **options)
    return stream.getvalue()


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def test_the_sheet_with_data_is_found_and_cleaned(read):
    offset = [["Title"], [], *([None, *row] for row in ROWS)]
    table = read(workbook(notes=[["Gain", 10]], log=offset))
    assert_array_equal(table, [[0, 1.234], [0.5, np.nan], [1, 2.5]])
    assert table.attrs["units"] == {"t": "s", "u": "V"}
    assert table.attrs["numbers"] == {"t": 2, "u": 3}


def test_two_sheets_of_data_need_a_choice(read):
    content = workbook(first=ROWS, second=[[7, 8], [9, 10]])
    for options in ({}, {"sheet": "third"}):
        with pytest.raises(TableError, match="'first', 'second'") as caught:
            read(content, **options)
        assert caught.value.option == "sheet"
    for sheet in ("Second", 2, "2"):
        assert_array_equal(read(content, sheet=sheet), [[7, 8], [9, 10]])


@pytest.mark.parametrize(
    "stamp",
    [
        lambda k: datetime.datetime(2024, 1, 2) + datetime.timedelta(seconds=k / 4),
        lambda k: datetime.time(10, 0, 0, 250_000 * k),
        lambda k: datetime.timedelta(hours=30, seconds=k / 4),
    ],
)
def test_a_sheets_own_dates_and_times(read, stamp):
    assert to_records(read(workbook(log=[[stamp(k), k] for k in range(4)])), 2).dt == 0.25


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_mat_vectors_matrices_and_scalars(read, options):
    wide = np.array([RAMP, -RAMP], dtype=np.int16)
    content = saved(savemat, {"u": RAMP, "y": wide, "b": [1, 2], "Ts": 0.1, "s": "hi"}, **options)
    table = read(content, "run.mat")
    assert list(table) == ["u", "y_1", "y_2"]
    assert_array_equal(table, np.column_stack([RAMP, RAMP, -RAMP]))
    assert table.attrs["notes"] == ["Left out: the variables 'b', 's'."]
    assert to_records(table, "u", "y1").dt == 0.1


def test_mat_structures_as_a_scope_saves_them(read):
    signals = np.array([(RAMP,), (-RAMP,)], dtype=[("values", object)])
    table = read(saved(savemat, {"out": {"time": RAMP / 4, "signals": signals, "z": 1j * RAMP}}))
    assert list(table) == ["out.time", "out.signals(1).values", "out.signals(2).values"]
    recording = to_records(table, 2, 3)
    assert recording.dt == 0.25
    assert_array_equal(recording.y[0].iloc[:, 0], -RAMP)


@pytest.mark.parametrize(
    "file", ["cascaded_tanks/dataBenchmark.mat", "ced/DATAUNIF.MAT", "emps/DATA_EMPS.mat"]
)
def test_real_mat_files_agree_with_scipy(data_folder, file):
    table, expected = read_table(data_folder / file), loadmat(data_folder / file, squeeze_me=True)
    found = dict(table.items()) | table.attrs["scalars"]
    assert set(found) == {name for name in expected if not name.startswith("__")}
    for name, values in found.items():
        assert_array_equal(values, expected[name])


def test_numpy_files(read):
    assert_array_equal(read(saved(np.save, np.array([RAMP, -RAMP])))["column2"], -RAMP)
    fields = np.rec.fromarrays([RAMP.astype("datetime64[ms]"), RAMP], names="t,u")
    assert to_records(read(saved(np.save, fields)), "u").dt == 0.001


def test_variables_of_different_length_need_a_choice(read):
    content = saved(np.savez_compressed, u=RAMP, y=-RAMP, u_test=RAMP[:60])
    with pytest.raises(TableError, match=r"`variables`.*'u_test' \(60\)"):
        read(content)
    assert list(read(content, variables=["y", "u"])) == ["y", "u"]


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_pickled_arrays_are_refused(read, save):
    with pytest.raises(TableError, match="pickled"):
        read(saved(save, np.array([{}], dtype=object)))


def zipped(stream, name, content):
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)


OVERSIZED = {
    "text": b"1\n" * 6000,
    "gzip": gzip.compress(b"1\n" * 6000),
    "xlsx": saved(zipped, "xl/workbook.xml", bytes(20_000)),
    "npz": saved(np.savez_compressed, u=np.zeros(2000)),
    "mat": saved(savemat, {"u": np.zeros(1000), "y": np.zeros(1000)}, do_compression=True),
    "npy header": saved(
        np.lib.format.write_array_header_1_0,
        {"descr": "<f8", "fortran_order": False, "shape": (10**12,)},
    ),
}


@pytest.mark.parametrize("content", OVERSIZED.values(), ids=OVERSIZED)
def test_the_size_limit_holds_for_unpacked_data(read, monkeypatch, content):
    monkeypatch.setattr(_error, "MAX_BYTES", 10_000)
    with pytest.raises(TableError, match="limit"):
        read(content)


def test_a_damaged_mat_file_is_an_error_and_no_crash(read):
    content = bytearray(saved(savemat, {"t": RAMP}))
    with pytest.raises(TableError, match="cut short"):
        read(content[:-8])
    content[176] = 14  # the type of the values; this one ends the process in SciPy's reader
    with pytest.raises(TableError, match="damaged"):
        read(content)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"MATLAB 7.3".ljust(126) + b"IM", "-v7"),
        (b"\xd0\xcf\x11\xe0", "old"),
        (saved(zipped, "log.csv", "1,2"), "Unpack"),
        (saved(np.savez, u=RAMP)[:-30], "damaged"),
    ],
    ids=["mat 7.3", "xls", "zip", "cut-off npz"],
)
def test_unreadable_formats_say_what_to_do(read, content, cause):
    with pytest.raises(TableError, match=cause):
        read(content)
