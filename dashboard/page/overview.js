// Quotas, holds, the chart and the sources.

import { bar, button, count, counted, h, prose, table, when } from "./dom.js";

/** @import {History, Lane, Queue, Source} from "./api.js" */
/** @import {Child} from "./dom.js" */

/**
 * @param {Lane[]} lanes
 * @returns {Child[]}
 */
export function holds(lanes) {
  return lanes.flatMap((lane) => lane.queues).map(({ id, held, paused }) => {
    if (!held || paused) return null;
    const remedy = held.needsPerson ? "Correct that, and sending goes on by itself." : "Sending goes on by itself.";
    return h("div.notice.warn", {},
      h("div", {}, h("strong", {}, `${id} is held`), prose(held.reason), h("p.quiet", {}, `No record is lost. ${remedy} The next try is at ${when(held.until)}.`)),
      button("Try now", "resume", id));
  });
}

/**
 * @param {Queue} queue
 * @param {boolean} isAlone Whether the lane's name is its name too.
 * @returns {Element}
 */
function queueRow({ id, paused, held, error, files, pending }, isAlone) {
  if (error) return h("div.quiet", {}, h("span.tinted.bad", {}, "This config is unusable"), prose(error));
  const backlog = files ? `${counted(pending, "record")} waiting in ${counted(files, "file")}` : "nothing waiting";
  const toggle = button(paused ? "Resume" : "Pause", paused ? "resume" : "pause", id, ".small");
  toggle.setAttribute("aria-label", `${toggle.textContent} ${id}`);
  const label = [!isAlone && id, paused ? "paused" : held && "held", backlog].filter(Boolean).join(" · ");
  return h("div.heading.queue", {}, h(paused || held ? "span.quiet.tinted.warn" : "span.quiet", {}, label), toggle);
}

/**
 * @param {Lane[]} lanes
 * @returns {Element}
 */
export function laneList(lanes) {
  const items = lanes.map(({ id, qps, requestsPerSecond, queues }) => {
    const share = queues.some((queue) => queue.files && !queue.paused && !queue.held) ? Math.min(requestsPerSecond / qps, 1) : 0;
    return h("li", {},
      h("div.heading", {}, h("strong", {}, id), qps > 0 && h("span.quiet", {}, `${Math.round(share * 100)}% of ${counted(qps, "request")}/s`)),
      qps > 0 && bar(["busy", share]),
      ...queues.map((queue) => queueRow(queue, queue.id === id)));
  });
  return items.length ? h("ul", {}, ...items) : h("div.empty", {}, h("strong", {}, "No config yet"), prose("`cuttle init` writes one."));
}

/**
 * @param {History} history
 * @returns {Child[]}
 */
export function chart({ stepMinutes, points }) {
  const most = Math.max(...points.map(({ accepted, failed }) => accepted + failed));
  if (!most) return [h("div.empty", {}, "No records were sent in this time.")];
  const [allAccepted, allFailed] = points.reduce(([good, bad], { accepted, failed }) => [good + accepted, bad + failed], [0, 0]);
  const columns = points.map(({ time, accepted, failed }, at) => {
    const [good, bad] = [accepted, failed].map((records) => (records ? Math.max((records / most) * 98, 1.5) : 0));
    return h("g", {},
      h("title", {}, `${when(time)}: ${count(accepted)} accepted, ${count(failed)} failed`),
      h("rect.good", { x: at + 0.12, width: 0.76, y: 100 - good, height: good }),
      h("rect.bad", { x: at + 0.12, width: 0.76, y: 100 - good - bad, height: bad }));
  });
  const totals = [`${count(allAccepted)} accepted`, `${count(allFailed)} failed`];
  const step = stepMinutes < 60 ? counted(stepMinutes, "minute") : counted(stepMinutes / 60, "hour");
  return [
    h("div.heading", {},
      h("span.quiet", {}, `Up to ${count(most)} in ${step}`),
      h("div.controls", {}, h("span.tinted.good", {}, `■ ${totals[0]}`), h("span.tinted.bad", {}, `■ ${totals[1]}`))),
    h("svg.chart", { viewBox: `0 0 ${points.length} 100`, preserveAspectRatio: "none", role: "img", "aria-label": totals.join(", ") }, ...columns),
    h("div.heading.quiet", {}, h("span", {}, when(points[0].time)), h("span", {}, "now")),
  ];
}

/** @type {Record<string, string[]>} */
const SOURCE_STATES = { new: ["idle", "Not pulled yet"], pulling: ["busy", "Pulling"], ok: ["good", "Pulled"], failed: ["bad", "Failed"], rested: ["warn", "Rested"] };

/**
 * @param {Source[]} sources
 * @returns {Element}
 */
export function sourceList(sources) {
  return table(["Source", "State", "Last pull", "Next"], sources.map(({ source, tenant, kind, state, pulledAt, rows, lastFileId, nextAt, error }) => {
    const news = counted(rows, kind === "drive" ? "new file" : "new row");
    return [
      h("div", {}, h("strong", {}, tenant ? `${source} · ${tenant}` : source), h("div.quiet", {}, error ? prose(error) : kind)),
      h(`span.badge.${SOURCE_STATES[state][0]}`, {}, SOURCE_STATES[state][1]),
      pulledAt ? h("div", {}, when(pulledAt), h("div.quiet", {}, rows && lastFileId ? h("a", { href: `#file/${lastFileId}` }, news) : news)) : "never",
      nextAt ? when(nextAt) : "on request",
    ];
  }));
}
