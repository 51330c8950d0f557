// Draws the charts that charts.py describes. Names come from users, so they reach the page only
// as text nodes, or escaped where Plotly would read them as markup.
"use strict";

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function colour(name) {
  if (name[0] === "#") return name;
  const key = typeof name === "number" ? `series-${name % 8}` : name;
  return getComputedStyle(document.documentElement).getPropertyValue(`--${key}`).trim();
}

function swatch(name, className = "") {
  const node = element("i", { className: `swatch ${className}` });
  node.style.setProperty("--colour", colour(name));
  return node;
}

function figure(value, digits = 0) {
  if (value === null || value === undefined) return "–";
  const options = { minimumFractionDigits: digits, maximumFractionDigits: digits };
  return (Number(value.toFixed(digits)) + 0).toLocaleString("en", options).replace("-", "−");
}

const escaped = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");

// Plotly would shift numbers into the reader's time zone, but leaves text as it is.
const stamp = (time, seconds) => new Date((seconds + time.offset_s) * 1000).toISOString().slice(0, -1);

function when(time, seconds, withSeconds = false) {
  const [, day, month, , clock] = new Date((seconds + time.offset_s) * 1000).toUTCString().split(" ");
  return `${Number(day)} ${month} ${withSeconds ? clock : clock.slice(0, 5)}`;
}

const PLOT_OPTIONS = { displayModeBar: false, responsive: true, showTips: false, doubleClick: "reset" };

function frameOf(height, xAxis) {
  return {
    height,
    margin: { l: 60, r: 16, t: 8, b: 40 },
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: colour("muted") },
    showlegend: false,
    hoverlabel: { namelength: -1, bgcolor: "#fff", bordercolor: colour("rule"), font: { color: colour("ink") } },
    // On a touch screen a drag must scroll the page.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    xaxis: { showgrid: false, zeroline: false, ticks: "outside", tickcolor: colour("faint"),
             linecolor: colour("faint"), automargin: true, tickangle: 0, ...xAxis },
  };
}

function timeAxis(time, width) {
  return {
    type: "date",
    title: { text: escaped(time.label), standoff: 8, font: { size: 12 } },
    range: time.span.map((seconds) => stamp(time, seconds)),
    nticks: Math.max(5, Math.floor(width / 75)),
    hoverformat: "%-d %b %H:%M:%S",
    tickformatstops: [
      { dtickrange: [null, 999], value: "%M:%S.%L" },
      { dtickrange: [1000, 59999], value: "%H:%M:%S" },
      { dtickrange: [60000, 43199999], value: "%H:%M" },
      { dtickrange: [43200000, 86399999], value: "%-d %b %Hh" },
      { dtickrange: [86400000, null], value: "%-d %b" },
    ],
  };
}

function traceOf(series, x) {
  const shade = colour(series.colour);
  const step = { color: shade, width: 1.6, shape: "vh" };
  const area = { line: { ...step, width: 0 }, fillcolor: shade, stackgroup: series.style };
  const looks = {
    step: { line: step },
    dashed: { line: { ...step, dash: "dot" } },
    band: { line: step },
    line: { line: { color: shade, width: 2 } },
    trace: { line: { color: shade, width: 1 }, hoverinfo: "skip" },
    dots: { mode: "markers", marker: { color: shade, size: 5 }, cliponaxis: false },
    crosses: { mode: "markers", marker: { color: shade, size: 9, symbol: "x" }, cliponaxis: false },
    up: area,
    down: area,
  };
  return { x, y: series.y, name: escaped(series.name), mode: "lines", ...looks[series.style] };
}

// The shade between two step lines, as one outline for each stretch in which both are known.
// Plotly's own fill to the next trace cuts across the chart where a line has a gap.
function bandOf(high, low, x) {
  const stretches = [[]];
  for (let at = 1; at < x.length; at++) {
    if (high[at] === null || low[at] === null) stretches.push([]);
    else stretches.at(-1).push([x[at - 1], at], [x[at], at]);
  }
  const outline = stretches.filter((corners) => corners.length).flatMap((corners) => [
    ...corners.map(([time, at]) => [time, high[at]]),
    ...corners.reverse().map(([time, at]) => [time, low[at]]),
    [null, null],
  ]);
  return {
    x: outline.map(([time]) => time), y: outline.map(([, y]) => y), mode: "none",
    fill: "toself", fillcolor: "rgba(90, 101, 114, 0.1)", hoverinfo: "skip",
  };
}

function valueAxis(panel, domain) {
  const axis = {
    domain, title: { text: escaped(panel.axis), standoff: 8, font: { size: 12 } }, automargin: true,
    gridcolor: colour("rule"), zerolinecolor: colour("faint"), fixedrange: true,
    ticklabelstandoff: 5, exponentformat: "none", separatethousands: true, hoverformat: ",.5~r",
    rangemode: panel.zero ? "tozero" : "normal", range: panel.range,
  };
  const values = panel.series.flatMap((series) => series.y).filter((y) => y !== null);
  const low = values.reduce((a, b) => Math.min(a, b), Math.min(...panel.limits));
  const high = values.reduce((a, b) => Math.max(a, b), Math.max(...panel.limits));
  if (panel.limits.length || high - low < panel.least_span) {
    const margin = Math.max(0.08 * (high - low), (panel.least_span ?? 0) / 2, 1e-3);
    axis.range = [panel.zero ? 0 : low - margin, high + margin];
  }
  if (panel.whole) Object.assign(axis, high - low < 8 ? { dtick: 1 } : { tickformat: "d" });
  return axis;
}

function legendOf(chart, plot, islanded) {
  const all = chart.panels.flatMap((panel) => panel.series);
  const legend = element("div", { className: "legend" });
  for (const name of new Set(all.map((series) => series.name))) {
    const { style, colour: shade } = all.find((series) => series.name === name);
    const look = { up: "", down: "", dots: "dots", crosses: "", dashed: "stroke dashed" }[style] ?? "stroke";
    const button = element("button", { type: "button", ariaPressed: "true" },
      swatch(shade, look), name);
    button.onclick = () => {
      const visible = button.ariaPressed !== "true";
      button.ariaPressed = String(visible);
      Plotly.restyle(plot, { visible }, all.flatMap((series, at) => (series.name === name ? [at] : [])));
    };
    legend.append(button);
  }
  if (chart.panels.some((panel) => panel.limits.length)) {
    legend.append(element("span", {}, swatch("ink", "stroke dashed"), "Limit"));
  }
  if (islanded.length) legend.append(element("span", {}, swatch("rule"), "Islanded"));
  return legend;
}

// Draws into `holder`, or updates what is there. Returns the plot's element once it is drawn.
function drawChart(holder, chart, time, islanded = []) {
  const timed = !chart.x_axis;
  const shaded = timed ? islanded : [];
  const plot = holder.querySelector(".plot") ?? element("div", { className: "plot" });
  if (!plot.isConnected) holder.append(legendOf(chart, plot, shaded), plot);
  const split = chart.panels.length > 1;
  const xAxis = timed ? timeAxis(time, holder.clientWidth)
    : { title: { text: chart.x_axis, standoff: 8, font: { size: 12 } } };
  const layout = {
    ...frameOf(split ? 420 : 250, { ...xAxis, anchor: split ? "y2" : "y", fixedrange: chart.fixed }),
    hovermode: "x unified", hoversubplots: "axis",
    shapes: shaded.map(([from, to]) => ({
      type: "rect", layer: "below", x0: stamp(time, from), x1: stamp(time, to), yref: "paper",
      y0: 0, y1: 1, fillcolor: colour("rule"), opacity: 0.7, line: { width: 0 },
    })),
  };
  const off = [...holder.querySelectorAll('[aria-pressed="false"]')].map((button) => button.textContent);
  const along = (x) => (timed ? x.map((seconds) => stamp(time, seconds)) : x);
  const shared = along(chart.x);
  const traces = chart.panels.flatMap((panel, at) => {
    const suffix = at ? "2" : "";
    layout[`yaxis${suffix}`] = valueAxis(panel, !split ? [0, 1] : at ? [0, 0.24] : [0.3, 1]);
    layout.shapes.push(...panel.limits.map((y) => ({
      type: "line", xref: "paper", x0: 0, x1: 1, yref: `y${suffix}`, y0: y, y1: y,
      line: { color: colour("ink"), width: 1, dash: "4px,4px" },
    })));
    return panel.series.map((series) => ({
      ...traceOf(series, series.x ? along(series.x) : shared), yaxis: `y${suffix}`,
      visible: !off.includes(series.name),
    }));
  });
  // Last, since the legend finds a series' trace by its place.
  const [upper, lower] = chart.panels[0].series;
  if (lower?.style === "band") traces.push(bandOf(upper.y, lower.y, shared));
  return Plotly.react(plot, traces, layout, PLOT_OPTIONS);
}
