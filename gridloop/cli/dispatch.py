"""`gridloop dispatch`."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from gridloop.cli.common import JsonFlag, print_json
from gridloop.cli.options import within
from gridloop.cli.terminal import print_table
from gridloop.model.errors import InputError

if TYPE_CHECKING:
    from gridloop.dispatch import Case
    from gridloop.dispatch.output import Outcome


def _system(text: str, metavar: str | None = None, *flags: str) -> Any:
    return typer.Option(*flags, help=text, metavar=metavar, rich_help_panel="The system")


def _method(text: str, metavar: str | None = None, *flags: str, **more: Any) -> Any:
    return typer.Option(*flags, help=text, metavar=metavar, rich_help_panel="The method", **more)


def dispatch(
    units: Annotated[
        str,
        typer.Argument(
            metavar="UNITS",
            help="A table of units, or a bundled case: chp4, ded5, ded15, eld15, eld40, sharma7, "
            "sharma7-eq25.",
        ),
    ],
    demand: Annotated[float | None, _system("Demand in one hour.", "MW")] = None,
    load: Annotated[Path | None, _system("Demand, with a row for each hour.", "FILE")] = None,
    heat: Annotated[float | None, _system("Heat demand in every hour.", "MWTH")] = None,
    losses: Annotated[
        list[Path] | None, _system("B, B0 or B00 coefficients. Can be repeated.", "FILE")
    ] = None,
    no_losses: Annotated[
        bool, _system("Drop a bundled case's losses.", None, "--no-losses")
    ] = False,
    zones: Annotated[Path | None, _system("Prohibited zones.", "FILE")] = None,
    regions: Annotated[Path | None, _system("Corners of heat and power regions.", "FILE")] = None,
    storage: Annotated[Path | None, _system("Batteries and flexible fleets.", "FILE")] = None,
    reserve: Annotated[float | None, _system("Spinning reserve, of the demand.", "PERCENT")] = None,
    ev_profile: Annotated[
        str | None, _system("Add charging: epri, off-peak, peak or stochastic.", "NAME")
    ] = None,
    ev_mwh: Annotated[float | None, _system("That fleet's energy in a day.", "MWH")] = None,
    no_companions: Annotated[
        bool,
        _system(
            "Ignore X_prohibited_zones.csv beside X_units.csv, and the like.",
            None,
            "--no-companions",
        ),
    ] = False,
    decimal: Annotated[
        Literal[".", ","] | None, _system("The decimal mark, where it is unclear.")
    ] = None,
    weight: Annotated[
        float, _method("Minimize W × cost + (1 - W) × emission.", "W", callback=within(0, 1))
    ] = 1.0,
    pareto: Annotated[
        int | None,
        _method("Find up to N points of the cost-emission front.", "N", callback=within(2, 100)),
    ] = None,
    optimizer: Annotated[
        str | None, _method("Use this optimizer alone. Compare several as A,B or all.", "NAME")
    ] = None,
    refine: Annotated[
        bool, _method("Add the default method's other stages to --optimizer.", None, "--refine")
    ] = False,
    runs: Annotated[
        int | None, _method("Compare optimizers over N seeds.", "N", callback=within(1, 1000))
    ] = None,
    budget: Annotated[
        int, _method("Evaluations in a run.", "N", callback=within(1, 10**9))
    ] = 90_000,
    seed: Annotated[int, _method("The first run's seed.", "N", callback=within(0, 2**63))] = 0,
    out: Annotated[
        Path | None, typer.Option(help="Also write the results to this folder.", metavar="DIR")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Share demand among thermal units at the least cost or emission."""
    from gridloop.dispatch import output, read_case

    if losses and no_losses:
        raise InputError("Give --losses or --no-losses, not both.")
    notes: list[str] = []
    case = read_case(
        units,
        demand_mw=demand,
        heat_mwth=heat,
        load=load,
        losses=[] if no_losses else losses or None,
        zones=zones,
        regions=regions,
        storage=storage,
        reserve_pct=reserve,
        ev_profile=ev_profile,
        ev_mwh=ev_mwh,
        companions=not no_companions,
        decimal=decimal,
        notes=notes,
    )
    if not as_json:
        for note in notes:
            typer.echo(note, err=True)
    if out:
        output.prepare(out)
    outcome = _solved(
        case, notes, optimizer, runs, pareto, weight, refine=refine, seed=seed, budget=budget
    )
    if as_json:
        print_json(outcome.summary())
    else:
        _show(outcome)
    if out:
        outcome.write(out)


def _solved(
    case: "Case",
    notes: list[str],
    optimizer: str | None,
    runs: int | None,
    pareto: int | None,
    weight: float,
    **method: Any,
) -> "Outcome":
    from gridloop.dispatch import compare, pareto_front, solve
    from gridloop.dispatch.output import Outcome

    chosen = None
    if optimizer not in (None, "all"):
        chosen = list(dict.fromkeys(name.strip() for name in optimizer.split(",")))
    comparing = (runs or 1) > 1 or optimizer == "all" or len(chosen or ()) > 1
    only = chosen[0] if chosen else None
    if pareto:
        if comparing or weight != 1:
            raise InputError("--pareto sets its own weights, and takes one optimizer and one run.")
        front = pareto_front(case, pareto, optimizer=only, **method)
        return Outcome(case, front[0], notes, front=front)
    if not comparing:
        return Outcome(case, solve(case, optimizer=only, weight=weight, **method), notes)
    comparison = compare(case, chosen, runs=runs or 1, weight=weight, **method)
    found = [entry.best for entry in comparison.entries]
    if optimizer is None:
        found.insert(0, solve(case, weight=weight, **method))
    return Outcome(case, min(found, key=lambda s: s.objective), notes, comparison)


def _show(outcome: "Outcome") -> None:
    solution, columns, summary = outcome.solution, outcome.columns(), outcome.summary()
    if outcome.case.hours == 1:
        _table(["", "Hour 1"], ([name, f"{own[0]:.3f}"] for name, own in columns.items()))
    else:
        hours = enumerate(zip(*columns.values(), strict=True), 1)
        _table(["Hour", *columns], ([t, *(f"{v:z.3f}" for v in row)] for t, row in hours))
    _table(
        ["Stage", "Objective", "Gain", "Seconds"],
        (
            [s.name, f"{s.objective:,.2f}", f"{s.gain:z,.2f}", f"{s.seconds:.2f}"]
            for s in solution.stages
        ),
    )
    if outcome.front:
        _table(
            ["Weight", "Cost", "Emission"],
            ([f"{s.weight:.4f}", f"{s.cost:,.2f}", f"{s.emission:,.2f}"] for s in outcome.front),
        )
    if outcome.comparison:
        spread = ("best", "median", "mean", "deviation", "seconds", "mean_rank")
        _table(
            ["Optimizer", *(name.replace("_", " ").capitalize() for name in spread), "p"],
            (
                [
                    name,
                    *(f"{entry[figure]:,.2f}" for figure in spread),
                    "" if entry["p_value"] is None else f"{entry['p_value']:.2g}",
                ]
                for name, entry in summary["comparison"].items()
            ),
        )
        if outcome.comparison.p_value is not None:
            typer.echo(
                f"Kruskal-Wallis p = {outcome.comparison.p_value:.2g}. "
                "Each p above is against the first row (Mann-Whitney, Holm).\n"
            )
    typer.echo(f"Cost         {solution.cost:,.2f}")
    if solution.emission:
        typer.echo(f"Emission     {solution.emission:,.2f}")
    if solution.weight != 1:
        typer.echo(f"Objective    {solution.objective:,.2f}")
    typer.echo(f"Lower bound  {solution.lower_bound:,.2f} (gap {solution.gap:.3%})")
    typer.echo(f"Checked      every constraint; balance within {summary['imbalance_mw']:.0e} MW")


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print_table(header, ([str(cell) for cell in row] for row in rows))
    typer.echo()
