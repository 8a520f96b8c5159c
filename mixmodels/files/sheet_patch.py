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

_ROW = re.compile(r"<((?:\w+:)?)row\b([^>]*?)(?:/>|>(.*?)</\1row>)", re.DOTALL)
_CELL = re.compile(r"<((?:\w+:)?)c\b([^>]*?)(?:/>|>(.*?)</\1c>)", re.DOTALL)
_SHARED = re.compile(r'<((?:\w+:)?)f\b(?=[^>]*t="shared")([^>]*?)(?:/>|>([^<]*)</\1f>)')
_CALCULATION_CHAIN = re.compile(rb"<[^<>]*calcChain[^<>]*/>")


def write_patched(sheet: Sheet, values: CellValues, path: Path) -> None:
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
                content = content.replace(b"<calcPr", b'<calcPr fullCalcOnLoad="1"')
            target.writestr(name, content)


def _attribute(attributes: str, name: str) -> str:
    match = re.search(rf"""\s{name}=["']([^"']*)""", attributes)
    return match[1] if match else ""


def _unshare_formulas(xml: str) -> str:
    """Give each cell its own formula, since the cell that holds a shared one may be filled."""
    if 't="shared"' not in xml:
        return xml
    translators: dict[str, Translator] = {}

    def unshare(cell: re.Match[str]) -> str:
        formula, place = _SHARED.search(cell[0]), _attribute(cell[2], "r")
        if not formula or not place:
            return cell[0]
        group = _attribute(formula[2], "si")
        if formula[3]:
            translators[group] = Translator("=" + unescape(formula[3], {"&quot;": '"'}), place)
        own = escape(translators[group].translate_formula(place)[1:])
        return cell[0].replace(formula[0], f"<{cell[1]}f>{own}</{cell[1]}f>")

    return _CELL.sub(unshare, xml)


def _patch_sheet(xml: str, values: CellValues) -> str:
    number = 0

    def patch(row: re.Match[str]) -> str:
        nonlocal number
        previous, number = number, int(_attribute(row[2], "r") or number + 1)
        prefix = row[1]
        # A row with no cells may be absent altogether.
        absent = "".join(
            f'<{prefix}row r="{n}">{_patch_cells("", prefix, n, values[n])}</{prefix}row>'
            for n in range(previous + 1, number)
            if n in values
        )
        if number not in values:
            return absent + row[0]
        attributes = re.sub(r'\sspans="[^"]*"', "", row[2])
        cells = _patch_cells(row[3] or "", prefix, number, values[number])
        return f"{absent}<{prefix}row{attributes}>{cells}</{prefix}row>"

    return _ROW.sub(patch, xml)


def _patch_cells(xml: str, prefix: str, row: int, values: dict[int, object]) -> str:
    cells, styles, column = {}, {}, 0
    for cell in _CELL.finditer(xml):
        letters = _attribute(cell[2], "r").rstrip("0123456789")
        column = column_index_from_string(letters) if letters else column + 1
        cells[column] = cell[0]
        if column in values and (style := _attribute(cell[2], "s")):
            styles[column] = f' s="{style}"'
    for column, value in values.items():
        if isinstance(value, str):
            # An inline string is never taken for a formula, whatever it starts with.
            kind, body = (
                "inlineStr",
                f"<{prefix}is><{prefix}t>{escape(value)}</{prefix}t></{prefix}is>",
            )
        elif isinstance(value, bool):
            kind, body = "b", f"<{prefix}v>{int(value)}</{prefix}v>"
        else:
            kind, body = "n", f"<{prefix}v>{str(value).removesuffix('.0')}</{prefix}v>"
        attributes = f'r="{get_column_letter(column)}{row}"{styles.get(column, "")} t="{kind}"'
        cells[column] = f"<{prefix}c {attributes}>{body}</{prefix}c>"
    return "".join(cells[column] for column in sorted(cells))
