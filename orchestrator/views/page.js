"use strict";
const RADIUS = 400;
const REFRESH_MS = 2000;
const ROWS = 100;
const BUSIEST = 5;
const OVERLAYS = { plan: "This overlay", full_mesh: "Full mesh", single_hub: "Best single hub", tree_per_topic: "Tree per topic", without_bounds: "Without bounds" };

const find = (selector) => document.querySelector(selector);
const number = (value) => value.toLocaleString("en", value < 1 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: value < 100 ? 1 : 0 });
const percent = (value) => `${Math.round(100 * value)}%`;
const TRAFFIC = [
  ["cross_site_copies", "Cross-site copies", "Copies of one message that pass between data centers", (value) => value.toFixed(2)],
  ["cost_per_gb", "Cost per GB", "What the copies of one GB published cost", number],
  ["mean_delay_ratio", "Mean delay", "Against a direct bridge from publisher to subscriber", (value) => `×${value.toFixed(2)}`],
  ["worst_extra_delay", "Worst delay", "The most round trip that any path adds", (value) => `+${Math.round(value)} ms`],
  ["busiest_broker_share", "Busiest broker", "Its share of all traffic between brokers", percent],
  ["worst_failure_share", "Worst failure", "The share of deliveries that one failed broker can hold up", percent],
];
const compact = (value) => value.toLocaleString("en", value < 1e5 ? {} : { notation: "compact", maximumSignificantDigits: 3 });
function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log10(bytes || 1) / 3));
  return `${number(bytes / 1000 ** power)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}
const counted = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;
const short = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);
let picture = JSON.parse(find("#data").textContent);

// Strings among the children become text nodes, so nothing from a client is ever parsed as markup.
function make(namespace, tag, attributes, children) {
  const node = document.createElementNS(`http://www.w3.org/${namespace}`, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
const html = (tag, attributes, ...children) => make("1999/xhtml", tag, attributes, children);
const svg = (tag, attributes, ...children) => make("2000/svg", tag, attributes, children);

// The choice lives in the address, so that it can be passed on.
function choice() {
  const parameters = new URLSearchParams(location.hash.slice(1));
  return { channel: picture.channels.find((each) => each.channel === parameters.get("topic")), broker: parameters.get("broker") };
}
function choose(kind, name) {
  const hash = new URLSearchParams({ [kind]: name }).toString();
  location.hash = location.hash.slice(1) === hash ? "" : hash;
}

function layOut() {
  const places = new Map();
  for (const [name, broker] of Object.entries(picture.brokers)) places.set(broker.datacenter, [...(places.get(broker.datacenter) ?? []), name]);
  const step = (2 * Math.PI) / (Object.keys(picture.brokers).length + 1.2 * places.size);
  const angles = new Map();
  let next = -Math.PI / 2 + 1.1 * step;
  const groups = [...places.keys()].sort().map((place) => {
    const names = places.get(place).sort((one, other) => one.localeCompare(other, "en", { numeric: true }));
    names.forEach((name, index) => angles.set(name, next + index * step));
    const group = { place, first: next, last: next + (names.length - 1) * step };
    next = group.last + 2.2 * step;
    return group;
  });
  return { angles, groups, room: step * RADIUS };
}
const at = (angle, radius) => `${(radius * Math.cos(angle)).toFixed(1)} ${(radius * Math.sin(angle)).toFixed(1)}`;

// Near neighbours are joined close to the rim, and far ones through the middle.
function chord(one, other) {
  const apart = Math.acos(Math.cos(one - other)) / Math.PI;
  const depth = RADIUS * (1 - 0.85 * apart ** 0.55);
  return `M ${at(one, RADIUS)} C ${at(one, depth)}, ${at(other, depth)}, ${at(other, RADIUS)}`;
}

function drawPlace({ place, first, last }, font, dot, outside) {
  const middle = (first + last) / 2;
  const turn = (middle * 180) / Math.PI + (Math.sin(middle) > 0 ? -90 : 90);
  const arc = `M ${at(first, RADIUS)} A ${RADIUS} ${RADIUS} 0 ${last - first > Math.PI ? 1 : 0} 1 ${at(last + 1e-4, RADIUS)}`;
  const size = Math.max(font + 3, 16);
  const label = { class: "place", "font-size": size, "text-anchor": "middle", "dominant-baseline": "middle" };
  const fits = Math.floor(((last - first) * outside + 2 * (outside / RADIUS) * font) / (0.55 * size));
  return [
    svg("path", { class: "band", d: arc, "stroke-width": 2 * dot + 10 }),
    svg("text", { ...label, transform: `translate(${at(middle, outside)}) rotate(${turn})` }, short(place, Math.max(fits, font > 12 ? 18 : 6)), svg("title", {}, place)),
  ];
}

function drawBroker(name, angle, { channel, broker: chosen }, font, dot, near) {
  const broker = picture.brokers[name];
  const isMember = channel ? channel.members.includes(name) : name === chosen;
  const classes = {
    broker: true,
    member: isMember,
    outsider: channel?.outsiders.includes(name),
    faded: (channel || chosen) && !isMember && !near.has(name),
    doubtful: broker.table === "incomplete",
    down: broker.up === false,
  };
  const isLeft = Math.cos(angle) < 0;
  const label = { x: (isLeft ? -1 : 1) * (dot + 9), "font-size": font, "text-anchor": isLeft ? "end" : "start", "dominant-baseline": "middle" };
  const state = broker.up === false ? ", out of reach" : broker.table ? `, subscription table ${broker.table}` : "";
  const node = svg(
    "g",
    { class: Object.keys(classes).filter((each) => classes[each]).join(" "), transform: `translate(${at(angle, RADIUS)}) rotate(${(angle * 180) / Math.PI + (isLeft ? 180 : 0)})` },
    svg("title", {}, `${name}: ${counted(broker.degree, "link")}, weighted degree ${number(broker.weighted_degree)}${state}`),
    svg("circle", { r: dot }),
    ...(font >= 5 ? [svg("text", label, short(name, 20))] : []),
  );
  node.onclick = () => choose("broker", name);
  return node;
}

function drawOverlay(chosen) {
  const { angles, groups, room } = layOut();
  const font = Math.min(20, room), dot = Math.min(10, 0.34 * room);
  const longest = Math.min(20, Math.max(...[...angles.keys()].map((name) => name.length)));
  const outside = RADIUS + dot + 30 + 0.62 * font * longest;
  const members = new Set(chosen.channel ? [...chosen.channel.members, ...chosen.channel.outsiders] : []);
  const ownLinks = new Set(chosen.channel?.links), near = new Set();
  const thin = Math.max(0.7, Math.min(2, 60 / Math.sqrt(picture.links.length + 1) / 4));
  const hops = new Map((picture.link_traffic ?? []).map((each) => [`${each.from} ${each.to}`, each]));
  const links = picture.links.filter((link) => link.brokers.every((end) => angles.has(end))).map((link) => {
    const isLit = chosen.channel ? ownLinks.has(picture.links.indexOf(link)) : link.brokers.includes(chosen.broker);
    const isFeeder = chosen.channel && !link.brokers.every((end) => members.has(end));
    if (isLit && !chosen.channel) link.brokers.forEach((end) => near.add(end));
    const isDown = link.up === false && !link.standby;
    const classes = `link${link.second_path ? " second" : ""}${isDown ? " down" : ""}${isLit ? " lit" : chosen.channel || chosen.broker ? " faded" : ""}`;
    const width = isDown || (isLit && !isFeeder) ? 2.2 * thin + 0.5 : isLit ? 0.6 * thin : thin;
    const title = `${link.brokers.join(" / ")}${link.weight ? `: ${number(link.weight)}` : ""}${isDown ? ", down" : link.standby ? ", staged as a detour" : link.second_path ? ", a second path" : ""}`;
    const figures = [link.brokers, [...link.brokers].reverse()].map((ends) => hops.get(ends.join(" "))).filter(Boolean)
      .map((each) => `\n${each.from} → ${each.to}: ${counted(each.messages, "message")}, ${size(each.payload_bytes)}, ${counted(each.duplicates, "duplicate")}`);
    return [isLit, svg("path", { class: classes, d: chord(...link.brokers.map((end) => angles.get(end))), "stroke-width": width }, svg("title", {}, title, ...figures))];
  });
  const edge = outside + 20;
  find("#overlay").setAttribute("viewBox", `${-edge} ${-edge} ${2 * edge} ${2 * edge}`);
  find("#overlay").replaceChildren(
    ...groups.flatMap((group) => drawPlace(group, font, dot, outside)),
    ...links.sort((one, other) => one[0] - other[0]).map((each) => each[1]),
    ...[...angles].map(([name, angle]) => drawBroker(name, angle, chosen, font, dot, near)),
  );
  find("#caption").textContent = chosen.channel
    ? `${short(chosen.channel.channel, 200)}: filled brokers are members. Thick links join them; thin ones bring what the others publish.`
    : `Brokers by data center. Red: down. ${picture.links.some((each) => each.second_path) ? "Dotted: a second path. " : ""}Amber ring: some subscriptions are unknown. Choose a topic or a broker.`;
}

function matches(filter, topic) {
  const wanted = filter.split("/"), levels = topic.split("/");
  const given = wanted.at(-1) === "#" ? levels.slice(0, wanted.pop() && wanted.length) : levels;
  return wanted.length === given.length && wanted.every((level, index) => level === "+" || level === given[index]);
}

const cells = (...values) => values.map((value) => html("td", {}, typeof value === "number" ? number(value) : value));

function drawChannels(chosen) {
  const query = find("#search").value;
  const found = picture.channels.filter((each) => each.channel.toLowerCase().includes(query.toLowerCase()) || matches(each.channel, query));
  const focused = document.activeElement?.closest("#channels button")?.title;
  find("#channels tbody").replaceChildren(...found.slice(0, ROWS).map((each) => {
    const button = html("button", { title: each.channel, "aria-pressed": each === chosen.channel }, short(each.channel, 120));
    const row = html("tr", { class: each === chosen.channel ? "chosen" : "" }, ...cells(button, each.members.length, each.weighted_diameter, each.hop_diameter));
    row.onclick = () => choose("topic", each.channel);
    return row;
  }));
  [...document.querySelectorAll("#channels button")].find((button) => button.title === focused)?.focus();
  const shown = Math.min(found.length, ROWS);
  find("#more").textContent = shown < picture.channel_count ? `${shown} of ${picture.channel_count} shown, the widest first.` : shown ? "" : "Nothing is routed yet.";
}

function drawList(selector, items) {
  find(selector).hidden = !items.length;
  find(`${selector} ul`).replaceChildren(...items.slice(0, 30).map((each) => html("li", {}, each.message, html("small", {}, each.remedy))));
}

function showState(text, tone) {
  find("#state").textContent = text;
  find("#state").className = tone;
}

function drawTraffic() {
  const columns = TRAFFIC.filter(([key]) => picture.traffic.plan[key] !== null);
  find("#traffic thead").replaceChildren(html("tr", {}, html("th", {}), ...columns.map(([, name, title]) => html("th", { title }, name))));
  find("#traffic tbody").replaceChildren(...Object.entries(picture.traffic).map(([name, each]) =>
    html("tr", {}, ...cells(OVERLAYS[name], ...columns.map(([key, , , form]) => form(each[key]))))));
  find("#verdict").textContent = picture.verdict + (picture.traffic_is_estimate ? " This is estimated from a part of the topics." : "");
}

function drawCarried() {
  const rows = (items, name) => (items ?? []).slice(0, BUSIEST).map((each) =>
    html("tr", {}, ...cells(name(each), each.messages_per_second, compact(each.messages), size(each.payload_bytes), compact(each.duplicates))));
  find("#carried").hidden = !picture.link_traffic?.length;
  find("#link-traffic tbody").replaceChildren(...rows(picture.link_traffic, (each) => `${each.from} → ${each.to}`));
  find("#channel-traffic tbody").replaceChildren(...rows(picture.channel_traffic, (each) => short(each.channel, 120)));
  [...find("#channel-traffic tbody").rows].forEach((row, index) => (row.onclick = () => choose("topic", picture.channel_traffic[index].channel)));
}

function draw() {
  const chosen = choice();
  drawCarried();
  drawTraffic();
  find("#figures tbody").replaceChildren(...Object.entries({ plan: picture.figures, ...picture.baselines }).map(([name, each]) =>
    html("tr", {}, ...cells(OVERLAYS[name], each.links, each.average_weighted_degree, each.average_weighted_diameter, each.max_hop_diameter))));
  const above = picture.gap > 1e-6 ? `at most ${Math.ceil(100 * picture.gap - 1e-6)}% above ` : "";
  find("#gap").textContent = picture.gap === null ? "" : `Its weighted degree is ${above}the best possible that keeps each topic among its members.`;
  find("#sizes").textContent = [counted(Object.keys(picture.brokers).length, "broker"), counted(picture.figures.links, "link"), counted(picture.channel_count, "channel")].join(", ")
    + (picture.routed ? ", routed by the plugin" : picture.why_not_routed ? `; the plugin does not route, because ${picture.why_not_routed}` : "");
  showState(picture.state ?? "a plan, not the live state", picture.attention?.length ? "bad" : picture.state === "converged" ? "good" : "wary");
  find("#reasons").hidden = !picture.reasons?.length;
  find("#reasons").textContent = picture.sentence ?? "";
  drawList("#attention", picture.attention ?? []);
  drawList("#losses", picture.losses ?? []);
  drawList("#warnings", picture.warnings.filter((warning) => warning.code !== "loss"));
  drawChannels(chosen);
  drawOverlay(chosen);
}

async function refresh(previous) {
  let text = null;
  try {
    const response = await fetch("status.json", { signal: AbortSignal.timeout(10000) });
    if (response.ok) text = await response.text();
  } catch {
    // Shown below.
  }
  if (text === null) showState("the daemon does not answer; this is the last that it said", "bad");
  else if (text !== previous) {
    picture = JSON.parse(text);
    draw();
  }
  setTimeout(refresh, REFRESH_MS, text);
}

addEventListener("hashchange", draw);
find("#search").oninput = () => drawChannels(choice());
draw();
if (picture.state && location.protocol !== "file:") setTimeout(refresh, REFRESH_MS, null);
