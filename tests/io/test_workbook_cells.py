"""Cells of a workbook that hold no true value, and sheets that are hidden."""

import io
import re
import struct
import zipfile

import openpyxl
import pytest

from jaxmarket.io import FileError, FileWarning, Options, read_market_table

ROWS = [["name", "tea", "milk"], ["Ann", 3, 1], ["Bo", 2, 4]]
NEVER = "row 3, column 3: the cell holds a formula that was never calculated"


@pytest.fixture
def read(tmp_path):
    def read(content, suffix, **options):
        (tmp_path / f"book.{suffix}").write_bytes(content)
        return read_market_table(tmp_path / f"book.{suffix}", Options(empty=0, **options))

    return read


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def xlsx(results=(), recalculate=True, hidden=None, **cells):
    """openpyxl leaves each formula's result empty. `results` fills them in, as other programs do."""
    book = openpyxl.Workbook()
    book.calculation.fullCalcOnLoad = recalculate
    for row in ROWS:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    if hidden:
        book.create_sheet("cache").sheet_state = hidden
        book["cache"].append([7, 8])
    book.save(file := io.BytesIO())
    with zipfile.ZipFile(file) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    sheet = members["xl/worksheets/sheet1.xml"].replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
    for result in results:
        sheet = sheet.replace(b"<v></v>", b"<v>%d</v>" % result, 1)
    return zipped(members | {"xl/worksheets/sheet1.xml": sheet})


def test_formulas_that_were_never_calculated(read):
    for results in ((), (0,)):
        with pytest.raises(FileError, match=NEVER):
            read(xlsx(results, C3="=2+2"), "xlsx")
    with pytest.raises(FileError, match=r"row 2, column 4: .* never calculated"):
        read(xlsx(D1="Budget", D2="=1+1", D3="=1+2"), "xlsx")
    assert read(xlsx(D1="Total", D2="=B2+C2", D3="=B3+C3"), "xlsx").values.shape == (2, 2)


@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [(rb' r="\w+"', b""), (rb' r="[A-Z]\d"', b""), (rb' r="(C\d|\d)"', b""), (rb'"', b"'")],
    ids=["no places", "rows only", "some cells", "single quotes"],
)
def test_faults_are_found_however_cells_are_addressed(read, pattern, replacement):
    def rewritten(**cells):
        with zipfile.ZipFile(io.BytesIO(xlsx(**cells))) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        name = "xl/worksheets/sheet1.xml"
        return zipped(members | {name: re.sub(pattern, replacement, members[name])})

    assert read(rewritten(), "xlsx").values.to_numpy().tolist() == [[3, 1], [2, 4]]
    for cell, message in (("#DIV/0!", "row 3, column 3: '#DIV/0!'"), ("=2+2", NEVER)):
        with pytest.raises(FileError, match=message):
            read(rewritten(C3=cell), "xlsx")


def test_formulas_with_results(read):
    assert read(xlsx([5], C3="=2+3"), "xlsx").values.at["Bo", "milk"] == 5
    assert read(xlsx([0], recalculate=False, C3="=2-2"), "xlsx").values.at["Bo", "milk"] == 0
    with pytest.warns(FileWarning, match="read as 0, such as that of cell C3"):
        read(xlsx([5, 0], B3="=2+3", C3="=2-2"), "xlsx")


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_on_request(read, state):
    table = read(xlsx(hidden=state), "xlsx")
    assert (table.values.shape, table.reading.left_out) == ((2, 2), ("sheet 'cache' (hidden)",))
    assert read(xlsx(hidden=state), "xlsx", sheet="cache").values.to_numpy().tolist() == [[7, 8]]


def ods(last):
    def cell(value):
        kind = 'string"' if isinstance(value, str) else f'float" office:value="{value}"'
        return f'<table:table-cell office:value-type="{kind}><text:p>{value}</text:p></table:table-cell>'

    rows = ["".join(map(cell, row)) for row in (*ROWS[:2], ROWS[2][:2])]
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in (*rows[:2], rows[2] + last))
    content = f'<office:document-content><table:table table:name="S">{body}</table:table></office:document-content>'
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content})


@pytest.mark.parametrize(
    ("attributes", "text", "message"),
    [
        ('office:value-type="string" office:string-value="" calcext:value-type="error"', "#DIV/0!", "'#DIV/0!'"),
        ('office:value-type="float" office:value="0"', "Err:502", "row 3, column 3: 'Err:502'"),
        ('office:value-type="float" office:value="0"', None, NEVER),
        ("", None, NEVER),
        ('office:value-type="float" office:value="0"', "0", None),
    ],
)
def test_opendocument_formulas(read, attributes, text, message):
    inside = "" if text is None else f"<text:p>{text}</text:p>"
    content = ods(f'<table:table-cell table:formula="of:=1/0" {attributes}>{inside}</table:table-cell>')
    if message is None:
        assert read(content, "ods").values.to_numpy().tolist() == [[3, 1], [2, 0]]
        return
    with pytest.raises(FileError, match=message):
        read(content, "ods")


def record(kind, data=b""):
    return struct.pack("<HH", kind, len(data)) + data


def xls(kind, data, small):
    """A compound file with one sheet, whose last cell is this record. A `small` stream lies in the root's."""

    def begin(part):
        return record(0x0809, struct.pack("<HH12x", 0x0600, part))

    def cell(row, column, value):
        place = struct.pack("<3H", row, column, 0)
        if isinstance(value, str):
            return record(0x0204, place + struct.pack("<HB", len(value), 0) + value.encode())
        return record(0x0203, place + struct.pack("<d", value))

    def entry(name, kind, child, start, length):
        text, none = f"{name}\0".encode("utf-16-le"), 0xFFFFFFFF
        return struct.pack("<64sHBB3I36xIQ", text, len(text), kind, 1, none, none, child, start, length)

    def links(*sectors):
        return struct.pack(f"<{len(sectors)}I", *sectors).ljust(512, b"\xff")

    cells = [cell(i, j, value) for i, row in enumerate(ROWS) for j, value in enumerate(row)][:-1]
    sheet = begin(0x10) + b"".join(cells) + record(kind, struct.pack("<3H", 2, 2, 0) + data) + record(0x000A)
    stream = begin(0x05) + record(0x0085, struct.pack("<IHBB", 37, 0, 1, 0) + b"S") + record(0x000A) + sheet
    stream, end = stream.ljust(512 if small else 4096, b"\0"), 0xFFFFFFFE
    header = struct.pack(
        "<8s16x5H6x9I", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", 62, 3, 0xFFFE, 9, 6, 0, 1, 1, 0, 4096, 2, 1, end, 0
    )
    table = links(0xFFFFFFFD, end, end, *range(4, 3 + len(stream) // 512), end)
    directory = entry("Root Entry", 5, 1, 3, len(stream)) + entry(
        "Workbook", 2, 0xFFFFFFFF, 0 if small else 3, len(stream)
    )
    return header + links(0)[:436] + table + directory.ljust(512, b"\0") + links(*range(1, 8), end) + stream


def formula(result, flags=0, tokens=b"\x1e\x04\x00"):
    return 0x0006, result + struct.pack("<H4xH", flags, len(tokens)) + tokens


@pytest.mark.parametrize("small", [True, False])
def test_excel_97_errors_and_formulas(read, small):
    blank = b"\3\0\0\0\0\0\xff\xff"
    for last, message in [
        ((0x0205, b"\x2a\1"), "row 3, column 3: '#N/A'"),
        (formula(b"\2\0\7\0\0\0\xff\xff"), "row 3, column 3: '#DIV/0!'"),
        (formula(blank), NEVER),
        (formula(bytes(8), flags=2), NEVER),
    ]:
        with pytest.raises(FileError, match=message):
            read(xls(*last, small), "xls")
    for last, value in [
        (formula(struct.pack("<d", 4)), 4),
        (formula(bytes(8)), 0),
        (formula(blank, 0, b"\x17\0\0"), 0),
    ]:
        assert read(xls(*last, small), "xls").values.to_numpy().tolist() == [[3, 1], [2, value]]


def test_a_compound_file_without_sheets_is_refused(read):
    content = xls(*formula(bytes(8)), small=False)
    with pytest.raises(FileError, match="has a password, or holds no sheets"):
        read(content.replace("Workbook".encode("utf-16-le"), "Contents".encode("utf-16-le")), "xls")
