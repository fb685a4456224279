"""The examples in the manual and in the docstrings run as shown."""

import doctest
import importlib
import pkgutil
import re

import advm

FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def test_the_examples_in_the_manual(repository, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = repository / "docs" / "python.md"
    text = re.sub(r"^```.*$", "", page.read_text(encoding="utf-8"), flags=re.MULTILINE)
    examples = doctest.DocTestParser().get_doctest(text, {}, page.name, str(page), 0)
    results = doctest.DocTestRunner(optionflags=FLAGS).run(examples)
    assert results.attempted > 0
    assert results.failed == 0


def test_the_examples_in_the_docstrings():
    names = ["advm", *(module.name for module in pkgutil.iter_modules(advm.__path__, "advm."))]
    results = [doctest.testmod(importlib.import_module(name), optionflags=FLAGS) for name in names]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
