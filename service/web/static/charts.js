// Draws a chart in a card with Plotly, for the dashboard and the reports alike.
//
// A chart is {traces, x, y, unit, digits, zoom, empty}; x and y add to Plotly's axis settings.
// A trace is {name, kind, colour, x, y}. Its kind is line, dash, point, bars or band; a band's x
// and y go round its outline. A colour is the name of one in style.css, or #rrggbb. Bars may
// have `colours` and `errors`, one each. `unlisted` keeps a trace out of the legend, and `hoverless`
// out of the label under the pointer.

const drawn = new Map();
const hiddenNames = new Set();
const redraw = () => drawn.forEach((chart, card) => drawChart(card, chart));
addEventListener("themechange", redraw);

function colourOf(name) {
  if (name.startsWith("#")) return name;
  return getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
}

// Plotly reads a few HTML tags in its labels.
const literal = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");

function plotlyTrace({ name, kind = "line", colour, x, y, width = 1.6, colours, errors, hoverless }, chart) {
  const color = colourOf(colour);
  const format = chart.digits === undefined ? ".4~g" : `.${chart.digits}f`;
  const common = {
    x, y, name: literal(name), visible: !hiddenNames.has(name),
    hovertemplate: `%{fullData.name}: <b>%{y:${format}} ${chart.unit}</b><extra></extra>`,
    ...((hoverless || kind === "band") && { hoverinfo: "skip", hovertemplate: null }),
  };
  if (kind === "bars") {
    const error_y = errors && { array: errors, color: colourOf("soft"), thickness: 1, width: 0 };
    return { ...common, type: "bar", error_y, marker: { color: colours?.map(colourOf) ?? color } };
  }
  if (kind === "band") {
    const fill = { fill: "toself", fillcolor: `${color}30` };
    return { ...common, ...fill, mode: "lines", line: { width: 0 } };
  }
  if (kind === "point" || x.length === 1) {
    const marker = { color, size: 11, line: { color: colourOf("card"), width: 2 } };
    return { ...common, mode: "markers", marker, cliponaxis: false };
  }
  return { ...common, mode: "lines", line: { color, width, dash: kind === "dash" ? "4px,3px" : "solid" } };
}

function drawLegend(legend, traces) {
  const listed = traces.length > 1 ? traces.filter((trace) => !trace.unlisted) : [];
  const signature = JSON.stringify(listed.map((t) => [t.name, colourOf(t.colour), hiddenNames.has(t.name)]));
  if (legend.signature === signature) return;
  legend.signature = signature;
  legend.replaceChildren(...listed.map(({ name, kind, colour }) => {
    const button = document.createElement("button");
    const swatch = document.createElement("i");
    swatch.className = kind ?? "line";
    swatch.style.color = colourOf(colour);
    button.append(swatch, name);
    button.setAttribute("aria-pressed", !hiddenNames.has(name));
    button.onclick = (event) => {
      if (event.detail === 2) listed.forEach((other) => hiddenNames.add(other.name));
      if (!hiddenNames.delete(name)) hiddenNames.add(name);
      redraw();
    };
    return button;
  }));
}

export function drawChart(card, chart) {
  drawn.set(card, chart);
  const plot = card.querySelector(".plot");
  const traces = chart.traces.filter((trace) => trace.y.some(Number.isFinite));
  drawLegend(card.querySelector(".legend"), traces);
  if (!traces.length) {
    Plotly.purge(plot);
    plot.className = "plot empty";
    plot.textContent = chart.empty ?? "No data yet";
    return;
  }
  if (plot.classList.contains("empty")) plot.replaceChildren();
  plot.classList.remove("empty");

  const [soft, grid, line] = ["soft", "grid", "line"].map(colourOf);
  const axis = { gridcolor: grid, zerolinecolor: line, automargin: true, ticklabelstandoff: 5 };
  // On a touch screen a drag must scroll the page.
  const zoom = Boolean(chart.zoom) && matchMedia("(hover: hover)").matches;
  const layout = {
    margin: { l: 46, r: 14, t: 8, b: 26 },
    paper_bgcolor: "#0000", plot_bgcolor: "#0000",
    font: { family: getComputedStyle(card).fontFamily, size: 11.5, color: soft },
    showlegend: false, bargap: 0.25, uirevision: zoom, dragmode: zoom && "zoom",
    hovermode: "x unified",
    hoverlabel: { bgcolor: colourOf("card"), bordercolor: line, font: { color: colourOf("ink") } },
    xaxis: {
      ...axis, zeroline: false, fixedrange: !zoom, tickangle: 0,
      nticks: Math.max(4, Math.round(plot.clientWidth / 85)),
      spikecolor: soft, spikethickness: -2, spikedash: "dot", ...chart.x,
    },
    yaxis: { ...axis, fixedrange: true, nticks: 6, exponentformat: "none", ...chart.y },
  };
  const config = { displayModeBar: false, responsive: true, showTips: false };
  return Plotly.react(plot, traces.map((trace) => plotlyTrace(trace, chart)), layout, config);
}

export function forgetCharts() {
  drawn.forEach((_, card) => Plotly.purge(card.querySelector(".plot")));
  drawn.clear();
}
