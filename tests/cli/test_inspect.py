import json

import pytest
from typer.testing import CliRunner

from gridloop import InputError
from gridloop.cli import app
from tests.processes import gridloop


@pytest.fixture
def inspect(tmp_path):
    def run(kind, text, *options):
        path = tmp_path / "input.csv"
        path.write_text(text, encoding="utf-8")
        result = CliRunner().invoke(
            app, ["inspect", kind, str(path), *options], catch_exceptions=False
        )
        return json.loads(result.stdout) if "--json" in options else result.stdout

    return run


def test_charging_options_resolve_a_file(inspect):
    text = "a;b;c;d;site\n03/04/2025;08:00;90;7,500;x\n"
    text += "03/04/2025;09:00;30;1,000;y\n03/04/2025;;30;1,000;x\n"
    columns = ("arrival=a", "arrival=b", "duration=c", "energy=d")
    options = (
        "--date-order dmy --decimal , --duration-unit min --timezone Europe/Oslo --where site=x"
    )
    summary = inspect(
        "charging", text, *(f"--columns={c}" for c in columns), *options.split(), "--json"
    )
    assert (summary["rows"], summary["skipped"], summary["energy_kwh"]) == (1, 1, 7.5)
    assert summary["first"] == summary["last"] == "2025-04-03T06:00:00+00:00"


def test_series_are_summed_up_in_the_files_unit(inspect):
    text = (
        "time,a [EUR/MWh],b\n2025-01-01 00:00,10,1\n2025-01-01 01:00,30,1\n2025-01-01 02:00,-,1\n"
    )
    summary = inspect("series", text, "--column", "a", "--timezone", "UTC+1", "--json")
    assert (summary["rows"], summary["skipped"], summary["mean"]) == (2, 1, 20)
    assert (summary["first"], summary["last"]) == (
        "2024-12-31T23:00:00+00:00",
        "2025-01-01T00:00:00+00:00",
    )


def test_registers_are_shown_as_they_are_sent(inspect):
    shown = inspect("registers", "name,address,type,unit\nPower\x1b[2J,40003,S32,0.1kW\n")
    assert ["2", "holding", "int32", "0.1", "kW"] in [
        line.split()[:5] for line in shown.splitlines()
    ]
    assert "\x1b" not in shown


def test_a_network_comes_with_its_published_power_flow():
    summary = json.loads(
        CliRunner().invoke(app, ["inspect", "network", "case33bw", "--json"]).stdout
    )
    assert summary["loss_kw"] == pytest.approx(202.68, abs=0.01)
    assert summary["vm_min_pu"] == pytest.approx(0.91309, abs=1e-5)


def test_wrong_options_are_reported_together(inspect):
    with pytest.raises(InputError, match=r'(?s)--stamps middle.*Did you mean "Europe/Oslo"'):
        inspect("series", "", "--stamps", "middle", "--timezone", "Europe/Olso")


def test_bad_input_exits_with_2_and_prints_no_json(tmp_path):
    result = gridloop("inspect", "series", tmp_path / "absent.csv", "--json")
    assert (result.returncode, result.stdout) == (2, "")
    assert "no such file" in result.stderr


def test_a_long_list_says_where_the_rest_is():
    shown = CliRunner().invoke(app, ["inspect", "network", "case33bw"]).stdout
    assert "and 21 more, which --json lists" in shown
