import hashlib
from pathlib import Path

import pooch
import pytest

import bayes_issa as bi
from bayes_issa import datasets

NAME, CONTENT = "otter/d_otter.csv", b"a,b\n1,2\n"


@pytest.fixture(autouse=True)
def served(monkeypatch, tmp_path):
    """Stand in for the network: each download takes the next item, and fails without one."""
    responses = []

    def download(self, url, output_file, store, check_only=False):
        if not responses:
            raise ConnectionError(url)
        Path(output_file).write_bytes(responses.pop())

    monkeypatch.setattr(pooch.HTTPDownloader, "__call__", download)
    monkeypatch.setenv("BAYES_ISSA_DATA", str(tmp_path))
    monkeypatch.setitem(datasets._FILES, NAME, (hashlib.sha256(CONTENT).hexdigest(), "a/b/c", "d"))
    return responses


def test_a_file_is_fetched_once(served, tmp_path):
    served.append(CONTENT)
    assert bi.example_data(NAME) == bi.example_data(NAME) == tmp_path / NAME
    assert (tmp_path / NAME).read_bytes() == CONTENT


def test_a_damaged_download_is_not_kept(served, tmp_path):
    served.append(b"other")
    with pytest.raises(bi.BayesIssaError, match="Could not fetch"):
        bi.example_data(NAME)
    assert not (tmp_path / NAME).exists()


def test_a_changed_file_is_never_returned(tmp_path):
    (tmp_path / "otter").mkdir()
    (tmp_path / NAME).write_bytes(b"edited")
    with pytest.raises(bi.BayesIssaError, match=r"Download https://\S+/a/b/c/d by hand"):
        bi.example_data(NAME)


def test_an_unknown_name_suggests_a_known_one():
    with pytest.raises(bi.BayesIssaError, match=f"Did you mean '{NAME}'"):
        bi.example_data("otter/otter.csv")
