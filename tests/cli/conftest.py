import pytest

from rcgls_gpu.cli import _main


@pytest.fixture
def rcgls(tmp_path, monkeypatch, capsys):
    """Write some files, run a command beside them, and return its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def call(command, **files):
        for name, content in files.items():
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return _main(command.split()), *capsys.readouterr()

    return call
