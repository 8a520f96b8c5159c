"""What the command tells the user when its work is done."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import warn

_MOST_FILES_NAMED = 5  # in one note, so that it stays a line or two


def print_fills(
    before: pd.DataFrame, after: pd.DataFrame, kinds: dict[Any, str], left_out: dict[Any, str]
) -> None:
    """Print how many cells were filled, and how each column was treated."""
    filled = before.isna().to_numpy() & after.notna().to_numpy()
    print(f"Filled {filled.sum()} cells in {filled.any(1).sum()} of {len(before)} rows.")
    for label, count in zip(before, filled.sum(0), strict=True):
        if count:
            print(f"  {label}: {count}")
    for label, kind in kinds.items():
        print(f"Took {label!r} as: {kind}.")
    for label, reason in left_out.items():
        if label not in kinds:
            print(f"Left out {label!r}: {reason}.")


def print_censored(labels: pd.Index, censored: dict[int, Array], were_kept: bool) -> None:
    """Print what became of each column's censored cells."""
    for position, is_limit in censored.items():
        cells = f"{is_limit.sum()} censored cells of {labels[position]!r}"
        if were_kept:
            print(f"Kept {cells} as they were.")
        else:
            print(f"Filled {cells} past their limits.")


def print_written(paths: list[Path], imputer_path: Path | None) -> None:
    """Print the names of the files that were written."""
    if len(paths) > 1:
        print(f"Wrote {paths[0]} to {paths[-1].name}.")
    else:
        print(f"Wrote {paths[0]}.")
    if imputer_path:
        print(f"Saved the imputer to {imputer_path}.")


def mention_stale_outputs(source: Path, output: Path, written: list[Path]) -> None:
    """Warn of files left by a run with a larger -m, which might be pooled with this run's."""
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


def print_scores(scores: pd.DataFrame) -> None:
    """Print the table that `evaluate` gave, and whether the imputer's chains agree."""
    formatters = {"skill": "{:.2f}".format, "coverage": "{:.0%}".format}
    table = scores.reset_index()
    print(table.to_string(index=False, formatters=formatters, float_format="{:.4g}".format))
    worst = max(scores.attrs["r_hat"].values())
    verdict = "agree" if scores.attrs["chains_agree"] else "disagree"
    print(f"The imputer's chains {verdict}: R-hat is at most {worst:.2f}.")
