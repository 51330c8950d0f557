// The live page: polls the state, shows it, and sends the operator's commands.
"use strict";

const POLL_MS = 1000;
const PATIENCE_MS = 4000;

const byId = (id) => document.getElementById(id);
let site, diagram, state, heardMs;
let unreachable = false;

async function ask(path, options = {}) {
  const response = await fetch(`api/v1/${path}`, { ...options, signal: AbortSignal.timeout(PATIENCE_MS) });
  const body = await response.json();
  if (!response.ok) throw Object.assign(new Error(body.error), { refused: true });
  return body;
}

// Rebuilding what has not changed would swallow a click, or lose the reader's place.
function fill(id, items, build) {
  const holder = byId(id);
  const key = JSON.stringify(items);
  if (holder.key !== key) holder.replaceChildren(...items.map(build));
  holder.key = key;
}

const amount = (value, unit) => {
  const digits = unit.endsWith("/kWh") ? 3 : unit === "pu" ? 2 : unit && Math.abs(value) < 100 ? 1 : 0;
  return value === null ? "–" : `${figure(value, digits)} ${unit}`.trim();
};
const ago = (seconds) => (seconds < 120 ? `${Math.round(seconds)} s` : `${Math.round(seconds / 60)} min`);

// Runs on a timer of its own, so that it also speaks up while a request hangs.
function showFreshness() {
  const ageS = state?.age_s == null ? null : state.age_s + (performance.now() - heardMs) / 1000;
  const stale = unreachable || ageS > state?.stale_after_s + POLL_MS / 1000 || state?.status === "stale";
  const cause = unreachable ? "The controller does not answer." : "The controller has stopped ticking.";
  byId("stale").hidden = !stale;
  byId("stale").textContent = ageS === null ? cause : `Stale data, ${ago(ageS)} old. ${cause}`;
  document.body.classList.toggle("stale", stale);
  if (!state?.mode) return;
  const pills = [
    stale ? ["Stale", "bad"] : ["Live", "good"],
    [`Mode: ${state.mode}`, stale ? "" : state.mode === "connected" ? "good" : "warn"],
    ...(state.overrides.length ? [[`Overrides: ${state.overrides.length}`, stale ? "" : "warn"]] : []),
    ...Object.entries(state.links).map(([name, up]) => [`Link ${name}: ${up ? "up" : "down"}`, stale ? "" : up ? "good" : "bad"]),
  ];
  fill("pills", pills, ([text, status]) => element("span", { className: `pill ${status}` }, text));
}

function showTiles() {
  const { limits, currency } = site;
  const { summary, vm_min_pu: low, vm_max_pu: high, loading_max_pct: loading } = state;
  const grid = state.power_kw.grid;
  const frequency = state.frequency_hz === null ? "" : ` · ${figure(state.frequency_hz, 2)} Hz`;
  const tiles = [
    [grid < 0 ? "Exporting" : "Importing", amount(grid && Math.abs(grid), "kW"),
      `Price ${figure(state.import_price, 3)} ${currency}/kWh${frequency}`, grid > (limits.max_import_kw ?? Infinity)],
    ["Voltage (pu)", low === null ? "–" : `${figure(low, 3)}–${figure(high, 3)}`,
      `Limits ${limits.vm_min_pu} to ${limits.vm_max_pu}`, low !== null && (low < limits.vm_min_pu || high > limits.vm_max_pu)],
    ["Highest loading", loading === null ? "–" : `${figure(loading)}%`, `Limit ${limits.max_loading_pct}%`, loading > limits.max_loading_pct],
    ["Vehicles plugged in", figure(state.vehicles_plugged_in),
      `${figure(summary.vehicles_served)} served, ${amount(summary.ev_unmet_kwh, "kWh")} unmet`, false],
    ["Cost so far", amount(summary.total_cost, currency),
      `${figure(summary.intervals - summary.missed_deadlines - summary.failed_plans)} of ${figure(summary.intervals)} plans in time`, false],
  ];
  fill("tiles", tiles, ([title, value, note, bad]) => element("div", { className: "card tile" },
    element("h2", {}, title, bad ? element("span", { className: "mark bad", role: "img", ariaLabel: "Past its limit" }, "✕") : ""),
    element("p", { className: "value" }, value), element("p", { className: "note" }, note)));
}

function showFlows() {
  const flows = site.flows.map(({ key, label, colour: shade }) => [label, shade, state.power_kw[key]]);
  const most = Math.max(1e-9, ...flows.map(([, , kw]) => Math.abs(kw)));
  fill("flows", flows, ([label, shade, kw]) => {
    const bar = swatch(shade);
    const width = (50 * Math.abs(kw)) / most;
    Object.assign(bar.style, { width: `${width}%`, marginLeft: `${kw < 0 ? 50 - width : 50}%` });
    return element("tr", {}, element("th", {}, label), element("td", { className: "bar" }, bar),
      element("td", { className: "n" }, amount(kw, "kW")));
  });
}

function showDevices() {
  fill("devices", state.devices.map(({ name, point }) => ({ name, point })), ({ name, point }) => {
    const choose = element("button", { className: "small", ariaLabel: `Override ${name}` }, "Override");
    choose.onclick = () => {
      byId("point").value = point;
      suggestPoints();
      byId("value").focus();
    };
    return element("tr", {},
      element("th", { className: "what" }, name, " ", element("span", { className: "note" })),
      element("td", { className: "n" }), element("td", { className: "n" }),
      element("td", { className: "n" }, point ? choose : ""));
  });
  state.devices.forEach((device, at) => {
    const [name, measured, setpoint] = byId("devices").rows[at].cells;
    name.lastChild.textContent = [
      site.diagram.kinds[device.kind].label + (device.soc === null ? "" : ` at ${figure(100 * device.soc)}%`),
      ...device.extras.map(({ label, value, unit }) => `${label} ${amount(value, unit)}`),
    ].join(" · ");
    measured.replaceChildren(device.good ? amount(device.value, device.unit) : element("span", { className: "pill warn" }, "no reading"));
    setpoint.textContent = amount(device.setpoint, device.setpoint_unit);
  });
}

function showPlan() {
  const { history, plan, time_s: now } = state;
  const series = [
    { name: "Planned", y: history.planned_kw, colour: "plan", style: "step" },
    { name: "Measured", y: history.grid_kw, colour: "ink", style: "step" },
    { name: "Plan ahead", x: [], y: [], colour: "high", style: "dashed" },
  ];
  const past = now - history.time_s[0];
  let end = now + Math.max(past, 60);
  if (plan) {
    const next = plan.edges_s.findIndex((edge) => edge > now);
    const steps = next < 1 ? [] : plan.grid_kw.slice(next - 1).filter((_, at) => !at || plan.edges_s[next + at - 1] < end);
    Object.assign(series[2], { x: [now, ...plan.edges_s.slice(next, next + steps.length)], y: [steps[0] ?? null, ...steps] });
    end = Math.max(now, Math.min(end, plan.edges_s.at(-1)));
    const short = plan.shortfalls[0];
    byId("plan-note").textContent = [
      plan.failed ? "The last attempt failed." : plan.missed_deadline ? "The last attempt was late." : "",
      `Planned at ${when(state.clock, plan.time_s)} in ${figure(plan.solve_s, 2)} s${plan.gap === null ? "" : `, within ${figure(100 * plan.gap, 2)}% of its bound`}.`,
      short ? `Forecast shortfall: ${short.subject}, ${amount(short.amount, short.unit)} (${short.reason})${plan.shortfall_count > 1 ? `, and ${plan.shortfall_count - 1} more` : ""}.` : "",
    ].join(" ");
  }
  const chart = { x: history.time_s, panels: [{ axis: "Import (kW)", series, limits: [], least_span: 2 }], fixed: true };
  return drawChart(byId("chart-exchange"), chart, { ...state.clock, span: [now - past, end] });
}

function eventItem(event) {
  const level = event.cleared ? "cleared" : event.level;
  return element("li", {}, element("time", {}, when(state.clock, event.time_s, true)),
    element("span", { className: `level ${level}` }, level),
    element("span", { className: "what" }, element("b", {}, event.subject), " ", event.text));
}

function overrideItem({ point, value, until_s: until }) {
  const release = element("button", { className: "small", ariaLabel: `Release ${point}` }, "Release");
  release.onclick = () => send({ action: "release", point });
  return element("li", {}, element("span", { className: "what" }, element("b", {}, point),
    ` at ${value} until ${when(state.clock, until, true)}`), release);
}

function show() {
  byId("clock").textContent = when(state.clock, state.time_s, true);
  byId("doubt").hidden = !state.readings_not_good;
  byId("doubt").textContent = `${figure(state.readings_not_good)} of ${figure(state.readings)} readings are stale or missing. Totals use their last good values.`;
  byId("alarms").hidden = !state.alarms.length;
  fill("alarm-list", [...state.alarms].reverse(), eventItem);
  fill("events", state.events.length ? [...state.events].reverse() : [null],
    (event) => (event ? eventItem(event) : element("li", { className: "note" }, "Nothing to report.")));
  fill("overrides", state.overrides, overrideItem);
  showTiles();
  showFlows();
  showDevices();
  diagram.show(state.network);
  return showPlan();
}

async function poll() {
  try {
    // After a silence it may be another run that answers.
    const described = site && !unreachable ? site : await ask("site");
    if (site && JSON.stringify(described) !== JSON.stringify(site)) location.reload();
    site = described;
    state = await ask("state");
    [heardMs, unreachable] = [performance.now(), false];
  } catch {
    unreachable = true;
  }
  setTimeout(poll, POLL_MS);
  showFreshness();
  if (unreachable) return;
  if (!diagram) {
    diagram = new Diagram(byId("feeder"), site.diagram);
    byId("strategy").textContent = `strategy ${site.strategy}`;
    byId("zone").textContent = `times in ${site.timezone.replaceAll("_", " ")}`;
    for (const action of ["island", "reconnect"]) document.querySelector(`[data-action=${action}]`).hidden = !site.can_island;
  }
  if (state.mode) await show();
  document.body.dataset.drawn = "true";
}

function answer(text, status) {
  Object.assign(byId("answer"), { textContent: text, className: `answer ${status}` });
}

async function send(command) {
  const token = byId("token").value.trim();
  if (!/^[!-~]+$/.test(token)) {
    byId("token").focus();
    return answer(token ? "That is not the token." : "Enter the token first.", "bad");
  }
  answer("Sending…", "");
  try {
    const headers = { Authorization: `Bearer ${token}`, "Content-Type": "application/json" };
    await ask("commands", { method: "POST", headers, body: JSON.stringify(command) });
    answer(`Accepted: ${command.action}. It takes effect at the next tick.`, "good");
  } catch (error) {
    answer(error.refused ? `Refused. ${error.message}` : "No answer. The command may or may not have arrived.", "bad");
  }
}

async function suggestPoints() {
  const typed = byId("point").value;
  const query = new URLSearchParams({ search: typed, direction: "write", limit: 50 });
  const points = await ask(`points?${query}`).catch(() => []);
  if (typed !== byId("point").value) return;
  // The breaker and the heartbeat are the controller's own.
  const offered = points.filter(({ name }) => !/^(island|controller)\.[a-z_]+$/.test(name));
  fill("setpoints", offered.map(({ name }) => name), (value) => element("option", { value }));
  const chosen = offered.find(({ name }) => name === typed);
  byId("value-label").textContent = chosen?.unit ? `Value (${chosen.unit})` : "Value";
  byId("range").textContent = chosen ? `From ${chosen.low} to ${chosen.high}.${chosen.unit === "kW" ? " Positive feeds the site." : ""}` : "";
}

for (const button of document.querySelectorAll("[data-action]")) {
  const { action, ask: question } = button.dataset;
  button.onclick = () => {
    if (!question) return send({ action });
    const dialog = byId("ask");
    byId("question").textContent = question;
    byId("yes").textContent = button.textContent;
    dialog.returnValue = "no";
    dialog.onclose = () => dialog.returnValue === "yes" && send({ action });
    dialog.showModal();
  };
}
byId("point").oninput = byId("point").onfocus = suggestPoints;
byId("login").onsubmit = (event) => event.preventDefault();
byId("override").onsubmit = (event) => {
  event.preventDefault();
  send({ action: "override", point: byId("point").value, value: byId("value").valueAsNumber, duration_s: 60 * byId("minutes").valueAsNumber });
};
setInterval(showFreshness, 500);
poll();
