// The one-line diagram that drawing.py describes, with buses coloured by voltage and branches by
// loading.
"use strict";

const VOLTAGE_SHADES = ["#b33d00", "#f4a95f", "#f7f7f7", "#7fb8de", "#08519c"];
const LOADING_SHADES = ["#c9d0d8", "#b48fb4", "#882255"];

const channel = (hex, k) => parseInt(hex.slice(1 + 2 * k, 3 + 2 * k), 16);
const isPale = (hex) => 0.3 * channel(hex, 0) + 0.59 * channel(hex, 1) + 0.11 * channel(hex, 2) > 140;

function shade(stops, share) {
  const at = Math.min(Math.max(share, 0), 1) * (stops.length - 1);
  const first = Math.min(Math.floor(at), stops.length - 2);
  const mix = (k) => channel(stops[first], k) * (first + 1 - at) + channel(stops[first + 1], k) * (at - first);
  return `rgb(${[0, 1, 2].map((k) => Math.round(mix(k)))})`;
}

function scale(label, low, stops, high) {
  const bar = element("i");
  bar.style.background = `linear-gradient(to right, ${stops})`;
  return element("span", { className: "scale" }, element("b", {}, label), low, bar, high);
}

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children);
  return node;
}

class Diagram {
  constructor(holder, drawing) {
    this.drawing = drawing;
    this.frame = { vm_pu: [], loading_pct: [] };
    this.svg = shape("svg", { class: "diagram", role: "img", "aria-label": "One-line diagram" });
    this.readout = element("p", { className: "note readout" });
    holder.append(this.legend(), this.svg, this.readout);
    this.draw(holder.clientWidth);
    addEventListener("resize", () => this.width !== holder.clientWidth && this.draw(holder.clientWidth));
  }

  looks(devices) {
    return [...new Set(devices.map((device) => this.drawing.kinds[device.kind]))];
  }

  legend() {
    const { limits, buses } = this.drawing;
    const looks = this.looks(buses.flatMap((bus) => bus.devices));
    return element("div", { className: "legend" },
      scale("Bus voltage", `${limits.vm_min_pu}`, VOLTAGE_SHADES, `${limits.vm_max_pu} pu`),
      scale("Loading", "0", LOADING_SHADES, `${limits.max_loading_pct}%`),
      ...looks.map((look) => element("span", {}, swatch(look.colour), look.label)));
  }

  // Pixel positions. A schematic stands upright on a narrow screen; a map keeps its proportions.
  place(width) {
    const { buses, mapped } = this.drawing;
    const spread = (values) => {
      const low = Math.min(...values);
      return [values.map((value) => value - low), Math.max(...values) - low];
    };
    let [xs, across] = spread(buses.map((bus) => bus.x));
    let [ys, down] = spread(buses.map((bus) => (mapped ? -bus.y : bus.y)));
    this.upright = !mapped && width < 560 && width / down > 16;
    if (this.upright) [xs, across, ys, down] = [ys, down, xs, across];
    const margin = this.upright ? 46 : 34;
    let xStep = Math.min((width - 2 * margin) / (across || 1e-9), mapped ? Infinity : 150);
    let yStep = Math.min(Math.max((this.upright ? 520 : 440) / (down || 1), 9), this.upright ? 44 : 54);
    if (mapped) xStep = yStep = Math.min(xStep, 520 / (down || 1e-9));
    const left = (width - across * xStep) / 2;
    this.room = mapped ? Math.sqrt((across * xStep + 60) * (down * yStep + 60) / buses.length) / 3
      : Math.min(xStep, yStep);
    this.svg.setAttribute("viewBox", `0 0 ${width} ${down * yStep + 64}`);
    return buses.map((_, at) => [left + xs[at] * xStep, 36 + ys[at] * yStep]);
  }

  draw(width) {
    // A hidden or collapsed frame has no width.
    this.width = Math.max(width, 240);
    const { buses, branches, mapped } = this.drawing;
    const at = this.place(this.width);
    this.radius = Math.min(Math.max(this.room / 4, 3), 7);
    const pointed = (node, describe) => {
      node.onpointerenter = node.onclick = () => this.say(describe);
      return node;
    };
    const decorations = [];
    this.lines = branches.map((branch) => {
      const [near, far] = [...branch.ends].sort((a, b) => buses[a].x - buses[b].x);
      const [[x0, y0], [x1, y1]] = [at[near], at[far]];
      const [x, y] = mapped ? [x0, y0] : this.upright ? [x1, y0] : [x0, y1];
      if (branch.transformer) {
        const length = Math.hypot(x1 - x, y1 - y) || 1;
        const r = Math.min(this.radius, length / 5);
        decorations.push(...[-0.6 * r, 0.6 * r].map((shift) => shape("circle", {
          cx: (x + x1) / 2 + shift * (x1 - x) / length, cy: (y + y1) / 2 + shift * (y1 - y) / length,
          r, fill: "#fff", "fill-opacity": 0.7, stroke: colour("muted"), "pointer-events": "none",
        })));
      }
      const path = { d: `M${x0},${y0}L${x},${y}L${x1},${y1}`, fill: "none", "stroke-linejoin": "round" };
      return pointed(shape("path", path), () => this.aboutBranch(branch));
    });
    this.dots = buses.map((bus, index) => {
      const [x, y] = at[index];
      if (this.room >= 26) {
        decorations.push(shape("text", { x: x + this.radius - 1, y: y + this.radius + 10 },
          bus.name.length > this.room / 6 ? "" : bus.name));
      }
      decorations.push(...this.tags(bus, x, y).map((tag) => pointed(tag, () => this.aboutBus(bus))));
      return pointed(shape("circle", { cx: x, cy: y }), () => this.aboutBus(bus));
    });
    this.svg.replaceChildren(...this.lines, ...decorations, ...this.dots);
    this.show(this.frame);
  }

  tags(bus, x, y) {
    const looks = this.looks(bus.devices);
    const small = this.room < 22;
    const widths = looks.map((look) => (small ? 6 : 7 + 6.5 * look.mark.length));
    const height = small ? 6 : 13;
    const all = widths.reduce((sum, width) => sum + width + 1, 0);
    let left = Math.max(0, Math.min(this.upright ? x + 4 : x - all / 2, this.width - all));
    const top = y - this.radius - (this.upright ? 0 : 3) - height;
    return looks.map((look, index) => {
      const width = widths[index];
      const tag = shape("g", {}, shape("rect", { x: left, y: top, width, height, rx: height / 4, fill: look.colour }));
      const style = `fill: ${isPale(look.colour) ? colour("ink") : "#fff"}`;
      if (!small) tag.append(shape("text", { class: "tag", x: left + width / 2, y: top + 10, style }, look.mark));
      left += width + 1;
      return tag;
    });
  }

  voltage(bus) { return this.frame.vm_pu[bus.meter] ?? null; }

  loading(branch) { return this.frame.loading_pct[branch.meter] ?? null; }

  aboutBus(bus) {
    const pu = this.voltage(bus);
    const state = pu === null ? "no reading" : pu < 0.1 ? "de-energised" : `${figure(pu, 4)} pu`;
    return [`Bus ${bus.name}: ${state}`, ...bus.devices.map((device) => device.name)].join(" · ");
  }

  aboutBranch(branch) {
    const percent = this.loading(branch);
    const state = percent === null ? "no reading" : `${figure(percent, 1)}% loaded`;
    return `${branch.transformer ? "Transformer" : "Line"} ${branch.name}: ${state}`;
  }

  say(describe = this.describe) {
    this.describe = describe;
    this.readout.textContent = describe?.() ?? "Point at a bus or a branch for its reading. A heavy ring or a broken line is past its limit.";
  }

  show(frame) {
    this.frame = frame;
    const { buses, branches, limits } = this.drawing;
    const set = (node, attributes) => Object.entries(attributes).forEach(([k, v]) => node.setAttribute(k, v));
    branches.forEach((branch, index) => {
      const share = (this.loading(branch) ?? 0) / limits.max_loading_pct;
      set(this.lines[index], {
        stroke: shade(LOADING_SHADES, share),
        "stroke-width": this.radius * (0.35 + 0.6 * Math.min(share, 1)),
        "stroke-dasharray": share > 1 ? "6 3" : "none",
      });
    });
    buses.forEach((bus, index) => {
      const pu = this.voltage(bus);
      const share = (pu - limits.vm_min_pu) / (limits.vm_max_pu - limits.vm_min_pu);
      const past = pu >= 0.1 && (share < 0 || share > 1);
      set(this.dots[index], {
        r: pu === null ? this.radius / 2 : this.radius,
        fill: pu === null ? colour("faint") : pu < 0.1 ? colour("ink") : shade(VOLTAGE_SHADES, share),
        stroke: colour(past ? "ink" : "muted"),
        "stroke-width": this.radius * (past ? 0.45 : 0.12),
      });
    });
    this.say();
  }
}
