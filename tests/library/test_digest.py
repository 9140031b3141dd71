"""The digest of the source follows the code, and ignores comments, docstrings and layout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import crnpf
from crnpf.version import source_digest

CODE = 'def mean(values, scale=None):\n    return f"{sum(values) / len(values):.3g}", [None, 1]\n'


@pytest.fixture
def digest_of(tmp_path, monkeypatch):
    monkeypatch.setenv("CRNPF_CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "source").mkdir()

    def digest(text):
        (tmp_path / "source" / "module.py").write_bytes(text.encode())
        return source_digest([tmp_path / "source"])

    return digest


def test_words_and_layout_do_not_count(digest_of):
    documented = '"""A module."""\n\n# Why.\n' + CODE.replace(":\n", ':\n    """The mean."""\n\n', 1)
    assert digest_of(CODE) == digest_of(documented) == digest_of(documented.replace("\n", "\r\n"))


@pytest.mark.parametrize(
    ("old", "new"),
    [("/", "*"), (".3g", ".4g"), ("None, 1", "1, None"), ("None, 1", "1"), ("1]", "1.0]"), ("=None", "")],
)
def test_any_change_of_the_code_counts(digest_of, old, new):
    assert digest_of(CODE.replace(old, new)) != digest_of(CODE)


def test_a_damaged_memo_is_made_again(digest_of, tmp_path):
    digest = digest_of(CODE)
    (memo,) = (tmp_path / "cache" / "digests").iterdir()
    for damage in (digest[:5].encode(), b"\xff\xfe"):
        memo.write_bytes(damage)
        assert digest_of(CODE) == digest


CACHE_HITS = """
import numpy as np
from crnpf.results import summary
summary.summarize(np.array([[1.0, 3.0]]), np.ones(2))
print(summary.__file__, len(summary._describe_rows.stats.cache_hits))
"""


@pytest.mark.long
def test_a_new_docstring_recompiles_nothing(tmp_path):
    def cache_hits():
        environment = os.environ | {"CRNPF_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}
        output = subprocess.check_output([sys.executable, "-c", CACHE_HITS], cwd=tmp_path, env=environment)
        file, hits = output.decode().rsplit(maxsplit=1)
        assert Path(file) == edited
        return int(hits)

    shutil.copytree(Path(crnpf.__file__).parent, tmp_path / "crnpf")
    edited = tmp_path / "crnpf" / "results" / "summary.py"
    assert cache_hits() == 0
    head, loop, tail = edited.read_text().partition("    for row in range(len(rows)):\n")
    edited.write_text(f'# A comment.\n{head}    """A docstring."""\n{loop}{tail}')
    assert cache_hits() == 1
