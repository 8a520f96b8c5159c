"""What a diagnosis of chains comes to."""

import html
from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, repr=False)
class Verdict:
    """Whether chains have converged, in a word, in a sentence and in a table."""

    converged: bool
    verdict: str
    table: pd.DataFrame
    r_hat_limit: float

    def __bool__(self) -> bool:
        return self.converged

    def _limits(self) -> str:
        """A sentence on what `table` is held to."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{self.table.round(3)}\n{self._limits()}\n{self.verdict}"

    def _repr_html_(self) -> str:
        table = self.table.round(3).to_html()
        return f"{table}<p>{self._limits()}</p><p><b>{html.escape(self.verdict)}</b></p>"
