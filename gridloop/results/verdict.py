"""What a summary comes to, in words: the five answers at the top of a report, and its tables."""

from dataclasses import dataclass
from typing import Literal

from gridloop.results.packing import Json
from gridloop.results.wording import UNKNOWN, count, decimals, duration, number, percent

Status = Literal["good", "warn", "bad", "none"]

#: A plan within this share of its bound is as good as the forecasts behind it.
CLOSE_GAP = 0.02


@dataclass(frozen=True, slots=True)
class Answer:
    question: str
    status: Status
    value: str
    detail: str
    phrase: str = ""
    """Its part in the headline."""


def answers(summary: Json, baseline: Json | None) -> list[Answer]:
    return [
        cost(summary, baseline),
        limits(summary),
        vehicles(summary),
        gap(summary),
        deadlines(summary),
    ]


def headline(found: list[Answer]) -> str:
    text = ", ".join(answer.phrase for answer in found if answer.phrase)
    return f"{text[:1].upper()}{text[1:]}."


def saving(total: float, baseline: float, currency: str) -> str:
    """A share of a baseline that is zero or an income would mislead, so that gets an amount."""
    difference = abs(baseline - total)
    if baseline > 0 and total >= 0:
        return f"{number(100 * difference / baseline, 1 if difference > baseline / 100 else 2)}%"
    return f"{number(difference)} {currency}"


def cost(summary: Json, baseline: Json | None) -> Answer:
    total, currency = summary["total_cost"], summary["currency"]
    value = f"{number(total)} {currency}"
    if not baseline:
        detail = "No baseline to set it against. To get one, use gridloop compare."
        return Answer("Cost", "none", value, detail)
    name, other = baseline["strategy"], baseline["total_cost"]
    if abs(total - other) <= 5e-5 * abs(other):
        return Answer("Cost", "none", value, f"The same as {name}.", f"as costly as {name}")
    word = "cheaper" if total < other else "dearer"
    phrase = f"{saving(total, other, currency)} {word} than {name}"
    detail = f"{phrase}, which cost {number(other)} {currency}."
    return Answer("Cost", "good" if total < other else "warn", value, detail, phrase)


def limits(summary: Json) -> Answer:
    kinds = {
        "voltage": "voltage_violation_steps",
        "loading": "overload_steps",
        "grid exchange": "exchange_violation_steps",
        "station power": "station_violation_steps",
    }
    broken = [f"{kind} in {summary[k]:,}" for kind, k in kinds.items() if summary[k]]
    facts = []
    if summary["vm_min_pu"] is not None:
        facts.append(f"Between {summary['vm_min_pu']:.3f} and {summary['vm_max_pu']:.3f} pu")
    if summary["loading_max_pct"]:
        facts.append(f"loading up to {number(summary['loading_max_pct'], 0)}%")
    notes = [", ".join(facts)] if facts else []
    if broken:
        notes.insert(0, f"{', '.join(broken).capitalize()} of {count(summary['steps'], 'step')}")
    if summary["load_shed_kwh"]:
        critical_kwh = summary["critical_load_shed_kwh"]
        critical = f"{number(critical_kwh)} kWh" if critical_kwh else "none"
        notes.append(f"{number(summary['load_shed_kwh'])} kWh of load shed, {critical} critical")
    if summary["unmeasured_s"]:
        notes.append(f"Readings were missing for {duration(summary['unmeasured_s'])}")
    detail = "".join(f"{note}. " for note in notes).strip()
    if summary["blackout_s"]:
        dark = duration(summary["blackout_s"])
        return Answer(
            "Limits", "bad", "Blackout", f"For {dark}. {detail}", f"blacked out for {dark}"
        )
    if broken:
        return Answer("Limits", "bad", "Broken", detail, "limits broken")
    if not facts:
        detail = f"No voltage or loading was measured. {detail}"
        return Answer("Limits", "none", "Unknown", detail, "limits not measured")
    if summary["load_shed_kwh"]:
        status: Status = "bad" if summary["critical_load_shed_kwh"] else "warn"
        return Answer("Limits", status, "Held", detail, "limits held by shedding load")
    if summary["unmeasured_s"]:
        return Answer("Limits", "warn", "Held", detail, "limits held while measured")
    return Answer("Limits", "good", "Held", detail, "all limits held")


def vehicles(summary: Json) -> Answer:
    question = "Vehicles served"
    if not summary["vehicles"]:
        return Answer(question, "none", UNKNOWN, "No vehicle plugged in.")
    served, short = summary["vehicles_served"], summary["vehicles_short"]
    unmet_kwh, unreachable_kwh = summary["ev_unmet_kwh"], summary["ev_unreachable_kwh"]
    notes = [f"{number(unmet_kwh)} kWh unmet." if unmet_kwh else "No reachable need unmet."]
    if unreachable_kwh:
        notes.append(f"{number(unreachable_kwh)} kWh out of reach.")
    others = {"left early": "vehicles_left_early", "still plugged in": "vehicles_plugged_in"}
    if rest := [f"{summary[key]:,} {what}" for what, key in others.items() if summary[key]]:
        notes.append(f"{'Another ' if served + short else ''}{', '.join(rest)}.")
    value = f"{served:,} of {served + short:,}" if served + short else "None due"
    if unmet_kwh:
        phrase = f"{count(short, 'driver')} left short" if short else "charging behind"
        return Answer(question, "bad", value, " ".join(notes), phrase)
    phrase = "every driver served" if served else "charging on course"
    return Answer(question, "good", value, " ".join(notes), phrase)


def gap(summary: Json) -> Answer:
    question, mean = "Gap to the bound", summary["mean_gap"]
    if mean is None:
        return Answer(question, "none", UNKNOWN, "No plan of this run had a lower bound.")
    detail = f"The mean over all plans. The worst was {percent(summary['worst_gap'])}."
    return Answer(question, "good" if mean <= CLOSE_GAP else "warn", percent(mean), detail)


def deadlines(summary: Json) -> Answer:
    question, plans, timing = "Deadlines met", summary["intervals"], summary["timing"]
    if not plans:
        return Answer(question, "none", UNKNOWN, "No plan was made.")
    missed, failed = summary["missed_deadlines"], summary["failed_plans"]
    notes = [f"{count(failed, 'plan')} failed."] if failed else []
    if timing["solve_mean_s"] is not None:
        mean, longest = duration(timing["solve_mean_s"]), duration(timing["solve_max_s"])
        notes.append(f"A plan took {mean} on average, {longest} at most.")
    status: Status = "bad" if failed else "warn" if missed else "good"
    phrase = f"{count(failed, 'plan')} failed" if failed else ""
    return Answer(
        question, status, f"{plans - missed - failed:,} of {plans:,}", " ".join(notes), phrase
    )


COSTS = {
    "import": "Energy bought",
    "export": "Energy sold",
    "generators": "Generators",
    "starts": "Generator starts",
    "renewables": "Renewables",
    "battery_wear": "Battery wear",
    "v2g_wear": "V2G wear",
    "switching": "Switching",
    "demand_charge": "Demand charge",
    "battery_settlement": "Change in stored energy",
    "vehicle_settlement": "Charging still to come",
}

#: Key, label, unit ("$" for the currency) and decimals, by topic.
FIGURES: dict[str, list[tuple[str, str, str, int | None]]] = {
    "Energy": [
        ("load_kwh", "Load served", "kWh", None),
        ("load_shed_kwh", "Load shed", "kWh", None),
        ("import_kwh", "Imported", "kWh", None),
        ("export_kwh", "Exported", "kWh", None),
        ("renewable_kwh", "Renewables", "kWh", None),
        ("curtailed_kwh", "Curtailed", "kWh", None),
        ("generator_kwh", "Generators", "kWh", None),
        ("loss_kwh", "Network loss", "kWh", None),
        ("co2_kg", "CO₂", "kg", None),
    ],
    "Network": [
        ("vm_min_pu", "Lowest voltage", "pu", 4),
        ("vm_max_pu", "Highest voltage", "pu", 4),
        ("voltage_deviation_pu", "Mean deviation", "pu", 4),
        ("voltage_violation_steps", "Voltage violations", "steps", 0),
        ("loading_max_pct", "Highest loading", "%", 1),
        ("overload_steps", "Overloads", "steps", 0),
        ("peak_import_kw", "Peak import", "kW", None),
        ("peak_to_valley_kw", "Peak to valley", "kW", None),
        ("switch_steps", "Switching", "steps", 0),
    ],
    "Vehicles": [
        ("vehicles", "Visits", "", 0),
        ("ev_requested_kwh", "Requested", "kWh", None),
        ("ev_charged_kwh", "Charged", "kWh", None),
        ("v2g_kwh", "Fed back (V2G)", "kWh", None),
        ("ev_unmet_kwh", "Unmet", "kWh", None),
        ("ev_unreachable_kwh", "Out of reach", "kWh", None),
        ("ev_early_departure_kwh", "Missed by early leavers", "kWh", None),
        ("ev_pending_kwh", "Still to come", "kWh", None),
        ("drivers_bill", "Drivers' bill", "$", None),
    ],
}


@dataclass(frozen=True, slots=True)
class Figure:
    label: str
    unit: str
    values: list[str]
    """One for each run."""


def figures(summaries: list[Json]) -> dict[str, list[Figure]]:
    """The tables of a report, with a column for each summary."""
    currency = summaries[0]["currency"]
    labels = COSTS | {
        key: key.replace("_", " ").capitalize()
        for summary in summaries
        for key in summary["costs"]
        if key not in COSTS
    }
    tables = {
        "Cost": [
            Figure(label, currency, [number(s["costs"].get(key, 0.0), 2) for s in summaries])
            for key, label in labels.items()
            if any(s["costs"].get(key) for s in summaries)
        ]
    }
    tables["Cost"].append(
        Figure("Total", currency, [number(s["total_cost"], 2) for s in summaries])
    )
    for topic, rows in FIGURES.items():
        if topic != "Vehicles" or any(s["vehicles"] for s in summaries):
            tables[topic] = []
            for key, label, unit, digits in rows:
                values = [summary[key] for summary in summaries]
                if digits is None and len(values) > 1:
                    digits = decimals(values)
                texts = [number(value, digits if value else 0) for value in values]
                tables[topic].append(Figure(label, unit.replace("$", currency), texts))
    return tables
