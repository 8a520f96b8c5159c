"""The released interface still stands, and is typed and documented."""

import doctest
import inspect
import json
import re
import subprocess
import sys
from functools import reduce
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import mixmodels as mm
from mixmodels import cli

ROOT = Path(__file__).parents[1]
# By name: each parameter's name, kind and any default, or None for what is not called.
RELEASES = [json.loads(path.read_text()) for path in (ROOT / "tests" / "released").glob("*.json")]
SIGNATURES = [item for release in RELEASES for item in release["names"].items()]


def find(path):
    return reduce(getattr, path.split("."), mm)


def public_objects():
    for name in dir(mm):
        found = getattr(mm, name)
        yield from (f"{name}.{own}" for own in getattr(found, "__all__", ()))
        if inspect.isclass(found):
            methods = inspect.getmembers(found, inspect.isroutine)
            documented = [own for own, method in methods if "Examples" in (method.__doc__ or "")]
            yield from (f"{name}.{own}" for own in documented)
        if callable(found):
            yield name


def check_accepts(function, released):
    now = {
        name: each
        for name, each in inspect.signature(function).parameters.items()
        if name != "self" and each.kind is not inspect.Parameter.VAR_KEYWORD
    }
    for position, (name, kind, *default) in enumerate(released):
        assert now[name].kind.name in (kind, "POSITIONAL_OR_KEYWORD")
        assert kind == "KEYWORD_ONLY" or list(now)[position] == name
        assert default in ([], [repr(now[name].default)])
    added = now.keys() - {name for name, *_ in released}
    assert all(now[name].default is not inspect.Parameter.empty for name in added)


def test_released_calls_are_still_accepted():
    assert len(SIGNATURES) > 100
    for path, released in SIGNATURES:
        found = find(path)
        if released is not None:
            check_accepts(found, released)


@pytest.mark.parametrize(
    "changed",
    [lambda a: 0, lambda b, a: 0, lambda a, b=2: 0, lambda a, b=1, *, c: 0, lambda *, a, b=1: 0],
)
def test_the_check_notices_a_break(changed):
    released = [["a", "POSITIONAL_OR_KEYWORD"], ["b", "KEYWORD_ONLY", "1"]]
    check_accepts(lambda a, b=1, c=None: 0, released)
    with pytest.raises((AssertionError, KeyError)):
        check_accepts(changed, released)


@pytest.mark.parametrize(("command", "key"), [("impute", "flags"), ("evaluate", "evaluate_flags")])
def test_released_flags_are_still_accepted(command, key, capsys):
    with pytest.raises(SystemExit):
        cli.main([command, "--help"])
    flags = set(re.findall(r"-[-\w]+", capsys.readouterr().out))
    assert {flag for release in RELEASES for flag in release.get(key, ())} <= flags


def test_every_public_name_is_documented():
    for path in public_objects():
        found = find(path)
        text = inspect.getdoc(found)
        assert "Examples\n--------\n>>>" in text, path
        if path in ("Estimate", "Posterior", "Imputations", "Imputer") or path.endswith(
            ("Error", "Warning")
        ):
            continue  # the library makes these
        signature = inspect.signature(found)
        listed = re.findall(r"^[\w*][\w, *]*", text.partition("Parameters\n")[2], re.MULTILINE)
        assert signature.parameters.keys() <= {"self", *re.findall(r"\w+", " ".join(listed))}, path
        returns = inspect.isroutine(found) and signature.return_annotation is not None
        assert ("Returns\n-------" in text) == returns, path


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(public_objects()))
def test_examples_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    examples = doctest.DocTestParser().get_doctest(
        inspect.getdoc(find(path)), {"mm": mm}, path, None, 0
    )
    assert doctest.DocTestRunner(verbose=False).run(examples).failed == 0
    plt.close("all")


def test_importing_the_package_loads_nothing_heavy():
    script = "import sys, mixmodels; print({'numba', 'pandas', 'pymc'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True) == "set()\n"


@pytest.mark.slow
@pytest.mark.skipif(
    sys.version_info >= (3, 12), reason="lint has filled mypy's cache for 3.11 only"
)
def test_a_type_checker_sees_the_types(tmp_path):
    script = """
import mixmodels as mm, polars as pl
reveal_type(mm.impute(pl.DataFrame()))
reveal_type(mm.impute_multiple(pl.DataFrame())[0])
reveal_type(mm.fit_em(mm.specify([[1.0]], n_components=1)).impute(pl.DataFrame()))
from_rows = mm.impute([[1.0]])
mm.specify(3, n_components=1)
"""
    (tmp_path / "script.py").write_text(script)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "script.py"]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert output.count('Revealed type is "polars.dataframe.frame.DataFrame"') == 3, output
    assert re.findall(r":(\d+): error", output) == ["7"], output
