from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gridloop.dispatch import read_case, solve
from gridloop.model.errors import InputError

UNITS = "unit,pmin_mw,pmax_mw,c1\nA,0,100,10\nB,0,100,30\n"
CHP = "unit,kind,pmax_mw,c_p\nA,chp,100,10\n"


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def files(**texts):
        for name, text in texts.items():
            Path(f"{name}.csv").write_text(text, encoding="utf-8")

    files(x_units=UNITS)
    return files


def test_a_spreadsheets_export_is_read(write):
    write(x_units="\ufeffUnit;Pmin (MW);Pmax (MW);C1;P0 MW;Bus\nSüd;10;100,5;2,25;;7\n")
    notes = []
    (unit,) = read_case("x_units.csv", demand_mw=50, notes=notes).units
    assert (unit.name, unit.pmax_mw, unit.c1, unit.p0_mw) == ("Süd", 100.5, 2.25, None)
    assert notes == ['x_units.csv: the column "Bus" is not used.']


def test_an_empty_cell_in_a_column_that_others_fill_is_noted(write):
    write(x_units="unit,pmax_mw,c1,ramp_up_mw_h\nA,90,5,30\nB,90,5,\n")
    notes = []
    assert read_case("x_units.csv", demand_mw=50, notes=notes).units[1].ramp_up_mw_h is None
    assert ["line 3: ramp_up_mw_h is empty" in note for note in notes] == [True]


def test_remarks_and_ids_written_as_floats_do_not_disturb_loss_files(write):
    write(
        x_units="unit,pmax_mw,c1\n1,90,5\n2,90,5\n",
        b0="unit,b0,source\n2E+00,0.02,book\n1.0,0.01,book\n",
        b00="b00_mw,source\n0.5,book\n",
    )
    losses = read_case("x_units.csv", demand_mw=50, losses=["b0.csv", "b00.csv"]).losses
    assert (losses.b0, losses.b00_mw) == ((0.01, 0.02), 0.5)


def test_companions_are_read_and_announced_unless_declined(write):
    write(
        x_prohibited_zones="unit,low_mw,high_mw\nB,10,20\n",
        x_B_per_mw="unit,A,B\nA,1e-5,0\nB,0,2e-5\n",
        x_B0="unit,b0\nB,0.02\nA,0.01\n",
        x_B00="b00_mw\n0.5\n",
    )
    notes, options = [], {"demand_mw": 50, "losses": "x_B_per_mw.csv"}
    case = read_case("x_units.csv", notes=notes, **options)
    assert case.units[1].zones_mw == ((10, 20),)
    assert (case.losses.b0, case.losses.b00_mw, len(notes)) == ((0.01, 0.02), 0.5, 3)
    bare = read_case("x_units.csv", companions=False, **options)
    assert (bare.units[1].zones_mw, bare.losses.b0, bare.losses.b00_mw) == ((), (), 0)
    assert not read_case("x_units.csv", demand_mw=50).losses.b_per_mw


@pytest.mark.parametrize(
    "text",
    [
        "1e-5,2e-5\n3e-5,4e-5\n",
        ",A,B\nA,1e-5,2e-5\nB,3e-5,4e-5\n",
        "unit,B,A\nA,2e-5,1e-5\nB,4e-5,3e-5\n",
        "unit,A,B,b0,b00_mw\nB,3e-5,4e-5,0,0\nA,1e-5,2e-5,0,\n",
    ],
)
def test_a_loss_matrix_is_matched_to_the_units_by_name_or_by_order(write, text):
    write(b=text)
    case = read_case("x_units.csv", demand_mw=50, losses="b.csv")
    assert case.losses.b_per_mw == ((1e-5, 2e-5), (3e-5, 4e-5))


def test_wind_in_the_load_file_is_free_and_reserve_follows_demand(write):
    write(day="hour,load_mw,ev_mw,wind_mw\n1,50,10,20\n2,30,0,45\n")
    case = read_case("x_units.csv", load="day.csv", reserve_pct=10)
    assert case.reserve_mw == (6, 3)
    assert solve(case, budget=10).cost == pytest.approx(400)


def test_a_regions_corners_follow_their_numbers(write):
    write(x_units=CHP, x_regions="unit,vertex,p_mw,h_mwth\nA,1,0,0\nA,3,9,8\nA,2,9,0\nA,4,0,8\n")
    (unit,) = read_case("x_units.csv", demand_mw=5, heat_mwth=4).units
    assert (unit.region, unit.hmax_mwth) == (((0, 0), (9, 0), (9, 8), (0, 8)), 8)


LOAD = {"demand_mw": None, "load": "f.csv"}


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        ({"x_units": "pmax_mw,c1\nten,1\n9,abc\n5,5\n4,4\n"}, {}, r'line 2.*"ten".*\n.*line 3'),
        ({"x_units": "pmin_mw,pmax_mw,c1\n9,5,1\n-1,5,1\n"}, {}, "line 2.*above.*\n.*line 3, pmin"),
        ({"x_units": "pmax_mw,c1,ramp_up\n9,5,1\n"}, {}, 'Did you mean "ramp_up_mw_h"'),
        ({"x_units": "pmax_kw,c1\n9,5\n"}, {}, 'Did you mean "pmax_mw"'),
        ({"x_units": "unit,pmax,c1\n,kW,\nA,9,5\nB,9,5\n"}, {}, "is in kW"),
        ({"x_units": "pmax_mw,c2\n9,5\n"}, {}, 'no column "c1"'),
        ({"x_units": UNITS + "C,0,,3\n"}, {}, "line 4: pmax_mw is empty"),
        ({"x_units": "pmax_mw,c1,c2\n9,5,0.1\n9,5,n/a\n"}, {}, "line 3: c2 is empty"),
        ({"x_units": UNITS + "A,0,5,3\n"}, {}, 'two are named "A"'),
        ({"x_units": UNITS + "C,0,5,3\n" * 500}, {}, "the limit is 500"),
        ({"x_units": "pmax_mw,c1,valve_f\n900,5,63\n"}, {}, "radians per MW"),
        ({"x_units": CHP}, {}, "give its demand"),
        ({}, {"demand_mw": None}, "Give --demand MW or --load FILE"),
        ({}, {"demand_mw": float("nan")}, "finite"),
        ({}, {"load": "f.csv"}, "not both"),
        ({}, {"ev_profile": "epri"}, "--ev-mwh"),
        ({}, {"ev_profile": "epri", "ev_mwh": 9}, "whole days"),
        ({}, {"ev_profile": "offpeak", "ev_mwh": 9}, 'Did you mean "off-peak"'),
        ({"f": "hour,load_mw\n1,5\n3,5\n"}, LOAD, "line 3.*not the hour after"),
        ({"f": "load_mw\n" + "5\n" * 6000}, LOAD, "too many"),
        ({"f": "unit,low_mw,high_mw\nZ,1,2\n"}, {"zones": "f.csv"}, 'line 2.*no unit "Z"'),
        ({"f": "unit,low_mw,high_mw\nA,-1,200\n"}, {"zones": "f.csv"}, "leave no output"),
        ({"f": "unit,A,B\nA,0.02,0\nB,0,0.02\n"}, {"losses": "f.csv"}, "Give B per MW"),
        ({"f": "unit,A\nA,0\nB,0\n"}, {"losses": "f.csv"}, "Make it square"),
        ({"f": "unit,A\nA,1e-5\n"}, {"losses": "f.csv"}, 'no row for unit "B"'),
        ({"f": "b00_mw\n1\n"}, {"losses": ["f.csv", "f.csv"]}, "already"),
        (
            {"f": "capacity_mwh,charge_mw,last_hour\n5,5,9\n"},
            {"storage": "f.csv"},
            "after the last",
        ),
        (
            {"x_units": CHP, "f": "unit,p_mw,h_mwth\nA,0,0\nA,9,8\nA,9,0\nA,0,9\n"},
            {"regions": "f.csv"},
            "no crossing sides",
        ),
    ],
)
def test_bad_input_is_refused_with_its_place_and_cause(write, files, options, message):
    write(**files)
    with pytest.raises(InputError, match=message):
        read_case("x_units.csv", **{"demand_mw": 50} | options)


def test_a_misspelt_case_name_gets_a_suggestion():
    with pytest.raises(InputError, match='Did you mean "eld40"'):
        read_case("eld4")


COLUMNS = (
    "pmin_mw pmax_mw c1 c2 c3 valve_e valve_f p0_mw ramp_up_mw_h ramp_down_mw_h em_eta em_delta"
)
CELLS = st.sampled_from(["", "0", "0.04", "1", "30", "80", "-1", "1e-300", "1e9", "1e300", "x"])


@settings(max_examples=120, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.dictionaries(st.sampled_from(COLUMNS.split()), CELLS, max_size=3))
def test_any_table_of_units_is_solved_or_refused(write, changes):
    usual = dict.fromkeys(COLUMNS.split(), "") | {
        "pmax_mw": "60",
        "c1": "9",
        "c2": "0",
        "valve_f": "0.1",
    }
    write(
        x_units="\n".join(
            ",".join(row) for row in (usual, usual.values(), (usual | changes).values())
        )
    )
    try:
        solution = solve(read_case("x_units.csv", demand_mw=70), budget=20)
    except InputError:
        return
    assert solution.schedule.p_mw.sum() == pytest.approx(70, abs=1e-6)
    assert solution.lower_bound <= solution.cost + 1e-6 * abs(solution.cost)


@pytest.mark.parametrize(
    ("option", "text"),
    [
        ("zones", "unit,low_mw,high_mw\n,kW,kW\n1,200,300\n"),
        ("losses", "b00\nkW\n550\n"),
        ("load", "hour,Load (kW)\n1,500\n2,600\n"),
    ],
)
def test_kilowatts_are_refused_in_every_table(tmp_path, option, text):
    (path := tmp_path / "table.csv").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match="Give it in MW"):
        read_case("eld15", **{option: path})


@pytest.mark.parametrize("text", ["b00_mw\nNaN\n", "b00_mw\n1\n2\n", "unit\n1\n2\n"])
def test_a_table_of_losses_that_gives_no_clear_loss_is_refused(tmp_path, text):
    (path := tmp_path / "table.csv").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=r"needs one number|holds no loss"):
        read_case("eld15", losses=path)
