from collections import namedtuple

import pytest
from support import photo

from mdtorch.cli import main
from mdtorch.data.writing import write_image

Result = namedtuple("Result", "status out err")


@pytest.fixture
def command(tmp_path, monkeypatch, capsys, toy):
    """Runs a command line in a folder that holds photo.png. Output comes as lists of lines."""
    monkeypatch.chdir(tmp_path)
    write_image("photo.png", photo())

    def run(line, *more):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        return Result(stop.value.code, out.splitlines(), err.splitlines())

    return run
