"""Small public tables, bundled so that they load offline."""

from importlib.resources import files

import pandas as pd

__all__ = ["credit", "load", "names"]

_PIMA = "Smith et al. (1988) and Ripley (1996), from R's MASS"
_CREDITS = {
    "airquality": "New York State Department of Conservation and the National Weather Service, "
    "in Chambers et al. (1983), from R's datasets",
    "ais": "Australian Institute of Sport, in Cook and Weisberg (1994), from R's sn",
    "crabs": "Campbell and Mahon (1974), from R's MASS",
    "faithful": "Azzalini and Bowman (1990) and Härdle (1991), from R's datasets",
    "galaxies": "Postman, Huchra and Geller (1986) and Roeder (1990), from R's MASS",
    "iris": "Anderson (1935) and Fisher (1936), from R's datasets",
    "pbc": "Mayo Clinic trial in primary biliary cirrhosis, in Therneau and Grambsch (2000), "
    "from R's survival",
    "pbc_visits": "Mayo Clinic trial in primary biliary cirrhosis, in Murtaugh et al. (1994), "
    "from R's survival",
    "penguins": "Gorman, Williams and Fraser (2014), Palmer Station LTER, CC0, "
    "from R's palmerpenguins",
    "pima_test": _PIMA,
    "pima_train": _PIMA,
    "salmon": "Johnson and Wichern (2002), from R's rrcov",
    "spending": "General Social Survey 2018, NORC at the University of Chicago, from R's stevedata",
    "students": "A survey at the University of Adelaide, in Venables and Ripley (2002), "
    "from R's MASS",
}


def names() -> list[str]:
    """The bundled tables.

    Returns
    -------
    list of str

    Examples
    --------
    >>> mm.datasets.names()[:2]
    ['airquality', 'ais']
    """
    return list(_CREDITS)


def credit(name: str) -> str:
    """Who collected a table, and where this copy comes from.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    str

    Examples
    --------
    >>> mm.datasets.credit("crabs")
    "Campbell and Mahon (1974), from R's MASS"
    """
    if name not in _CREDITS:
        raise ValueError(f"There is no table {name!r}. Choose from {', '.join(_CREDITS)}.")
    return _CREDITS[name]


def load(name: str) -> pd.DataFrame:
    """A bundled table.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    DataFrame
        NaN is a missing cell, and `attrs["credit"]` holds its credit.

    Examples
    --------
    >>> mm.datasets.load("iris").shape
    (150, 5)
    """
    source = credit(name)
    with files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file)
    frame.attrs["credit"] = source
    return frame
