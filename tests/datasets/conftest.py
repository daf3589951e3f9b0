import pytest

from sysid.datasets import read_table


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Save text or bytes, and read the file."""
    folder = tmp_path_factory.mktemp("tables")

    def read(content, name="log.csv", **options):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(folder / name, **options)

    return read
