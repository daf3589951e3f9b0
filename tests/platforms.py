"""Marks for tests that need more of the operating system than Windows gives."""

import os

import pytest

needs_posix_files = pytest.mark.skipif(
    os.name != "posix", reason="needs symbolic links or file modes"
)
