"""Put values into some cells of a workbook, by editing the XML of their sheet.

Saving through openpyxl would drop charts, images and the results of every formula, so that
programs which do not calculate would find new gaps. Here all else is copied as it is.
"""

import io
import re
import zipfile
from pathlib import Path
from xml.sax.saxutils import escape, unescape

from openpyxl.formula.translate import Translator
from openpyxl.utils import column_index_from_string, get_column_letter

from mixmodels.files.workbook import Sheet

# Values by row and then by column, both counted from 1.
CellValues = dict[int, dict[int, object]]

# The elements of a row, a cell and a shared formula. A tag may have a prefix, as in <x:row>.
_ROW = re.compile(
    r"<(?P<prefix>(?:\w+:)?)row\b(?P<attributes>[^>]*?)(?:/>|>(?P<body>.*?)</(?P=prefix)row>)",
    re.DOTALL,
)
_CELL = re.compile(
    r"<(?P<prefix>(?:\w+:)?)c\b(?P<attributes>[^>]*?)(?:/>|>.*?</(?P=prefix)c>)", re.DOTALL
)
_SHARED_FORMULA = re.compile(
    r'<(?P<prefix>(?:\w+:)?)f\b(?=[^>]*t="shared")(?P<attributes>[^>]*?)'
    r"(?:/>|>(?P<body>[^<]*)</(?P=prefix)f>)"
)
_CALCULATION_CHAIN = re.compile(rb"<[^<>]*calcChain[^<>]*/>")


def write_patched(sheet: Sheet, values: CellValues, path: Path) -> None:
    """Write a copy of the sheet's workbook to `path`, with `values` in that sheet."""
    with (
        zipfile.ZipFile(io.BytesIO(sheet.content)) as source,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as target,
    ):
        for name in source.namelist():
            # The chain lists formula cells, which may now hold values. Excel rebuilds it.
            if name.endswith("calcChain.xml"):
                continue
            content = source.read(name)
            if name == sheet.part:
                content = _patch_sheet(_unshare_formulas(content.decode()), values).encode()
            elif name.endswith(("[Content_Types].xml", "workbook.xml.rels")):
                content = _CALCULATION_CHAIN.sub(b"", content)
            elif name.endswith("workbook.xml") and b"fullCalcOnLoad" not in content:
                # Formulas may read the filled cells, so have them calculated on opening.
                content = content.replace(b"<calcPr", b'<calcPr fullCalcOnLoad="1"')
            target.writestr(name, content)


def _attribute(element: re.Match[str], name: str) -> str:
    """The value of an element's attribute, or "" if it has none."""
    match = re.search(rf"""\s{name}=["']([^"']*)""", element["attributes"])
    return match[1] if match else ""


def _unshare_formulas(xml: str) -> str:
    """Give each cell its own formula, since the cell that holds a shared one may be filled."""
    if 't="shared"' not in xml:
        return xml
    translators: dict[str, Translator] = {}

    def unshare(cell: re.Match[str]) -> str:
        shared = _SHARED_FORMULA.search(cell[0])
        address = _attribute(cell, "r")
        if not shared or not address:
            return cell[0]
        group = _attribute(shared, "si")
        if shared["body"]:  # Only the first cell of a group spells the formula out.
            original = "=" + unescape(shared["body"], {"&quot;": '"'})
            translators[group] = Translator(original, address)
        formula = escape(translators[group].translate_formula(address)[1:])
        prefix = cell["prefix"]
        return cell[0].replace(shared[0], f"<{prefix}f>{formula}</{prefix}f>")

    return _CELL.sub(unshare, xml)


def _patch_sheet(xml: str, values: CellValues) -> str:
    previous_number = 0

    def patch(row: re.Match[str]) -> str:
        nonlocal previous_number
        number = int(_attribute(row, "r") or previous_number + 1)
        prefix = row["prefix"]
        # A row with no cells may be absent from the XML, and is then inserted before this one.
        inserted = ""
        for absent in range(previous_number + 1, number):
            if absent in values:
                cells = _patch_cells("", prefix, absent, values[absent])
                inserted += f'<{prefix}row r="{absent}">{cells}</{prefix}row>'
        previous_number = number
        if number not in values:
            return inserted + row[0]
        # "spans" is an optional hint of which columns have cells, and may no longer be true.
        attributes = re.sub(r'\sspans="[^"]*"', "", row["attributes"])
        cells = _patch_cells(row["body"] or "", prefix, number, values[number])
        return f"{inserted}<{prefix}row{attributes}>{cells}</{prefix}row>"

    return _ROW.sub(patch, xml)


def _patch_cells(xml: str, prefix: str, row: int, values: dict[int, object]) -> str:
    """The XML of one row's cells, with `values` by column. A filled cell keeps its style."""
    cells = {}
    styles = {}
    column = 0
    for cell in _CELL.finditer(xml):
        letters = _attribute(cell, "r").rstrip("0123456789")
        column = column_index_from_string(letters) if letters else column + 1
        cells[column] = cell[0]
        if column in values:
            styles[column] = _attribute(cell, "s")
    for column, value in values.items():
        address = f"{get_column_letter(column)}{row}"
        cells[column] = _cell_xml(value, address, styles.get(column, ""), prefix)
    return "".join(cells[column] for column in sorted(cells))


def _cell_xml(value: object, address: str, style: str, prefix: str) -> str:
    if isinstance(value, str):
        # An inline string is never taken for a formula, whatever it starts with.
        cell_type = "inlineStr"
        body = f"<{prefix}is><{prefix}t>{escape(value)}</{prefix}t></{prefix}is>"
    elif isinstance(value, bool):
        cell_type = "b"
        body = f"<{prefix}v>{int(value)}</{prefix}v>"
    else:
        cell_type = "n"
        body = f"<{prefix}v>{str(value).removesuffix('.0')}</{prefix}v>"
    style_attribute = f' s="{style}"' if style else ""
    return f'<{prefix}c r="{address}"{style_attribute} t="{cell_type}">{body}</{prefix}c>'
