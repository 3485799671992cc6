import shlex
from types import SimpleNamespace

import pytest

from bayes_coxiv.cli import main


@pytest.fixture(scope="session")
def cohort(data, tmp_path_factory):
    path = tmp_path_factory.mktemp("cohort") / "cohort.csv"
    data.assign(site=data.index % 50, count=1 + data.index % 2).to_csv(path, index=False)
    return path


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status = main([str(word) for word in words])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def fit(command, cohort):
    def run(options="", formula="Surv(time, event) ~ x + [w ~ z]", file=cohort):
        return command("fit", file, "--formula", formula, *shlex.split(options))

    return run
