"""The commands that start and check a scenario."""

from pathlib import Path
from typing import Annotated

import typer

from gridloop.cli import options as opt
from gridloop.cli.common import JsonFlag, print_json


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put scenario.toml.")],
    source: Annotated[
        str | None,
        typer.Option("--from", metavar="NAME", help="A bundled scenario; microgrid37 by default."),
    ] = None,
    network: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="Or your own network: a pandapower or MATPOWER file, or a name such as cigre_lv.",
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Start a scenario of your own."""
    from gridloop.runner import api

    path = api.init(folder, source=source, network=network)
    if as_json:
        print_json({"path": str(path)})
    else:
        print(f"Wrote {path}. Edit it, then: gridloop run {path}")


def check(
    scenario: opt.ScenarioName, settings: opt.Settings = None, as_json: JsonFlag = False
) -> None:
    """Check a scenario and the files that it names, and list every problem."""
    from gridloop.runner import api

    facts = api.check(scenario, overrides=opt.overrides(settings))
    if as_json:
        print_json(facts)
        return
    counts = ", ".join(
        f"{facts[key]:,} {key}" for key in ("buses", "devices", "chargers", "vehicles")
    )
    hours = facts["duration_s"] / 3600
    print(f"{facts['name']} is valid: {counts}; {hours:g} h from {facts['start']}.")


def schema(as_json: Annotated[bool, typer.Option("--json", hidden=True)] = True) -> None:
    """Print the JSON Schema of scenario files, for an editor's completion."""
    from gridloop.scenarios.reference import json_schema

    print_json(json_schema())
