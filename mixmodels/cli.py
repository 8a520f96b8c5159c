"""The `mixmodels` command."""

import argparse
import io
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from mixmodels import __version__
from mixmodels.arrays import Array
from mixmodels.errors import DataError, LeftOutWarning, warn
from mixmodels.families.catalogue import DEFAULT_MODEL, MODELS, model_taking
from mixmodels.files import add_read_flags, check_output, open_table, read_options
from mixmodels.fitting import load
from mixmodels.imputation.evaluation.report import evaluate
from mixmodels.imputation.fitting import fit_task
from mixmodels.imputation.imputer import Imputer, fit_of
from mixmodels.imputation.named import fit_named
from mixmodels.imputation.task import Task, read_task
from mixmodels.inference.progress import announcing_compilation
from mixmodels.results.imputations import draw_tables
from mixmodels.tables.detection import holds_limits, holds_numbers
from mixmodels.tables.limit_text import sides_of, with_decimal_point

_MOST_FILES_NAMED = 5  # in one note, so that it stays a line or two
_FITTING_FLAGS = (
    "model",
    "components",
    "target",
    "save_imputer",
    "columns",
    "categorical",
    "ordinal",
    "groups",
    "bounds",
    "allow_negative",
    "allow_fractions",
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """One line, without the usage that would bury it."""
        self.exit(2, f"mixmodels: {message} (see {self.prog} --help)\n")


def _model_name(text: str) -> str:
    name = text.replace("-", "_")
    return f"{name}_mixture" if f"{name}_mixture" in MODELS else name


def _at_least(least: int) -> Any:
    def number(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}, not {text}")
        return int(text)

    return number


def _bound(text: str) -> tuple[str, tuple[float | None, ...]]:
    column, _, interval = text.rpartition("=")
    try:
        lower, upper = (float(end) if end else None for end in interval.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected COLUMN=LOWER:UPPER, not {text!r}") from None
    return column, (lower, upper)


def _order(text: str, frame: pd.DataFrame) -> tuple[str, list[Any] | None]:
    column, _, levels = text.rpartition("=")
    if text in frame or not column:
        return text, None
    if column in frame and holds_numbers(frame[column]):
        return column, [float(level) for level in levels.split(",")]
    return column, levels.split(",")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="mixmodels", description="Mixture models for incomplete data.")
    parser.add_argument("--version", action="version", version=f"mixmodels {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    impute = commands.add_parser("impute", help="fill the gaps of a CSV, TSV, xlsx or Parquet file")
    add = impute.add_argument
    add("file", type=Path, metavar="FILE")
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="the file to write")
    add(
        "-m",
        type=_at_least(1),
        help="draw M imputations, to OUT_1, OUT_2, ... (OUT itself if M is 1)",
    )
    add("--overwrite", action="store_true", help="allow OUT to be FILE")
    add("--model", type=_model_name, choices=MODELS, help="in place of the default imputer")
    add(
        "--components",
        type=_at_least(1),
        metavar="K",
        help="how many; alone, it asks for gaussian_mixture",
    )
    add("--target", metavar="COLUMN", help="the class column; it asks for class_conditional")
    add("--keep-censored", action="store_true", help="leave cells such as <0.5 as they are")
    add("--save-imputer", type=Path, metavar="NC", help="also save the imputer, with FILE's table")
    add("--imputer", type=Path, metavar="NC", help="use a saved imputer, and fit none")
    impute.set_defaults(run=_impute)
    scoring = commands.add_parser(
        "evaluate", help="hide some of a file's cells, and score their fills"
    )
    scoring.add_argument("file", type=Path, metavar="FILE")
    scoring.set_defaults(run=_evaluate, target=None)
    for command in (impute, scoring):
        _add_table_flags(command)
        add_read_flags(command)
    return parser


def _add_table_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--seed", type=_at_least(0), metavar="S", help="make the run repeatable")
    add("--columns", action="append", metavar="COLUMN", help="model only these (repeatable)")
    add("--categorical", action="append", metavar="COLUMN", help="treat its numbers as categories")
    add("--ordinal", action="append", metavar="COLUMN[=A,B,...]", help="treat it as ordered levels")
    add("--groups", metavar="COLUMN", help="the column that says which rows belong together")
    add(
        "--bounds",
        action="append",
        type=_bound,
        metavar="COLUMN=LOWER:UPPER",
        help="an end may be empty",
    )
    add("--allow-negative", action="store_true", help="even in a column with no negative value")
    add("--allow-fractions", action="store_true", help="even in a column of whole numbers")


def _chosen_model(arguments: argparse.Namespace) -> str | None:
    classifier = model_taking("target")
    model = arguments.model or (
        classifier if arguments.target else arguments.components and DEFAULT_MODEL
    )
    if (model == classifier) != (arguments.target is not None):
        raise DataError(f"--model {classifier} and --target go together.")
    if model and arguments.groups:
        raise DataError(
            "--groups is for the default imputer. Leave out --model, --components and --target."
        )
    return model


def _output_paths(output: Path, m: int | None) -> list[Path]:
    if m is None or m == 1 or output.is_dir():  # a folder is refused under its own name
        return [output]
    return [output.with_stem(f"{output.stem}_{number}") for number in range(1, m + 1)]


def _mention_stale_outputs(source: Path, output: Path, written: list[Path]) -> None:
    """Files left by a run with a larger -m look like this run's, and might be pooled with them."""
    numbered = re.compile(f"{re.escape(output.stem)}_([1-9][0-9]*){re.escape(output.suffix)}")
    written_names = {path.name for path in written}
    stale = {}
    for path in output.expanduser().parent.glob("*_*"):
        match = numbered.fullmatch(path.name)
        if not match or path.name in written_names:
            continue
        if path.is_file() and not path.samefile(source.expanduser()):
            stale[int(match[1])] = path.name
    if not stale:
        return
    names = [stale[number] for number in sorted(stale)]
    if len(names) > _MOST_FILES_NAMED:
        names = [*names[: _MOST_FILES_NAMED - 1], "...", names[-1]]
    warn(
        f"The output's folder also holds {len(stale)} numbered file(s) that this run did not "
        f"write: {', '.join(names)}. If an earlier run left them, remove them before you pool."
    )


def _account(
    before: pd.DataFrame, after: pd.DataFrame, kinds: dict[Any, str], left_out: dict[Any, str]
) -> Iterator[str]:
    filled = before.isna().to_numpy() & after.notna().to_numpy()
    yield f"Filled {filled.sum()} cells in {filled.any(1).sum()} of {len(before)} rows."
    yield from (
        f"  {label}: {count}" for label, count in zip(before, filled.sum(0), strict=True) if count
    )
    yield from (f"Took {label!r} as: {kind}." for label, kind in kinds.items())
    yield from (
        f"Left out {label!r}: {reason}." for label, reason in left_out.items() if label not in kinds
    )


def _censored_columns(
    frame: pd.DataFrame, decimal: str | None, arguments: argparse.Namespace
) -> dict[int, Array]:
    """By position: which cells are limits. Their text is respelled by the file's `decimal` mark."""
    found, kept_as_text = (
        {},
        (
            *(arguments.categorical or ()),
            *(arguments.text or ()),
            arguments.target,
            arguments.groups,
        ),
    )
    for position, (label, column) in enumerate(frame.items()):
        if (
            label not in kept_as_text
            and label in (arguments.columns or [label])
            and holds_limits(column)
        ):
            found[position] = sides_of(column) != 0
            if decimal:
                frame.isetitem(position, with_decimal_point(column, decimal))
    return found


def _read(arguments: argparse.Namespace) -> tuple[Any, pd.DataFrame, dict[int, Array]]:
    """The open file, its table, and that table's censored cells."""
    file = open_table(arguments.file, read_options(arguments))
    for note in file.notes:
        warn(note)

    frame = file.frame.copy()
    frame.index = pd.RangeIndex(1, len(frame) + 1)  # messages count rows as people do
    # A column with no value at all is common in spreadsheets, and is carried through.
    for position in np.flatnonzero(frame.isna().all().to_numpy()).tolist():
        frame.isetitem(position, frame.iloc[:, position].astype(object))
    return file, frame, _censored_columns(frame, file.decimal, arguments)


def _options(
    arguments: argparse.Namespace, frame: pd.DataFrame, censored: Iterable[int]
) -> dict[str, Any]:
    return {
        name: vars(arguments)[name] for name in ("columns", "categorical", "target", "groups")
    } | {
        "censored": [frame.columns[position] for position in censored],
        "ordinal": dict(_order(text, frame) for text in arguments.ordinal or ()),
        "bounds": dict(arguments.bounds or ()),
        "non_negative": not arguments.allow_negative,
        "whole_numbers": not arguments.allow_fractions,
    }


class _Filled(NamedTuple):
    tables: list[pd.DataFrame]
    kinds: dict[Any, str]
    left_out: dict[Any, str]


def _check_imputer_flags(arguments: argparse.Namespace, outputs: list[Path]) -> None:
    given = [name for name in _FITTING_FLAGS if vars(arguments)[name]]
    if arguments.imputer and given:
        flag = given[0].replace("_", "-")
        raise DataError(f"--imputer is fitted already, with its own options. Leave out --{flag}.")
    if not arguments.save_imputer:
        return
    if _chosen_model(arguments):
        raise DataError(
            "--save-imputer is for the default imputer. Leave out --model, --components and "
            "--target."
        )
    target = arguments.save_imputer.expanduser().resolve()
    if target in [path.expanduser().resolve() for path in (arguments.file, *outputs)]:
        raise DataError(f"--save-imputer would overwrite {target.name}. Give it a name of its own.")
    if target.is_dir() or not target.parent.is_dir():
        raise DataError(f"--save-imputer needs a file in a folder that exists, unlike {target}.")


def _by_named_model(arguments: argparse.Namespace, model: str, task: Task, bar: bool) -> _Filled:
    rng = np.random.default_rng(arguments.seed)
    rows = task.dataset.data
    n_components = arguments.components or MODELS[model].usual_components
    predictor = fit_named(task, rng, arguments.m, model, n_components, bar)
    if arguments.m:
        tables = draw_tables(predictor.singles(), rows, rng, bar)
    else:
        tables = [predictor.impute(rows, progressbar=bar)]
    return _Filled(tables, predictor.kinds, predictor.layout.left_out)


def _by_imputer(
    imputer: Imputer, new: pd.DataFrame | None, m: int | None, rng: np.random.Generator, bar: bool
) -> _Filled:
    if m:
        tables = list(imputer.impute_multiple(new, m=m, progressbar=bar, random_seed=rng))
    else:
        tables = [imputer.impute(new, progressbar=bar)]
        tables[0].attrs = {}  # the report has them, and a Parquet file would keep them
    return _Filled(tables, imputer.kinds, imputer.left_out)


def _saved_imputer(path: Path) -> Imputer:
    imputer = load(path)
    if not isinstance(imputer, Imputer):
        raise DataError(f"{path} holds a fit, and no imputer. Make one with --save-imputer.")
    if fit_of(imputer).findings.structure.formulas:
        raise DataError(
            f"{path} holds an imputer with functions in derived= or applies=, which only Python "
            "can give it again. Use mm.load there."
        )
    return imputer


def _fill(arguments: argparse.Namespace, frame: pd.DataFrame, censored: Iterable[int]) -> _Filled:
    bar = sys.stderr.isatty()
    rng = np.random.default_rng(arguments.seed)
    if arguments.imputer:
        return _by_imputer(_saved_imputer(arguments.imputer), frame, arguments.m, rng, bar)
    task = read_task(frame, **_options(arguments, frame, censored))
    if model := _chosen_model(arguments):
        return _by_named_model(arguments, model, task, bar)
    imputer = Imputer(fit_task(task, rng, seed=arguments.seed, m=arguments.m, progressbar=bar))
    if arguments.save_imputer:
        imputer.save(arguments.save_imputer)
    return _by_imputer(imputer, None, arguments.m, rng, bar)


def _impute(arguments: argparse.Namespace) -> None:
    _chosen_model(arguments)  # which refuses flags that do not go together
    paths = _output_paths(arguments.output, arguments.m)
    _check_imputer_flags(arguments, paths)
    for path in paths:
        check_output(arguments.file, path, arguments.overwrite)
    warnings.simplefilter("ignore", LeftOutWarning)  # the report lists those columns
    file, frame, censored = _read(arguments)
    with announcing_compilation():
        tables, kinds, left_out = _fill(arguments, frame, censored)
    for table, path in zip(tables, paths, strict=True):
        for position, is_limit in censored.items() if arguments.keep_censored else ():
            table.isetitem(position, table.iloc[:, position].mask(is_limit))
        file.write(table, path)
    print(*_account(frame, tables[0], kinds, left_out), sep="\n")
    for position, is_limit in censored.items():
        verb = "Kept" if arguments.keep_censored else "Filled"
        how = "as they were" if arguments.keep_censored else "past their limits"
        print(f"{verb} {is_limit.sum()} censored cells of {frame.columns[position]!r} {how}.")
    print(f"Wrote {paths[0]}" + (f" to {paths[-1].name}." if len(paths) > 1 else "."))
    if arguments.save_imputer:
        print(f"Saved the imputer to {arguments.save_imputer}.")
    _mention_stale_outputs(arguments.file, arguments.output, paths)


def _evaluate(arguments: argparse.Namespace) -> None:
    _, frame, censored = _read(arguments)
    options, bar = _options(arguments, frame, censored), sys.stderr.isatty()
    with announcing_compilation():
        scores = evaluate(frame, progressbar=bar, random_seed=arguments.seed, **options)
    shares = {"skill": "{:.2f}".format, "coverage": "{:.0%}".format}
    print(
        scores.reset_index().to_string(index=False, formatters=shares, float_format="{:.4g}".format)
    )
    worst = max(scores.attrs["r_hat"].values())
    verdict = "agree" if scores.attrs["chains_agree"] else "disagree"
    print(f"The imputer's chains {verdict}: R-hat is at most {worst:.2f}.")


def _in_flags(message: object) -> str:
    """The library's messages name keywords, which here are flags."""
    return re.sub(
        r"(?<!\S)(bounds|categorical|columns|groups|ordinal|target)=", r"--\1", str(message)
    )


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack a column's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", UserWarning)
        try:
            arguments.run(arguments)
        except (ValueError, OSError, MemoryError) as error:
            print(f"mixmodels: {_in_flags(error) or 'out of memory'}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("mixmodels: interrupted", file=sys.stderr)
            return 130
    for message in dict.fromkeys(_in_flags(note.message) for note in notes):
        print(f"Note: {message}", file=sys.stderr)
    return 0
