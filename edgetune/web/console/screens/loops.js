// Every loop, with whatever wants a person on top. Rows are changed in place.

import { get, path } from "../base/api.js";
import { h, region, write } from "../base/dom.js";
import { between, reading } from "../base/format.js";
import { poll } from "../base/polling.js";
import { doubtAbout, lateness, modeOf } from "../parts/faceplate.js";
import { badge, stateBadge } from "../parts/states.js";
import { tableHead, titleBar } from "../parts/widgets.js";

const HEADINGS = ["Loop", "Test limits", "#PV", "#Setpoint", "#Output", "Mode", "Link", "Job"];
const GROUPS = [
  ["Needs attention", (loop) => loop.job?.state === "needs_attention"],
  ["Awaiting approval", (loop) => loop.job?.state === "proposed"],
  ["In progress", (loop) => loop.job],
  ["Without good data", (loop) => loop.link === "down" || loop.fault],
  ["Idle", () => true],
];
const byName = new Intl.Collator("en", { numeric: true }).compare;

export async function loopsScreen(signal) {
  const search = h("input", { type: "search", placeholder: "Find a loop", "aria-label": "Find a loop" });
  const [count, nothing] = [h("span"), h("p.empty", "No loop matches.")];
  const groups = GROUPS.map(([name, holds]) => {
    const heading = h("th", { colspan: HEADINGS.length, scope: "rowgroup" });
    return { name, holds, heading, body: h("tbody", h("tr.group", heading)) };
  });
  const rows = new Map();
  let loops = [];

  function draw() {
    const words = search.value.toLowerCase().split(/\s+/);
    const text = (loop) => `${loop.id} ${loop.description} ${loop.plc}`.toLowerCase();
    const shown = loops.filter((loop) => words.every((word) => text(loop).includes(word)));
    const members = new Map(groups.map((group) => [group, []]));
    for (const loop of shown) {
      if (!rows.has(loop.id)) rows.set(loop.id, loopRow(loop));
      rows.get(loop.id).show(loop);
      members.get(groups.find(({ holds }) => holds(loop))).push(rows.get(loop.id));
    }
    for (const [{ name, heading, body }, wanted] of members) {
      write(heading, `${name} (${wanted.length})`);
      body.hidden = !wanted.length;
      arrange(body, [heading.parentNode, ...wanted]);
    }
    nothing.hidden = shown.length > 0;
    const some = shown.length < loops.length ? `${shown.length} of ` : "";
    write(count, `${some}${loops.length} ${loops.length === 1 ? "loop" : "loops"}`);
  }

  search.addEventListener("input", draw);
  await poll(signal, 1000, async () => {
    loops = (await get("loops")).sort((a, b) => byName(a.id, b.id));
    draw();
  });
  const list = h("table.loops", tableHead(HEADINGS), groups.map(({ body }) => body));
  return [titleBar("Loops", count, null, search), h("div.card.flush", list, nothing)];
}

/** Moves as few rows as it can, since a row that is moved loses the focus. */
function arrange(body, wanted) {
  const staying = new Set(wanted);
  for (const row of [...body.children]) if (!staying.has(row)) row.remove();
  let next = body.firstChild;
  for (const row of wanted) {
    if (row === next) next = row.nextSibling;
    else body.insertBefore(row, next);
  }
}

function loopRow(site) {
  const [pv, sp, op] = ["pv", "sp", "op"].map((role) => h(`td.figure.live.${role}`));
  const [mode, link, job] = [h("td.live"), region("td.tight"), region("td.tight")];
  const name = h("a.covers", { href: path`#/loops/${site.id}` }, site.id);
  const indicator = gauge(site);
  const title = h("th", { scope: "row" }, name, h("div.quiet", site.description));
  const row = h("tr.leads", title, h("td.live", indicator), pv, sp, op, mode, link, job);
  row.show = (loop) => {
    const [doubt, late] = [doubtAbout(loop), lateness(loop)];
    row.classList.toggle("late", Boolean(late));
    row.classList.toggle("stale", Boolean(doubt));
    write(pv, reading(loop.pv, loop.pv_range, loop.unit));
    write(sp, reading(loop.sp, loop.pv_range, loop.unit));
    write(op, reading(loop.op, loop.op_range, loop.op_unit));
    write(mode, modeOf(loop));
    indicator.show(loop);
    link.draw([doubt, late], () => (doubt ? badge("warning", doubt) : h("span.quiet", late || "Up")));
    job.draw([loop.job?.id ?? null, loop.job?.state, loop.job?.reason], () => {
      return loop.job && h("a.over", { href: path`#/jobs/${loop.job.id}` }, stateBadge(loop.job));
    });
  };
  return row;
}

/** A moving analogue indicator: the limits lie at 15 % and 85 % of its width. */
function gauge({ pv_limits: [low, high], unit }) {
  const marks = { sp: h("i.sp"), pv: h("i.pv") };
  const label = `Limits ${between([low, high], unit)}`;
  const element = h("div.gauge", { role: "img", "aria-label": label }, Object.values(marks));
  element.show = (loop) => {
    for (const [role, mark] of Object.entries(marks)) {
      const share = 15 + (70 * (loop[role] - low)) / (high - low);
      mark.hidden = loop[role] === null;
      mark.style.left = `${Math.round(Math.min(Math.max(share, 0), 100))}%`;
    }
  };
  return element;
}
