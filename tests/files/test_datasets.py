"""The public studies: found, fetched from a local server, checked and cached."""

import hashlib
import os
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pandas as pd
import pooch
import pytest
import rdata

from bayes_coxiv._errors import InputError
from bayes_coxiv.files import datasets

CONTENT = b"days,delta\n5,1\n8,0\n"
TABLE = {"days": [5, 8], "delta": [1, 0]}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        self.send_response(self.server.status)
        self.send_header("Content-Length", str(len(self.server.content)))
        self.end_headers()
        self.wfile.write(self.server.content)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A loopback server that stands in for the pinned address, with an empty cache."""
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.status, server.content = 0, 200, CONTENT
        url = f"http://127.0.0.1:{server.server_port}/study.csv"
        study = datasets._PublicStudy("study.csv", url, hashlib.sha256(CONTENT).hexdigest())
        monkeypatch.setattr(datasets, "_STUDIES", {"jtpa": study})
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("BAYES_COXIV_DATA", raising=False)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_downloads_once_and_again_if_the_cache_is_damaged(server, tmp_path):
    assert datasets.load("jtpa").to_dict("list") == TABLE
    assert datasets.load("JTPA").to_dict("list") == TABLE
    assert server.requests == 1
    (tmp_path / "cache" / "study.csv").write_bytes(b"days,delta\n5,1\n")
    assert datasets.load("jtpa").to_dict("list") == TABLE
    assert server.requests == 2


@pytest.mark.parametrize(("status", "cause"), [(404, "404"), (200, "wrong SHA-256")])
def test_a_failed_download_says_how_to_get_the_file(server, tmp_path, status, cause):
    server.status, server.content = status, b"days,delta\n1,1\n"
    with pytest.raises(InputError, match=rf"{cause}.*Fetch http.*BAYES_COXIV_DATA"):
        datasets.load("jtpa")
    assert not list((tmp_path / "cache").iterdir())


def test_no_answer_says_how_to_get_the_file(server, monkeypatch):
    server.shutdown()
    monkeypatch.setattr(datasets, "_TIMEOUT_SECONDS", 0.05)
    with pytest.raises(InputError, match=r"could not be downloaded.*BAYES_COXIV_DATA"):
        datasets.load("jtpa")


def test_the_folder_comes_first_and_is_checked(server, tmp_path, monkeypatch):
    monkeypatch.setenv("BAYES_COXIV_DATA", str(tmp_path))
    (tmp_path / "study.csv").write_bytes(CONTENT)
    assert datasets.load("jtpa").to_dict("list") == TABLE
    (tmp_path / "study.csv").write_bytes(CONTENT + b"9,1\n")
    with pytest.raises(InputError, match="not the published file"):
        datasets.load("jtpa")
    assert server.requests == 0
    (tmp_path / "study.csv").unlink()
    assert datasets.load("jtpa").to_dict("list") == TABLE
    assert server.requests == 1


def test_an_unknown_name():
    with pytest.raises(InputError, match="'jtpa' or 'vitd'"):
        datasets.load("illinois")


def real_file(name):
    folder = os.environ.get("BAYES_COXIV_DATA")
    if not folder or not (Path(folder) / name).is_file():
        reason = f"set BAYES_COXIV_DATA to a folder that holds {name}"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return Path(folder) / name


@pytest.mark.filterwarnings("error::bayes_coxiv._errors.FitWarning")
def test_jtpa_matches_pandas():
    expected = pd.read_csv(real_file("clean_dataset_JTPA.csv"))
    assert expected.shape == (10_928, 11)
    pd.testing.assert_frame_equal(datasets.load("jtpa"), expected)


@pytest.mark.filterwarnings("error::bayes_coxiv._errors.FitWarning")
@pytest.mark.filterwarnings("ignore:Unknown encoding")
def test_vitd_matches_the_rdata_package():
    expected = rdata.read_rda(real_file("VitD.RData"))["VitD"]
    frame = datasets.load("vitd")
    assert list(frame) == ["age", "filaggrin", "vitd", "time", "death"]
    assert len(frame) == 2_571
    assert (frame.to_numpy(float) == expected.to_numpy(float)).all()
