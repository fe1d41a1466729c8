"use strict";
const content = JSON.parse(document.getElementById("content").textContent);
const axisNamed = Object.fromEntries(content.axes.map((axis) => [axis.name, axis]));
const isTable = content.columns.length > 0;
const mapAxes = isTable ? [axisNamed.point] : content.axes.slice(0, 2);
const position = new Map(content.axes.map((axis) => [axis.name, axis.values.length >> 1]));

// Plotly reads some HTML in its labels.
const asText = (text) => String(text).replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
const short = (value) => (Number.isNaN(value) ? "missing" : String(Number(value.toPrecision(4))));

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

// The values on the map's axes at the sliders' positions, as rows.
function sheet(variable, values) {
  const [across, up] = mapAxes;
  const strides = new Map();
  let stride = 1;
  let offset = 0;
  for (const dim of [...variable.dims].reverse()) {
    if (mapAxes.includes(axisNamed[dim])) strides.set(dim, stride);
    else offset += stride * position.get(dim);
    stride *= axisNamed[dim].values.length;
  }
  const step = (axis) => strides.get(axis?.name) ?? 0;
  return (up?.values ?? [0]).map((_, j) => across.values.map((_, i) => values[offset + i * step(across) + j * step(up)]));
}

function colouring(variable) {
  if (variable.names) {
    const n = variable.names.length;
    const colorscale = variable.colours.flatMap((colour, k) => [[k / n, colour], [(k + 1) / n, colour]]);
    return { colorscale, low: -0.5, high: n - 0.5, showscale: false };
  }
  const centred = [[0, "#2166ac"], [0.5, "#f7f7f7"], [1, "#b2182b"]];
  const [low, high] = variable.range;
  return { colorscale: variable.centred ? centred : "Viridis", low, high, showscale: true };
}

async function draw(panel) {
  const variable = content.variables[panel.choice.value];
  variable.values ??= unpack(variable.data);
  const rows = sheet(variable, await variable.values);
  if (variable !== content.variables[panel.choice.value]) return;
  const [across, up] = isTable ? content.columns : mapAxes;
  const words = (value) => asText(variable.names ? variable.names[value] : short(value));
  const hover = (value, i, j) =>
    `${asText(across.name)} = ${short(across.values[i])}<br>` +
    (up ? `${asText(up.name)} = ${short(up.values[isTable ? i : j])}<br>` : "") +
    `${asText(variable.name)}: ${words(value)}`;
  const text = rows.map((row, j) => row.map((value, i) => hover(value, i, j)));
  const { low, high, ...scale } = colouring(variable);
  const marker = { ...scale, color: rows[0], cmin: low, cmax: high };
  let trace = { type: "heatmap", y: up?.values, z: rows, zmin: low, zmax: high, ...scale, text };
  if (isTable && up) trace = { mode: "markers", y: up.values, marker, text: text[0] };
  else if (!up && variable.names) trace = { mode: "markers", y: rows[0].map(words), marker, text: text[0] };
  else if (!up) trace = { mode: isTable ? "markers" : "lines", y: rows[0], line: { color: "#0072B2" }, text: text[0] };
  const axis = (source) => ({ title: { text: asText(source.name) }, type: source.log ? "log" : "-", automargin: true, showgrid: false, zeroline: false });
  const layout = { xaxis: axis(across), yaxis: axis(up ?? variable), margin: { t: 30, r: 10 }, plot_bgcolor: trace.z ? "#bbbbbb" : "white" };
  await Plotly.react(panel.plot, [{ ...trace, x: across.values, hoverinfo: "text" }], layout, { displaylogo: false, responsive: true });
  panel.legend.replaceChildren();
  for (const k of variable.names ? [...new Set(rows.flat())].sort((a, b) => a - b) : []) {
    const item = add(panel.legend, "li");
    add(item, "span").style.background = variable.colours[k];
    item.append(variable.names[k]);
  }
}

const panels = content.shown.map((name) => {
  const section = add(document.getElementById("maps"), "section");
  const choice = add(section, "select", { ariaLabel: "variable" });
  content.variables.forEach((variable, k) => {
    const units = variable.units && variable.units !== "1" ? ` (${variable.units})` : "";
    add(choice, "option", { value: k, textContent: `${variable.name}: ${variable.about}${units}`, selected: variable.name === name });
  });
  const panel = { choice, plot: add(section, "div", { className: "plot" }), legend: add(section, "ul", { className: "legend" }) };
  choice.addEventListener("change", () => draw(panel));
  return panel;
});

for (const axis of content.axes.filter((axis) => !mapAxes.includes(axis))) {
  const label = add(document.getElementById("controls"), "label", { textContent: axis.name });
  const slider = add(label, "input", { type: "range", min: 0, max: axis.values.length - 1, value: position.get(axis.name) });
  const shown = add(label, "output", { textContent: short(axis.values[slider.value]) });
  slider.addEventListener("input", () => {
    position.set(axis.name, Number(slider.value));
    shown.textContent = short(axis.values[slider.value]);
    panels.forEach(draw);
  });
}

const thinned = content.axes.filter((axis) => axis.values.length < axis.of);
document.getElementById("note").textContent =
  "Values are rounded to four digits, and those below 1e-38 show as 0. Grey is missing. " +
  thinned.map((axis) => `To keep the page small, it holds ${axis.values.length} of the ${axis.of} values of ${axis.name}.`).join(" ");
panels.forEach(draw);
