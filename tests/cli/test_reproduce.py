import pandas as pd
import pytest
from click.testing import CliRunner

from sysid.cli._reproduce import reproduce


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: CliRunner().invoke(reproduce, line.split(), catch_exceptions=False)


def test_without_a_name_it_lists(run, tmp_path):
    result = run("")
    assert result.exit_code == 0
    assert all(
        name in result.stdout for name in ["li-noise", "luo-functions", "lee-filter", "tian"]
    )
    assert not list(tmp_path.iterdir())


def test_it_prints_and_writes_and_overwrites_only_when_asked(run, tmp_path):
    first, folder = run("luo-filter --quick -j 1"), tmp_path / "sysid-luo-filter-quick"
    assert "Table 14" in first.stdout
    assert first.stderr.strip() == f"Wrote the tables and figures to {folder.name}"
    assert (folder / "luo-figure-6.png").read_bytes().startswith(b"\x89PNG")
    table = folder / "luo-table-14.csv"
    assert pd.read_csv(table, index_col=0).loc["CGWO", "published mean"] == 3.4013e-3

    table.write_text("mine")
    refused = run("luo-filter --quick -j 1")
    assert (refused.exit_code, refused.stdout, table.read_text()) == (1, "", "mine")
    assert "--force" in refused.stderr
    assert run("luo-filter --quick -j 1 --force").stdout == first.stdout
    assert table.read_text() != "mine"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("wang", "The choices are li-solvers"),
        ("tian --dimension 10", "Only luo-functions"),
        ("luo --dimension 1", "--dimension"),
        ("tian --jobs 0", "--jobs"),
    ],
)
def test_mistakes_get_a_message_and_leave_nothing(run, tmp_path, line, message):
    result = run(line)
    assert result.exit_code in (1, 2)
    assert message in result.stderr
    assert not list(tmp_path.iterdir())
