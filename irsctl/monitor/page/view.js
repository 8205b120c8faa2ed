// Draws what view.py sends. Text from the daemon only ever becomes a text node. None goes to Plotly,
// which would read it as markup.

const PERIOD_MS = 500, TURN_MS = 3000, PATIENCE_MS = 4000;
const USERS = [
  "#56b4e9", "#ffb347", "#4fd6a0", "#f08fc0", "#b9a3ff", "#f0e442", "#6fe3e8", "#ff9470",
  "#8fb0ff", "#d9b48f", "#a6e06b", "#e6a8f0", "#c4cede", "#d4c05a", "#5fbfb0", "#ffb8b8",
];
const GLOW = ["#05060d", "#1b0c41", "#57106e", "#9a2865", "#d84c3e", "#f98e09", "#f6d746", "#fcffa4"];
const style = getComputedStyle(document.body);
const [CARD, LINE, TEXT, FAINT, BAD] = ["card", "line", "text", "faint", "bad"].map(
  (name) => style.getPropertyValue(`--${name}`).trim());
const FIXED = { fixedrange: true, zeroline: false, gridcolor: LINE, tickfont: { size: 10 } };
const MEASURES = {
  rate: {
    name: "Rate", unit: "bit/s/Hz", digits: 2, target: "minimum",
    caption: "As the daemon computes it: the mean of each half second, shaded from its lowest " +
      "decision to its highest.",
    dashes: "Dashed: the minimum rate.",
  },
  power: {
    name: "Received power", unit: "dBm", digits: 1, target: "off",
    caption: "Under the chosen pattern, as last measured or tracked.",
    dashes: "Dashed: with all elements off.",
  },
};

const $ = (id) => document.getElementById(id);
const range = (count) => [...Array(count).keys()];
const known = (values) => values.filter((value) => value !== null);
const chosen = { pattern: null, measure: null };  // null until the visitor picks one
const drawn = new Map();

/** Whether `part` must be drawn again, as what it shows has changed. */
function changed(part, shows) {
  const text = JSON.stringify(shows), before = drawn.get(part);
  drawn.set(part, text);
  return text !== before;
}

function node(tag, attributes, ...children) {
  const made = ["g", "rect", "text"].includes(tag)
    ? document.createElementNS($("surface").namespaceURI, tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

function chart(id, traces, layout) {
  const { clientWidth: width, clientHeight: height } = $(id);
  const font = { color: FAINT, family: style.fontFamily, size: 11 };
  const common = { width, height, font, paper_bgcolor: CARD, plot_bgcolor: CARD, showlegend: false };
  return Plotly.react(id, traces, { ...common, ...layout }, { staticPlot: true });
}

function buttons(id, choice, labels, pressed) {
  if (!changed(id, [labels, pressed])) return;
  $(id).replaceChildren(...labels.map(([value, label]) => {
    const button = node("button", { "aria-pressed": pressed.includes(value) }, label);
    button.onclick = () => { chosen[choice] = value; };
    return button;
  }));
}

function showVerdict({ level, word, reasons }) {
  if (!changed("verdict", [level, word, reasons])) return;
  $("verdict").textContent = word;
  $("verdict").className = `badge ${level}`;
  $("reasons").className = level;
  $("reasons").replaceChildren(...reasons.map((reason) => node("li", {}, reason)));
  document.title = `irsctl: ${word}`;
}

function showSurface({ panels, centres, states, pattern, caption }, remark) {
  const colours = states.map(([, degrees], state) =>
    states.length === 2 ? ["#27406e", "#ffd27a"][state]
      : `oklch(${0.66 + 0.2 * Math.sin((degrees - 45) * Math.PI / 180)} 0.12 ${degrees + 320})`);
  const listed = range(states.length).filter((state) => state % Math.ceil(states.length / 8) === 0);
  $("key").replaceChildren(...listed.map((state) => node("span", {},
    node("i", { style: `background: ${colours[state]}` }), `${Math.round(states[state][1])}°`)));
  $("surface-caption").textContent = `${caption}. The colour is an element's phase. ${remark}`;
  const surface = $("surface");
  if (changed("mounting", [panels, centres, surface.clientWidth, surface.clientHeight])) {
    mount(panels, centres);
  }
  if (changed("pattern", [pattern, colours, drawn.get("mounting")])) {
    for (const cell of surface.querySelectorAll("rect")) {
      cell.setAttribute("fill", pattern ? colours[pattern[cell.dataset.element]] : LINE);
    }
  }
}

function mount(panels, centres) {
  const boxes = panels.map(({ elements, cell }) => [0, 1].map((axis) => {
    const places = elements.map((element) => centres[element][axis]);
    return [Math.min(...places) - cell[axis] / 2, Math.max(...places) + cell[axis] / 2];
  }));
  const [[left, right], [top, bottom]] = [0, 1].map((axis) =>
    [Math.min(...boxes.map((box) => box[axis][0])), Math.max(...boxes.map((box) => box[axis][1]))]);
  const { clientWidth: width, clientHeight: height } = $("surface");
  const scale = Math.min(width / (right - left), (height - 20) / (bottom - top));
  const x = (at) => width / 2 + scale * (at - (left + right) / 2);
  const y = (at) => height / 2 + 10 + scale * (at - (top + bottom) / 2);
  const groups = panels.map(({ elements, cell, down }) => {
    const [across, along] = cell.map((side) => side * scale * (side * scale > 5 ? 0.88 : 1));
    return node("g", { class: down ? "down" : "" }, ...elements.map((element) => node("rect", {
      x: x(centres[element][0]) - across / 2, y: y(centres[element][1]) - along / 2,
      width: across, height: along, rx: across / 8, "data-element": element,
    })));
  });
  const labels = panels.map(({ name, down }, panel) => {
    const [[from, to], [upper]] = boxes[panel], room = Math.max(scale * (to - from) / 7.5, 4);
    const label = [name.length > room ? `${name.slice(0, room - 1)}…` : name, down && "no link"];
    const outline = { stroke: CARD, "stroke-width": 5, "paint-order": "stroke", "font-size": 12 };
    return node("g", { class: down ? "down" : "" }, node("text",
      { x: x((from + to) / 2), y: y(upper) - 5, ...outline }, label.filter(Boolean).join(": ")));
  });
  $("surface").setAttribute("viewBox", `0 0 ${width} ${height}`);
  $("surface").replaceChildren(...groups, ...labels);
}

/** The half space in front of the surface, as a globe: a direction is drawn at its x and y. */
function showBeam({ axis, gain_db, floor_db, source, receivers }, served) {
  const place = (azimuth, elevation) => {
    const [a, e] = [azimuth, elevation].map((degrees) => degrees * Math.PI / 180);
    return [Math.cos(e) * Math.sin(a), Math.sin(e)];
  };
  const path = (points) => `M${points.map((point) => point.map((v) => v.toFixed(3))).join("L")}`;
  const sweep = range(37).map((step) => 5 * step - 90), ticks = [-60, -30, 0, 30, 60];
  const grid = ticks.map((tick) =>
    path(sweep.map((e) => place(tick, e))) + path([place(-90, tick), place(90, tick)])).join("");
  const rim = path([...sweep.map((e) => place(90, e)), ...sweep.map((e) => place(-90, -e))]);
  const shapes = [
    { path: `M-1.1,-1.1L1.1,-1.1L1.1,1.1L-1.1,1.1Z${rim}Z`, fillcolor: CARD, fillrule: "evenodd" },
    { path: grid + rim, line: { color: "rgba(255, 255, 255, 0.2)", width: 1 } },
  ].map((shape) => ({ type: "path", xref: "x", yref: "y", line: { width: 0 }, ...shape }));
  const mark = ([x, y], text, colour, more) =>
    ({ x, y, text, showarrow: false, font: { color: colour, size: 10 }, ...more });
  const tag = (at, text, colour) => mark(at, `<b>${text}</b>`, "#0b0f17", {
    bgcolor: colour, borderpad: 2, showarrow: true, arrowcolor: colour, arrowwidth: 1.5,
    arrowhead: 0, standoff: 7, ax: 0, ay: -26,
  });
  const named = (user) => receivers.length > 6 && user !== served ? user : `User ${user}`;
  const annotations = [
    ...ticks.map((tick) => mark(place(tick, 0), `${tick}°`, "#c4cede", { yshift: -8 })),
    ...ticks.map((tick) => mark(place(-90, tick), `${tick}°`, FAINT, { xanchor: "right", xshift: -4 })),
    ...(source ? [tag(source, "Transmitter", TEXT)] : []),
    ...receivers.map((at, user) => ({
      ...tag(at, named(user), USERS[user % USERS.length]),
      opacity: served === null || served === user ? 1 : 0.6,
    })),
  ];
  const title = { text: "dB against a perfect reflector", side: "right", font: { size: 11 } };
  const field = {
    type: "heatmap", x: axis, y: axis, z: gain_db, zmin: floor_db, zmax: 0, zsmooth: "fast",
    colorscale: GLOW.map((colour, step) => [step / (GLOW.length - 1), colour]),
    colorbar: { title, thickness: 10, len: 0.85, outlinewidth: 0, dtick: 10 },
  };
  const marked = source ? [source, ...receivers] : receivers;
  const rings = {
    x: marked.map(([x]) => x), y: marked.map(([, y]) => y), mode: "markers",
    marker: { symbol: "circle-open", size: 13, color: "white", line: { width: 1.5 } },
  };
  const hidden = { visible: false, constrain: "domain" };
  return chart("beam", [field, rings], {
    shapes, annotations, margin: { l: 0, r: 0, t: 0, b: 0 },
    xaxis: { ...hidden, range: [-1.2, 1.03] },
    yaxis: { ...hidden, range: [-1.03, 1.03], scaleanchor: "x" },
  });
}

/** One small chart for each user, all on one scale. */
function showUsers({ users, seconds, sounded }) {
  const hasMinimums = users.some((user) => known(user.minimum).length);
  const key = sounded ? chosen.measure ?? (hasMinimums ? "rate" : "power") : "rate";
  const { name, unit, digits, target, caption, dashes } = MEASURES[key];
  const choices = sounded ? Object.entries(MEASURES).map(([value, m]) => [value, m.name]) : [];
  buttons("measures", "measure", choices, [key]);
  $("users-title").textContent = `${name}, ${unit}`;
  const targeted = users.some((user) => known(user[target]).length);
  $("users-caption").textContent = targeted ? `${caption} ${dashes}` : caption;

  const width = $("users").clientWidth - 36, most = Math.max(Math.floor(width / 130), 1);
  const rows = Math.ceil(users.length / most), columns = Math.ceil(users.length / rows);
  $("users").style.minHeight = `${Math.max(130, 24 + 84 * rows)}px`;
  const height = $("users").clientHeight - 22, roomy = width / columns > 250;
  const levels = users.flatMap((user) =>
    known([...user[key === "rate" ? "highest" : key], ...user[target]]));
  const [low, high] = levels.length ? [Math.min(...levels), Math.max(...levels)] : [0, 1];
  const span = key === "rate" ? [-0.03 * (high || 1), 1.08 * (high || 1)] : [low - 3, high + 3];
  const since = Math.min(seconds[0] ?? 0, -19.9), traces = [];
  const layout = { margin: { l: 36, r: 0, t: 0, b: 22 }, annotations: [] };
  users.forEach((user, k) => {
    const row = Math.floor(k / columns), column = k % columns, n = k ? k + 1 : "";
    const across = [column / columns, (column + 1) / columns - 16 / width];
    const up = [1 - (row + 1) / rows, 1 - row / rows - 26 / height].map((v) => Math.max(v, 0));
    layout[`xaxis${n}`] = {
      ...FIXED, domain: across, anchor: `y${n}`, range: [since, -0.01], ticksuffix: " s",
      nticks: roomy ? 6 : 4, tickangle: 0, showticklabels: k + columns >= users.length,
    };
    layout[`yaxis${n}`] =
      { ...FIXED, domain: up, anchor: `x${n}`, range: span, nticks: 5, showticklabels: !column };
    const line = (x, y, more) => traces.push({ x, y, xaxis: `x${n}`, yaxis: `y${n}`, mode: "lines", ...more });
    if (key === "rate") {
      line(...outline(seconds, user.lowest, user.highest),
        { fill: "toself", fillcolor: `${USERS[k]}38`, line: { width: 0 } });
    }
    line(seconds, user[target], { line: { color: TEXT, width: 1, dash: "4px,4px" } });
    line(seconds, user[key], { line: { color: USERS[k], width: 2 } });
    const now = user[key].at(-1)?.toFixed(digits) ?? "–";
    const short = user.short ? (roomy ? " too low on average" : " low") : "";
    const who = users.length > 1 ? `<span style="color:${USERS[k]}">User ${k}</span>  ` : "";
    layout.annotations.push({
      text: `${who}<b>${now}</b>${short}`, font: { size: roomy ? 14 : 12, color: short ? BAD : TEXT },
      xref: "paper", yref: "paper", x: across[0], y: up[1], xanchor: "left", yanchor: "bottom",
      showarrow: false,
    });
  });
  return chart("users", traces, layout);
}

/** Return x and y of a closed shape between `lower` and `upper` for each unbroken stretch. */
function outline(x, lower, upper) {
  const points = [];
  for (let first = 0, end = 0; end <= x.length; end++) {
    if (end < x.length && lower[end] !== null) continue;
    const stretch = range(end - first).map((step) => first + step);
    if (stretch.length) {
      points.push(...stretch.map((i) => [x[i], upper[i]]),
        ...stretch.reverse().map((i) => [x[i], lower[i]]), [null, null]);
    }
    first = end + 1;
  }
  return [0, 1].map((axis) => points.map((point) => point[axis]));
}

/** Each user's channel across the band, above the power that it is given there. */
function showBand({ subcarriers, step, power_w, gain_db }) {
  $("band-caption").textContent = "The last decision, in the users' colours." +
    (step > 1 ? ` Each step is the mean of ${step} subcarriers.` : "");
  const edges = [...power_w[0].map((_, bin) => bin * step - 0.5), subcarriers - 0.5];
  const centres = edges.slice(1).map((edge, bin) => (edge + edges[bin]) / 2);
  const gains = gain_db.map((y, k) => ({
    x: centres, y, yaxis: "y2", mode: "lines", line: { color: USERS[k], width: gain_db.length > 4 ? 1 : 2 },
  }));
  const powers = power_w.map((watts, k) => ({
    x: edges, y: [...watts, watts.at(-1)].map((power) => 1e3 * power), mode: "lines",
    stackgroup: "all", fillcolor: USERS[k], line: { shape: "hv", width: 0 },
  }));
  const label = (text, y) => ({
    text, x: 0, y, xref: "paper", yref: "paper", xanchor: "left", yanchor: "bottom", showarrow: false,
  });
  return chart("band", [...powers, ...gains], {
    margin: { l: 36, r: 6, t: 18, b: 22 },
    xaxis: { ...FIXED, range: [edges[0], edges.at(-1)], showgrid: false },
    yaxis: { ...FIXED, domain: [0, 0.36], rangemode: "tozero", nticks: 3 },
    yaxis2: { ...FIXED, domain: [0.56, 1], nticks: 4 },
    annotations: [label("Channel gain, dB", 1), label("Power, mW, by subcarrier", 0.36)],
  });
}

async function show(view) {
  showVerdict(view.verdict);
  $("setting").textContent = view.setting ?? "";
  $("note").textContent = view.note;
  $("simulated").hidden = !view.simulated;
  if ((document.querySelector("main").hidden = !view.users)) return;

  for (const badge of document.querySelectorAll(".doubts")) badge.textContent = view.doubts.join(", ");
  document.body.classList.toggle("doubted", view.doubts.some((doubt) => doubt !== "now probing"));
  $("facts").replaceChildren(...Object.entries(view.facts).map(([label, lines]) =>
    node("div", {}, node("dt", {}, label), ...lines.map((line) => node("dd", {}, line)))));
  const served = view.patterns > 1 ? view.shown : null;
  const turns = served === null ? [] : [[null, "In turn"], ...range(view.patterns).map((k) => [k, k])];
  buttons("turns", "pattern", turns, [chosen.pattern, served]);
  $("beam-title").textContent = served === null ? "Beam" : `Beam in user ${served}'s time slot`;
  $("beam-caption").textContent = view.beam.caption;
  $("beam-card").hidden = !view.beam.axis;
  $("band-card").hidden = !view.band;

  await showUsers(view);
  if (view.band) await showBand(view.band);
  showSurface(view.surface, view.beam.axis ? "" : view.beam.caption);
  if (view.beam.axis && changed("beam", [view.beam, served, $("beam").clientWidth, $("beam").clientHeight])) {
    await showBeam(view.beam, served);
  }
}

async function ask() {
  const turn = chosen.pattern ?? Math.floor(performance.now() / TURN_MS);
  try {
    const answer = await fetch(`view.json?turn=${turn}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
    return await answer.json();
  } catch {
    throw new Error("the irsctl that serves this page does not answer");
  }
}

async function refresh() {
  const start = performance.now();
  try {
    if (!document.hidden) await show(await ask());
    document.body.classList.toggle("lost", document.hidden);
  } catch (error) {
    showVerdict({ level: "bad", word: "Not live", reasons: [`${error.message}, so all below is old`] });
    document.body.classList.add("lost");
  } finally {
    // A slow machine draws less often, rather than all the time.
    const took = performance.now() - start;
    setTimeout(refresh, Math.min(Math.max(PERIOD_MS - took, 3 * took), 4 * PERIOD_MS));
  }
}

refresh();
