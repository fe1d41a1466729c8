"use strict";
const content = JSON.parse(document.getElementById("content").textContent);
const axisNamed = Object.fromEntries(content.axes.map((axis) => [axis.name, axis]));
const isTable = content.columns.length > 0;
const isLast = (name) => ["time", content.quantile, content.replicate].includes(name);

// The chosen point. Sliders, clicks and arrow keys move it, and each picture is the slice through it.
const position = new Map(content.axes.map(({ name, values }) => [name, name === "time" ? values.length - 1 : values.length >> 1]));
const sliders = new Map();

// Buttons are listed by name, so that none appears that would send the data anywhere.
const config = {
  displaylogo: false,
  responsive: true,
  showSendToCloud: false,
  modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
};

// Plotly reads some HTML in its labels.
const asText = (text) => String(text).replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
const short = (value) => (Number.isNaN(value) ? "missing" : String(Number(value.toPrecision(4))));
const valueAt = (axis, k) => axis.labels?.[k] ?? short(axis.values[k]);

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

async function unpack(text) {
  const packed = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const count = planes.length / 3;
  const bits = new Uint32Array(count);
  for (let i = 0, word = 0; i < count; i++) {
    word = (word + planes[i] + (planes[count + i] << 8) + (planes[2 * count + i] << 16)) & 0xffffff;
    bits[i] = word << content.droppedBits;
  }
  return new Float32Array(bits.buffer);
}

// A function that gives the value at the chosen point, but for the indices that it is given.
async function reader(variable) {
  const values = await (variable.values ??= unpack(variable.data));
  return (at = {}) =>
    values[variable.dims.reduce((offset, dim) => offset * axisNamed[dim].values.length + (at[dim] ?? position.get(dim)), 0)];
}

function inSteps(colours) {
  const colorscale = colours.flatMap((colour, k) => [[k / colours.length, colour], [(k + 1) / colours.length, colour]]);
  return { colorscale, low: -0.5, high: colours.length - 0.5, showscale: false };
}

function colouring(variable) {
  if (variable.names) return inSteps(variable.colours);
  const centred = [[0, "#2166ac"], [0.5, "#f7f7f7"], [1, "#b2182b"]];
  const risky = [[0, "#ffffcc"], [0.25, "#fed976"], [0.5, "#fd8d3c"], [0.75, "#e31a1c"], [1, "#800026"]];
  const [low, high] = variable.range;
  return { colorscale: variable.risk ? risky : variable.centred ? centred : "Viridis", low, high, showscale: true };
}

// What a panel shows: its variable, its axes, and ways to read and to word a value.
async function viewOf(panel) {
  const variable = content.variables[panel.choice.value];
  const [across, up] = [panel.across.value, panel.up.value].map((name) => axisNamed[name]);
  const read = await reader(variable);
  const hasGaps = content.gaps?.dims.every((dim) => variable.dims.includes(dim)) && !variable.names;
  const gap = hasGaps ? await reader(content.gaps) : () => 0;
  const whyMissing = (at) => content.gaps?.names[gap(at)] ?? "no value";
  const words = (at) => (variable.names ? variable.names[read(at)] : Number.isNaN(read(at)) ? whyMissing(at) : short(read(at)));
  return { variable, across, up: up === across ? undefined : up, read, gap, hasGaps, words };
}

function place(view, at, separator) {
  const index = (name) => at[name] ?? position.get(name);
  const sources = [view.across, view.up].filter(Boolean).flatMap((axis) =>
    (axis.name === "point" && isTable ? content.columns : [axis]).map((source) => [source, index(axis.name)]));
  return [...sources.map(([source, k]) => `${source.name} = ${valueAt(source, k)}`), `${view.variable.name}: ${view.words(at)}`]
    .map(separator === "<br>" ? asText : String).join(separator);
}

function mapTraces(view) {
  const { variable, across, up } = view;
  const over = (f) => up.values.map((_, j) => across.values.map((_, i) => f({ [across.name]: i, [up.name]: j })));
  const heat = (z, { low, high, ...scale }) => ({ type: "heatmap", x: across.values, y: up.values, z, zmin: low, zmax: high, ...scale });
  const z = over(view.read);
  const traces = [{ ...heat(z, colouring(variable)), text: over((at) => place(view, at, "<br>")), hoverinfo: "text" }];
  if (view.hasGaps) {
    const gaps = over((at) => (Number.isNaN(view.read(at)) ? view.gap(at) : NaN));
    traces.push({ ...heat(gaps, inSteps(content.gaps.colours)), hoverinfo: "skip" });
  }
  if (variable.risk) {
    const contours = { coloring: "none", start: variable.risk, end: variable.risk, size: 1, showlabels: true, labelformat: ".0%" };
    traces.push({ type: "contour", x: across.values, y: up.values, z, contours, line: { color: "black", width: 1.5 }, hoverinfo: "skip" });
  }
  return traces;
}

function lineTraces(view, x, y) {
  const { variable, across } = view;
  const along = (f, more = {}) => across.values.map((_, i) => f({ [across.name]: i, ...more }));
  const { low, high, ...scale } = colouring(variable);
  const marker = { ...scale, color: along(view.read), cmin: low, cmax: high, size: 8, line: { width: 0.5, color: "#222" } };
  const trace = { x: x.values, text: along((at) => place(view, at, "<br>")), hoverinfo: "text" };
  if (y) return [{ ...trace, mode: "markers", y: y.values, marker }];
  if (variable.names) return [{ ...trace, mode: "markers", y: along(view.words).map(asText), marker }];
  const traces = [{ ...trace, mode: across.name === "point" || across.labels ? "markers" : "lines", y: along(view.read), line: { color: "#0072B2" } }];
  const shares = variable.dims.includes(content.quantile) && across.name !== content.quantile ? axisNamed[content.quantile].values : [];
  for (let k = 0; k < shares.length >> 1; k++) {
    const [lower, upper] = [k, shares.length - 1 - k].map((q) => along(view.read, { [content.quantile]: q }));
    const band = { x: x.values, mode: "lines", line: { width: 0 }, hoverinfo: "skip" };
    traces.push({ ...band, y: lower }, { ...band, y: upper, fill: "tonexty", fillcolor: "rgba(0, 114, 178, 0.22)" });
  }
  if (variable.risk) traces.push({ x: x.values, y: x.values.map(() => variable.risk), mode: "lines", line: { color: "black", dash: "dash", width: 1 }, hoverinfo: "skip" });
  return traces;
}

function legendOf(view, traces) {
  const present = (values) => [...new Set(values.flat())].filter((k) => !Number.isNaN(k)).sort((a, b) => a - b);
  const entries = (source, values) => present(values).map((k) => [source.colours[k], source.names[k]]);
  if (view.variable.names) return entries(view.variable, traces[0].z ?? traces[0].marker.color);
  if (view.up && view.hasGaps) return entries(content.gaps, traces[1].z);
  const shares = traces.some((trace) => trace.fill) ? axisNamed[content.quantile].values : [];
  return shares.slice(0, shares.length >> 1).map((share, k) => ["#b8d8ea", `${short(100 * share)} to ${short(100 * shares.at(-1 - k))} % of the runs`]);
}

async function draw(panel) {
  const turn = ++panel.turn;
  const view = await viewOf(panel);
  if (turn !== panel.turn) return;
  const [x, y] = view.across.name === "point" && isTable && !view.up ? content.columns : [view.across, view.up];
  const traces = view.up ? mapTraces(view) : lineTraces(view, x, y);
  const i = position.get(view.across.name);
  const height = view.up ? y.values[position.get(view.up.name)] : traces[0].y[i];
  const ring = (color, width) => ({ x: [x.values[i]], y: [height], mode: "markers", hoverinfo: "skip", marker: { symbol: "circle-open", size: 13, color, line: { width } } });
  const axis = (source, values) => ({
    title: { text: asText(source.about.length > 60 ? source.name : source.about) },
    type: source.log ? "log" : "-",
    ...(view.up && values.length > 1 ? { range: [Math.min(...values), Math.max(...values)].map(source.log ? Math.log10 : Number) } : {}),
    ...(source.labels ? { tickvals: values, ticktext: source.labels.map(asText), range: [-0.5, values.length - 0.5] } : {}),
    automargin: true,
    showgrid: false,
    zeroline: false,
    showline: true,
  });
  const layout = {
    xaxis: axis(x, x.values),
    yaxis: axis(y ?? view.variable, y?.values),
    margin: { t: 30, r: 10 },
    plot_bgcolor: view.up ? content.nothing : "white",
    showlegend: false,
    uirevision: `${view.variable.name} ${x.name} ${y?.name}`,
  };
  panel.reading.textContent = place(view, {}, ", ");
  panel.legend.replaceChildren();
  for (const [colour, words] of legendOf(view, traces)) {
    const item = add(panel.legend, "li");
    add(item, "span").style.background = colour;
    item.append(words);
  }
  await Plotly.react(panel.plot, [...traces, ring("white", 5), ring("black", 2)], layout, config);
}

function moveTo(name, index) {
  const axis = axisNamed[name];
  position.set(name, Math.max(0, Math.min(index, axis.values.length - 1)));
  const { slider, shown } = sliders.get(name);
  slider.value = position.get(name);
  slider.ariaValueText = shown.textContent = valueAt(axis, position.get(name));
}

// The axes that suit a variable: time, if it has that and `prefersTime`; or else the first two that were swept.
function offerAxes(panel, prefersTime) {
  const names = content.axes.map((axis) => axis.name).filter((name) => content.variables[panel.choice.value].dims.includes(name));
  const swept = names.filter((name) => !isLast(name));
  const overTime = names.includes("time") && (prefersTime || swept.length < 2);
  const usual = overTime ? ["time"] : swept[0] === "point" ? ["point"] : swept.length ? swept : names;
  [panel.across, panel.up].forEach((select, k) => {
    select.replaceChildren();
    for (const name of k ? ["", ...names] : names) add(select, "option", { value: name, textContent: name || "the value" });
    select.value = usual[k] ?? "";
  });
}

function onKey(panel, event) {
  const [select, step] = { ArrowLeft: ["across", -1], ArrowRight: ["across", 1], ArrowDown: ["up", -1], ArrowUp: ["up", 1] }[event.key] ?? [];
  const axis = axisNamed[panel[select]?.value];
  if (!axis) return;
  event.preventDefault();
  const direction = axis.values.at(-1) < axis.values[0] ? -1 : 1;
  moveTo(axis.name, position.get(axis.name) + direction * step * (event.shiftKey ? 10 : 1));
  panels.forEach(draw);
}

function onClick(panel, { points: [point] }) {
  const [j, i] = Array.isArray(point.pointNumber) ? point.pointNumber : [undefined, point.pointNumber];
  moveTo(panel.across.value, i);
  if (j !== undefined) moveTo(panel.up.value, j);
  panels.forEach(draw);
}

const panels = content.shown.map((name, number) => {
  const section = add(document.getElementById("maps"), "section");
  const [choice, across, up] = ["variable ", "across ", "up "].map((textContent) => add(add(section, "label", { textContent }), "select"));
  content.variables.forEach((variable, k) => {
    const textContent = variable.about.startsWith(variable.name) ? variable.about : `${variable.name}: ${variable.about}`;
    add(choice, "option", { value: k, textContent, selected: variable.name === name });
  });
  const plot = add(section, "div", { className: "plot", tabIndex: 0, role: "application", ariaLabel: "picture; arrow keys move the chosen point" });
  const panel = { choice, across, up, plot, reading: add(section, "output"), legend: add(section, "ul", { className: "legend" }), turn: 0 };
  offerAxes(panel, number > 0);
  choice.addEventListener("change", () => offerAxes(panel, across.value === "time"));
  for (const select of [choice, across, up]) select.addEventListener("change", () => draw(panel));
  plot.addEventListener("keydown", (event) => onKey(panel, event));
  return panel;
});

// The sliders that change the first picture come first.
const isDrawn = (axis) => [panels[0].across.value, panels[0].up.value].includes(axis.name);
for (const axis of [...content.axes].sort((a, b) => isDrawn(a) - isDrawn(b))) {
  const label = add(document.getElementById("controls"), "label", { textContent: axis.name, title: axis.about });
  const slider = add(label, "input", { type: "range", min: 0, max: axis.values.length - 1 });
  sliders.set(axis.name, { slider, shown: add(label, "output", { ariaLive: "off" }) });
  moveTo(axis.name, position.get(axis.name));
  slider.addEventListener("input", () => {
    moveTo(axis.name, Number(slider.value));
    panels.forEach(draw);
  });
}

const thinned = content.axes.filter((axis) => axis.values.length < axis.of);
document.getElementById("note").textContent =
  "Click a picture, or Tab to it and use the arrow keys, to choose a point; Shift moves ten steps. " +
  "Values are rounded to four digits, and those below 1e-38 show as 0. Grey has no value. " +
  thinned.map((axis) => `To keep the page small, it holds ${axis.values.length} of the ${axis.of} values of ${axis.name}.`).join(" ");
for (const panel of panels) {
  Plotly.newPlot(panel.plot, [], {}, config).then(() => {
    panel.plot.on("plotly_click", (event) => onClick(panel, event));
    return draw(panel);
  });
}
