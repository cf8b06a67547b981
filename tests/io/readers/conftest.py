import pytest

from lddmm_cli.io.landmarks import ReadOptions
from lddmm_cli.io.readers import read_landmarks


@pytest.fixture
def reading(tmp_path):
    def reading(content, name="file.csv", **options):
        """`content` is a file's, or several files' by name."""
        files = content if isinstance(content, dict) else {name: content}
        for file, text in files.items():
            (tmp_path / file).unlink(missing_ok=True)  # Writing over a file makes some file systems wait for the disk.
            (tmp_path / file).write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_landmarks([tmp_path / file for file in files], ReadOptions(**options))

    return reading
