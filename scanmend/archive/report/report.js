"use strict";
// Only one page of scans is in the document at a time, so thousands cost no more than a few.
const PAGE = 25;
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const state = { filter: "all", page: 0 };
const number = (value) => value.toLocaleString("en");

// Children that are strings become text nodes, never markup.
function make(tag, attributes, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

function figure(scan, index, caption, slide) {
  const layer = (kind, suffix) =>
    make("img", { class: kind, src: `${scan.pictures}/${index}-${kind}.${suffix}`, alt: kind, loading: "lazy" });
  const view = make("div", { class: "view" }, layer("after", "jpg"), layer("before", "jpg"), layer("mask", "png"));
  const follow = (event) => {
    const box = view.getBoundingClientRect();
    if (event.buttons) slide((100 * (event.clientX - box.left)) / box.width);
  };
  view.addEventListener("pointerdown", (event) => view.setPointerCapture(event.pointerId));
  view.addEventListener("pointerdown", follow);
  view.addEventListener("pointermove", follow);
  return make("figure", { class: index ? "crop" : "whole" }, view, make("figcaption", {}, caption));
}

function comparison(scan, card) {
  const slider = make("input", { type: "range", min: 0, max: 100, step: "any", "aria-label": "Before and after" });
  const overlay = make("input", { type: "checkbox" });
  const slide = (value) => {
    slider.value = value;
    card.style.setProperty("--split", `${slider.value}%`);
  };
  slider.addEventListener("input", () => slide(slider.value));
  overlay.addEventListener("change", () => card.classList.toggle("masked", overlay.checked));
  slide(50);
  const crops = scan.repairs.map(({ x, y }, index) => figure(scan, index + 1, `Full size, at x ${x}, y ${y}`, slide));
  const whole = figure(scan, 0, "Before on the left, after on the right", slide);
  return [
    make("div", { class: "controls" }, "All after", slider, "All before", make("label", {}, overlay, " Show the mask")),
    make("div", { class: "views" }, whole, make("div", { class: "crops" }, ...crops)),
  ];
}

function facts(scan) {
  const [width, height] = scan.size;
  const size = `${scan.frames ? `${number(scan.frames)} frames of ` : ""}${width} × ${height}`;
  const amount = (pixels, share) => [`${number(pixels)} pixels (${(100 * share).toFixed(2)}%) of ${size}, ${new Date(scan.ended).toLocaleString()}`];
  const rows = {
    ...(scan.lifted && { Lifted: amount(scan.lifted, scan.lifted_share) }),
    ...((scan.pixels || !scan.lifted) && { Filled: amount(scan.pixels, scan.share) }),
    Mask: [scan.origin],
    ...(scan.stains && { Stains: [scan.stains] }),
    ...(scan.unassessed && { Marks: ["Not assessed, since an earlier version of scanmend detected them"] }),
    Pipeline: [scan.stages],
    Files: Object.entries(scan.links).map(([name, href]) => make("a", { href }, name)),
  };
  return make("dl", {}, ...Object.entries(rows).flatMap(([name, parts]) => [make("dt", {}, name), make("dd", {}, ...parts)]));
}

function article(scan) {
  const status = make("span", { class: "status", "data-status": scan.status }, scan.status);
  const review = scan.review ? [" ", make("span", { class: "review" }, scan.review)] : [];
  const title = make("h2", {}, status, " ", make("bdi", {}, scan.name), ...review);
  const card = make("article", { class: scan.flagged ? "flagged" : "" }, title);
  if (scan.note) card.append(make("p", {}, scan.note));
  const reasons = (scan.attention ?? []).map((reason) => make("li", {}, reason));
  if (reasons.length) card.append(make("ul", { class: "attention", "aria-label": "Reasons to look" }, ...reasons));
  card.append(...(scan.warnings ?? []).map((warning) => make("p", { class: "warning" }, `Warning: ${warning}`)));
  if (scan.pictures) card.append(facts(scan), ...comparison(scan, card));
  return card;
}

const FILTERS = {
  all: () => true,
  "to look at": (scan) => scan.flagged,
  ...Object.fromEntries(data.statuses.map((status) => [status, (scan) => scan.status === status])),
  "with warnings": (scan) => scan.warnings?.length,
  approved: (scan) => scan.review?.includes("approved"),
  corrected: (scan) => scan.review?.includes("corrected"),
  "not approved": (scan) => scan.pictures && !scan.review.includes("approved"),
};
// An accent may be stored as a letter of its own, or as part of one.
const folded = (text) => text.normalize("NFC").toLowerCase();
const textOf = (scan) => folded([scan.name, scan.note, scan.attention, scan.warnings].flat().join("\n"));

function show(changes) {
  Object.assign(state, changes);
  const wanted = folded(byId("search").value);
  const found = data.scans.filter((scan) => FILTERS[state.filter](scan) && textOf(scan).includes(wanted));
  if (byId("order").value === "share") found.sort((one, other) => (other.share ?? -1) - (one.share ?? -1));
  const first = state.page * PAGE;
  const shown = found.slice(first, first + PAGE);
  byId("scans").replaceChildren(...shown.map(article));
  byId("position").textContent = found.length
    ? `${number(first + 1)} to ${number(first + shown.length)} of ${number(found.length)}`
    : "No scans";
  byId("previous").disabled = state.page === 0;
  byId("next").disabled = first + PAGE >= found.length;
  for (const button of byId("filters").children) button.setAttribute("aria-pressed", button.value === state.filter);
  window.scrollTo(0, 0);
}

byId("about").textContent = `${data.source}, as of ${new Date(data.written).toLocaleString()}`;
for (const [filter, passes] of Object.entries(FILTERS)) {
  const count = data.scans.filter(passes).length;
  const button = make("button", { value: filter }, `${number(count)} ${filter === "all" ? "in all" : filter}`);
  button.addEventListener("click", () => show({ filter, page: 0 }));
  if (count) byId("filters").append(button);
}
byId("search").addEventListener("input", () => show({ page: 0 }));
byId("order").addEventListener("change", () => show({ page: 0 }));
byId("previous").addEventListener("click", () => show({ page: state.page - 1 }));
byId("next").addEventListener("click", () => show({ page: state.page + 1 }));
show({});
