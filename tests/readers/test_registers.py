import csv

import pytest

from gridloop.model.errors import InputError
from gridloop.readers.registers import read_registers


@pytest.fixture
def read(write):
    return lambda text, **options: read_registers(write(text), **options).rows


def listing(*addresses, header="Address"):
    return f"Name;{header};Type\n" + "".join(f"r{n};{a};U16\n" for n, a in enumerate(addresses))


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (listing("0x0000", " 0X001a", "0010h"), {}, [(0, None), (26, None), (16, None)]),
        (listing("000A", "0010", "00 1E"), {}, [(10, None), (16, None), (30, None)]),
        (listing("4000", "4010", header="Address (hex)"), {}, [(16384, None), (16400, None)]),
        (listing("0", "10", "1000"), {}, [(0, None), (10, None), (1000, None)]),
        (listing("1", "10"), {"address_base": 1}, [(0, None), (9, None)]),
        (listing("40001", "30013", "00001"), {}, [(0, "holding"), (12, "input"), (0, "coil")]),
        (
            listing("40001-40002", "40.003", "4x0005"),
            {"address_base": 1},
            [(0, "holding"), (2, "holding"), (4, "holding")],
        ),
        (listing("412289", "300001"), {}, [(12288, "holding"), (0, "input")]),
        (listing("40000", "40002"), {}, [(40000, None), (40002, None)]),
        (listing("30775"), {"notation": "decimal"}, [(30775, None)]),
        (listing("30775"), {"notation": "modicon"}, [(774, "input")]),
    ],
    ids=range(11),
)
def test_notations_of_addresses(read, text, options, expected):
    assert [(row.address, row.table) for row in read(text, **options)] == expected


@pytest.mark.parametrize(
    "text",
    [
        listing("30775", "30777"),
        listing("0010", "0012"),
        "Name;Address;Type\nSunS marker;40001;uint32\nModel;40003;uint16\n",
        "Name;Address;Function\nP;30001;3\n",
    ],
    ids=range(4),
)
def test_an_ambiguous_notation_is_asked_for(read, text):
    with pytest.raises(InputError, match=r"[Ss]et notation"):
        read(text)


@pytest.mark.parametrize(
    ("typed", "kind"),
    [
        ("U16", "uint16"), ("WORD", "uint16"), ("Unsigned 16", "uint16"), ("INT16U", "uint16"),
        ("S16", "int16"), ("short", "int16"), ("16-bit signed", "int16"), ("uint32_t", "uint32"),
        ("DWORD", "uint32"), ("DINT", "int32"), ("I32", "int32"), ("Float", "float32"),
        ("REAL", "float32"), ("IEEE 754", "float32"), ("Double", "float64"), ("U64", "uint64"),
        ("Bit", "bool"), ("String16", "string"),
    ],
)  # fmt: skip
def test_names_of_types(read, typed, kind):
    assert read(f"name;address;type\nP;0x10;{typed}\n")[0].type == kind


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Unit", "0.1V"), ("Scale;Unit", "0,1;V"), ("Resolution", "0.1 V"),
        ("Factor;Unit", "x0.1;V"),
        ("Multiplier;Unit", "1/10;V"), ("Scaling;Unit", "10^-1;V"), ("Divisor;Unit", "10;V"),
        ("Format;Unit", "FIX1;V"), ("Scale;Unit", "0.1;0.1V"), ("Scale;Unit", "1e-1;V"),
    ],
)  # fmt: skip
def test_spellings_of_a_scale(read, header, cells):
    row = read(f"Name;Address;Data type;{header}\nU;0x10;U16;{cells}\n")[0]
    assert (row.scale, row.unit) == (0.1, "V")


def test_a_page_of_a_manual(read):
    rows = read(
        "Modbus map of the X100\n\nRegister;Description;FC;Size;Type;R/W\nMeasurements;;;;;\n"
        "100;Active power;0x04;2;int;R\n102;Reserved;;;;\nControl;;;;;\n"
        "200;Power limit;03/16;2;Float CDAB;R/W\n7;Run;01, 05;1;bit;RW\n"
    )
    assert [(r.name, r.address, r.table, r.type, r.writable, r.word_order) for r in rows] == [
        ("Active power", 100, "input", "int32", False, None),
        ("Power limit", 200, "holding", "float32", True, "little"),
        ("Run", 7, "coil", "bool", True, None),
    ]


def test_all_faulty_rows_are_reported_at_once(read):
    with pytest.raises(InputError) as error:
        read(
            "name,address,type,gain,words\na,1,U16,1,\nb,tbd,U16,1,\nc,3,int,1,\nd,4,U16,10,\n"
            "e,5,U32,1,1\nf,65535,U32,1,\ng,7,U24,1,\n"
        )
    remedies = ["not an address", "its size", '"divisor"', "takes 2", "past the last", "known type"]
    for line, (problem, remedy) in enumerate(zip(error.value.problems, remedies, strict=True), 3):
        assert f"line {line}," in problem
        assert remedy in problem


@pytest.mark.parametrize("name", ["abb_terra_ac_evse.csv", "eastron_sdm630.csv"])
def test_public_lists_match_a_plain_reading(shared_data, name):
    path = shared_data / "registers" / name
    with path.open(encoding="latin-1", newline="") as file:
        plain = list(csv.DictReader(file))
    types = {"U16": "uint16", "U32": "uint32", "Float": "float32"}
    scales = {"0.001A": 0.001, "0.1V": 0.1, "0.001kWh": 0.001}
    assert [(r.name, r.address, r.table, r.type, r.scale) for r in read_registers(path).rows] == [
        (
            " ".join(row["name"].split()),
            int(row["addr"], 16),
            {"3": "holding", "4": "input"}[row["function"]],
            types[row["type"]],
            scales.get(row["unit"], 1),
        )
        for row in plain
    ]


@pytest.mark.parametrize(
    ("typed", "scale", "unit"),
    [("10²", 100, "W"), ("10⁻¹", 0.1, "W"), ("10x", 10, "W"), ("x0.1 kW", 0.1, "kW")],
)
def test_marks_around_a_scale_are_not_its_unit(read, typed, scale, unit):
    row = read(f"Name;Address;Type;Scale;Unit\nP;5;U16;{typed};W\n")[0]
    assert (row.scale, row.unit) == (scale, unit)


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("Name;Address;Type;Gain\nP;5;U16;1.000\n", "could be 1 or 1000"),
        ("Name;Address;End address\nP;5;3\n", "before the row's address"),
        ("Name;Address;Type;Words\nP;5;Float;4\n", '"float32" or "float64"'),
        ("Name;Address;Type;Size\nP;5;U16;2\nQ;6;int;2\n", "line 3.* may be in bytes"),
        ("Address;Name;Type\nAC;Measurements;\n100;P;U16\n", "AC could be .* a heading"),
        (listing("5", header="Address (1-based)"), "Set address_base = 1"),
    ],
    ids=range(6),
)
def test_a_row_that_could_be_misread_is_refused(read, text, remedy):
    with pytest.raises(InputError, match=remedy):
        read(text)


def test_a_header_that_counts_from_one_is_read_once_the_link_agrees(read):
    assert read(listing("5", header="Address (1-based)"), address_base=1)[0].address == 4
