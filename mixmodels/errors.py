"""The errors and warnings that users can catch."""


class DataError(ValueError):
    """A table or file cannot be used. The message names the place, the cause and a remedy."""


class DataWarning(UserWarning):
    """A table was usable, but has a feature that the user should know about."""


class FitWarning(UserWarning):
    """A fit ended, but did not converge, is degenerate or was cut short."""
