import pytest

import protovar_jax as pv


@pytest.fixture
def read(tmp_path):
    """read_table on the given contents, saved as 0.csv, 1.csv and so on."""

    def read(*contents, **options):
        for i, content in enumerate(contents):
            (tmp_path / f"{i}.csv").write_bytes(
                content.encode() if isinstance(content, str) else content
            )
        return pv.read_table(*(tmp_path / f"{i}.csv" for i in range(len(contents))), **options)

    return read
