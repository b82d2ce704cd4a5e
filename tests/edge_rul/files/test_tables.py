"""Tables and logs as people save them give the clean file's result, or a clear refusal."""

import gzip
import random
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge_rul import EdgeRulError, ReadOptions, read_cells
from edge_rul.files.numbers import decimal_marks, parse_numbers
from tests.support import pack_samples

TABLE = [["cell", "cycle", "capacity_ah"]] + [
    ["Zelle Ä1", str(n), f"{1.2 - n / 1e4:.5f}"] for n in range(995, 1015)
]
SAMPLES = pack_samples(3, series_cells=1, rated_ah=2.0)
LOG = [["time_s", "voltage_v", "current_a"]] + [
    [f"{t:.0f}", f"{v:.3f}", f"{i:.4f}"]
    for t, v, i in zip(SAMPLES.time_s, SAMPLES.voltage_v, SAMPLES.current_a, strict=True)
]


def text(rows, separator=",", end="\n"):
    return "".join(separator.join(row) + end for row in rows)


def commas(rows):
    return [[field.replace(".", ",") for field in row] for row in rows]


def milli(rows):
    names = {
        "capacity_ah": "Discharge Capacity (mAh)",
        "voltage_v": "Voltage [mV]",
        "current_a": "I/mA",
    }
    scaled = [
        [f"{float(f) * 1000:.2f}" if h in names else f for h, f in zip(rows[0], row, strict=True)]
        for row in rows[1:]
    ]
    return [[names.get(name, name) for name in rows[0]], *scaled]


def units_row(rows):
    pairs = [name.partition("_")[::2] for name in rows[0]]
    return [
        [name for name, _ in pairs],
        [f"[{unit}]" if unit else "" for _, unit in pairs],
        *rows[1:],
    ]


WAYS = {
    **{
        e: lambda r, e=e: text(r).encode(e)
        for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "gzip": lambda r: gzip.compress(text(r).encode()),
    "semicolons": lambda r: text(commas(r), ";"),
    "sep line": lambda r: "sep=;\n" + text(r, ";"),
    "quoted commas": lambda r: text([[f'"{f}"' for f in row] for row in commas(r)]),
    "tabs": lambda r: text(r, "\t", "\r\n"),
    "old mac": lambda r: text(r, end="\r"),
    "padded": lambda r: text(r, " , "),
    "trailing separator": lambda r: text(r, end=",\n"),
    "upper case": lambda r: text([[name.upper() for name in r[0]], *r[1:]]),
    "milli": lambda r: text(milli(r)),
    "units row": lambda r: text(units_row(r)),
    "blank rows": lambda r: "\n" + text(r[:5]) + ",,\n\n" + text(r[5:]) + "\n \n",
    "title": lambda r: 'Ageing test, 5" cells; cycle 1\nOperator:,lab\n\n' + text(r),
    "shuffled": lambda r: text([r[0], *random.Random(0).sample(r[1:], len(r) - 1)]),
    "reversed": lambda r: text([r[0], *r[:0:-1]]),
    "blocks swapped": lambda r: text([r[0], *r[len(r) // 2 :], *r[1 : len(r) // 2]]),
    "header again": lambda r: text([*r[:9], r[0], *r[9:]]),
    "index column": lambda r: text([["", *r[0]], *([str(i), *row] for i, row in enumerate(r[1:]))]),
    "total row": lambda r: text([*r, ["Total", "78", "23.5"]]),
    "unit twice": lambda r: text([r[0], units_row(r)[1], *r[1:]]),
    "mixed marks": lambda r: text(
        [[a, b + "0" * ("." in b), c.replace(".", ",")] for a, b, c in r], ";"
    ),
    "power cut": lambda r: text(r) + r[1][0] + "\0" * 50,
}


def cycles_of(path, content, **options):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return rows_of(path, **options)


def rows_of(path, **options):
    rows = [row for cell in read_cells(path, ReadOptions(**options)) for row in cell.cycles()]
    return [(r["cell"], r["cycle"], round(r["discharge_ah"], 5), r["complete"]) for r in rows]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("rows", [TABLE, LOG], ids=["table", "log"])
def test_reads_like_the_clean_file(tmp_path, rows, way):
    clean = cycles_of(tmp_path / "a.csv", text(rows))
    assert clean[0][2] == pytest.approx(1.1005 if rows is TABLE else 1.98, rel=0.02)
    assert cycles_of(tmp_path / "a.csv", WAYS[way](rows)) == clean


@pytest.mark.train
@pytest.mark.parametrize("rows", [TABLE, LOG], ids=["table", "log"])
def test_excel_and_parquet_are_known_by_content(tmp_path, rows):
    import openpyxl
    import pyarrow.csv
    import pyarrow.parquet

    clean = cycles_of(path := tmp_path / "a.dat", text(rows))
    pyarrow.parquet.write_table(pyarrow.csv.read_csv(path), path)
    assert rows_of(path) == clean
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    for row in [["A title"], [], *rows]:
        sheet.append([float(f) if f[-1].isdigit() and " " not in f else f for f in row])
    book.save(path)
    assert rows_of(path) == clean
    assert cycles_of(path, gzip.compress(path.read_bytes())) == clean


def dated(form, start=datetime(2024, 3, 4, 20), hours_apart=0):
    def moment(index, row):
        return start + timedelta(seconds=float(row[0]), hours=hours_apart * (index > 100))

    return text(
        [
            ["Timestamp", *LOG[0][1:]],
            *([moment(i, r).strftime(form), *r[1:]] for i, r in enumerate(LOG[1:])),
        ],
        ";",
    )


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y-%m-%dT%H:%M:%S+02:00",
        "%d.%m.%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d/%m/%y %H:%M:%S",
        "%d-%b-%y %H:%M:%S",
        "%B %d, %Y %H:%M:%S",
        "%s",
        "%s000",
    ],
)
def test_date_spellings(tmp_path, form):
    assert cycles_of(tmp_path / "a.csv", dated(form)) == cycles_of(tmp_path / "a.csv", text(LOG))


def test_an_ambiguous_date_order_is_asked_for(tmp_path):
    content = dated("%d/%m/%Y %H:%M:%S", hours_apart=48)
    with pytest.raises(EdgeRulError, match="--time-format"):
        cycles_of(tmp_path / "a.csv", content)
    assert len(cycles_of(tmp_path / "a.csv", content, time_format="%d/%m/%Y %H:%M:%S")) == 3


@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=9),
    st.sampled_from([",.", ".,", " ,", "'."]),
)
def test_grouped_numbers(hundredths, marks):
    texts = [f"{n / 100:,.2f}".translate(str.maketrans(",.", marks)) for n in hundredths]
    found = parse_numbers(
        texts, decimal_marks("f", {"a": texts}, "\t")["a"], "{}", range(len(texts))
    )
    np.testing.assert_allclose(found, np.array(hundredths) / 100)


@given(st.binary(max_size=40), st.integers(0, 400), st.sampled_from([TABLE, LOG[:30]]))
def test_any_damage_gives_cycles_or_our_own_error(tmp_path_factory, noise, position, rows):
    content = text(rows).encode()
    try:
        assert (
            cycles_of(
                tmp_path_factory.getbasetemp() / "noise.csv",
                content[:position] + noise + content[position:],
            )
            is not None
        )
    except EdgeRulError as error:
        assert "noise.csv" in str(error)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", ["empty"]),
        ("cycle,capacity_ah\n", ["no whole rows"]),
        ("cycle,Kapazität\n1,2\n", ["'Kapazität'", "--column capacity_ah="]),
        ("cycle,capacity (mAh/g)\n1,2\n", ["--column capacity_ah="]),
        ("cycle,capacity_ah\n1,1.1\n2,abc\n", ["line 3", "'capacity_ah'", "'abc'"]),
        ("cycle,capacity_ah\n1,1.1\n2,inf\n", ["line 3", "not a number"]),
        ("cycle,capacity_ah\n1,1.1\n1,1.0\n", ["line 3", "line 2", "--column cell="]),
        ("cycle,capacity_ah\n1.5,1.1\n", ["line 2", "whole number"]),
        ("cycle,capacity_ah\n1,1,1\n2,1,0\n", ["line 2", "3 fields"]),
        ("cycle,capacity_ah\n1,1.1\n2\n3,1.0\n", ["line 3", "1 fields"]),
        ("cycle\tcapacity_ah\n1\t1,100\n", ["--decimal"]),
        ("cycle,capacity_ah,Capacity (Ah)\n1,1,2\n", ["could each be"]),
        ("cell,cycle,capacity_ah\na,1,1.1\n,2,1.0\n", ["line 3", "names no cell"]),
        ("time,voltage,current\n0,5300,1\n1,5301,1\n", ["--unit voltage_v=mV"]),
        ("cycle,capacity_ah\n" + "1" * 2**21, ["line 2", "characters"]),
        (b"\x89PNG\r\x00\x1a\x00\x00\x00\rIHDR", ["binary"]),
        (gzip.compress(text(LOG).encode())[:900], ["cut short"]),
        (
            "time,voltage,current\n0,3.7,0\n1,3.6,2\n2,3.7,0\n3,3.6,2\n",  # too few steps to tell
            ["--current-sign discharge"],
        ),
    ],
    ids=lambda value: "-" if isinstance(value, str | bytes) else value[-1],
)
def test_refusals_name_the_file_place_and_remedy(cli, tmp_path, content, words):
    (tmp_path / "bad.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    cli("cycles", "bad.csv").refused("bad.csv", *words)


def test_archives_that_swell_are_refused(cli, tmp_path):
    (tmp_path / "a.gz").write_bytes(
        gzip.compress(b"cycle,capacity_ah\n" + (b" " * 2**19 + b"\n") * 200)
    )
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sheet.xml", bytes(2**27))
    for name in ("a.gz", "a.xlsx"):
        cli("cycles", name).refused("unpacks to over")


def test_column_unit_and_sign_options(cli, tmp_path):
    rows = [
        ["Zeit", "U", "Strom"],
        *([str(float(t) / 60), v, str(-1000 * float(i))] for t, v, i in LOG[1:]),
    ]
    (tmp_path / "b.csv").write_text(text(rows))
    options = (
        "--column time_s=zeit --column current_a=Strom --unit time_s=min --unit current_a=mA "
        "--current-sign discharge"
    )
    found = [
        round(row["discharge_ah"], 5)
        for row in cli("cycles", "b.csv", "--json", *options.split()).rows
    ]
    assert found == [row[2] for row in cycles_of(tmp_path / "a.csv", text(LOG))]
    cli("cycles", "b.csv", "--column", "amps=Strom").refused("current_a")
    cli("cycles", "b.csv", "--unit", "current_a=V").refused("ma")


def test_cell_names_stay_text(cli, tmp_path):
    names = ["=1+1", "007", "NA", "[red]x", "\x1b[2Ja"]
    (tmp_path / "a.csv").write_text(text([TABLE[0], *([name, "1", "1.1"] for name in names)]))
    shown = cli("cycles", "a.csv", "--out", "b.csv").out + cli("cycles", "a.csv").out
    assert "[red]x" in shown and "\x1b" not in shown
    assert "\n'=1+1," in (tmp_path / "b.csv").read_text()
    assert [row["cell"] for row in cli("cycles", "b.csv", "--json").rows] == names
