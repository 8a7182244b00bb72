// The live view. Everything from the broadcast goes into the page as text, never as markup.

import { Player, pause, playableTracks, urlOf } from "./player.js";

/**
 * @typedef {import("./player.js").Service} Service
 * @typedef {import("./player.js").Segment} Segment
 * @typedef {{ kind: string | null, trouble: string | null, ltkms: number, stkms: number, teks: number,
 *   apdus: number, repeats: number }} Card
 * @typedef {{ packets: number, objects: number, objects_repaired: number, symbols_repaired: number,
 *   objects_lost: number }} Broadcast
 * @typedef {{ delivered: number, bytes: number, failed: number, waiting: number, trouble: string | null,
 *   finished: boolean, card: Card, broadcast: Broadcast | null, services: Service[] }} Status
 * @typedef {{ start: number, duration: number, kind: string, label: string, title: string }} Block
 */

const SHOWN_SECONDS = 30;

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
const video = /** @type {HTMLVideoElement} */ (byId("video"));
const chooser = /** @type {HTMLSelectElement} */ (byId("service"));
/** @type {Player | undefined} */
let player;

/**
 * @param {string} tag
 * @param {string} text
 * @param {string} className
 */
function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

/**
 * @param {string} id
 * @param {Record<string, number | string>} figures
 */
function showFigures(id, figures) {
  const rows = Object.entries(figures).map(([name, value]) => [element("dt", name), element("dd", value.toLocaleString())]);
  byId(id).replaceChildren(...rows.flat());
}

/** @param {Status} status */
function showPanels({ card, broadcast, ...segments }) {
  byId("card-state").textContent = card.trouble ?? card.kind ?? "No card is in use";
  showFigures("card", {
    "Traffic keys given": card.teks,
    "STKMs refused": card.stkms - card.teks,
    "Repeats kept from it": card.repeats,
    "LTKMs sent": card.ltkms,
    APDUs: card.apdus,
  });
  byId("air-panel").hidden = !broadcast;
  if (broadcast) {
    showFigures("air", {
      Packets: broadcast.packets,
      "Lost symbols restored by FEC": broadcast.symbols_repaired,
      "Objects repaired": `${broadcast.objects_repaired} of ${broadcast.objects}`,
      "Objects lost": broadcast.objects_lost,
    });
  }
  showFigures("segments", {
    Delivered: `${segments.delivered} (${(segments.bytes / 1e6).toFixed(1)} MB)`,
    Waiting: segments.waiting,
    "Not delivered": segments.failed,
  });
}

/**
 * Neighbouring segments under the same keys, joined.
 * @param {Segment[]} segments
 */
function keyPeriods(segments) {
  /** @type {Block[]} */
  const periods = [];
  for (const { keys, start, duration } of segments.filter(({ keys }) => keys.length)) {
    const title = `STKM_KID ${keys.join(", ")}`;
    const last = periods.at(-1);
    const ids = keys.map((key) => parseInt(key.slice(-4), 16));
    if (last?.title === title) last.duration = start + duration - last.start;
    else periods.push({ start, duration, title, kind: ids[0] % 2 ? "key odd" : "key", label: `TEK ${ids.join(", ")}` });
  }
  return periods;
}

/** @param {Service} service */
function showTimeline({ tracks }) {
  const all = tracks.flatMap(({ segments }) => segments);
  if (!all.length) return byId("timeline").replaceChildren();
  const first = Math.min(...all.map(({ start }) => start));
  const end = Math.max(...all.map(({ start, duration }) => start + duration));
  const span = Math.min(SHOWN_SECONDS, Math.max(end - first, 1));
  /** @param {number} seconds */
  const share = (seconds) => `${(100 * seconds) / span}%`;
  /**
   * @param {string} name
   * @param {Block[]} blocks
   */
  const lane = (name, blocks) => {
    const row = element("div", "", "lane");
    for (const { start, duration, kind, label, title } of blocks) {
      const block = row.appendChild(Object.assign(element("span", label, kind), { title }));
      Object.assign(block.style, { left: share(start - end + span), width: share(duration) });
    }
    row.appendChild(element("i")).style.left = share(video.currentTime - end + span);
    return blocks.length ? [element("div", name), row] : [];
  };
  const lanes = tracks.flatMap(({ id, mime_type, segments }) => [
    ...lane(
      [...new Set([mime_type.split("/")[0], id])].join(" "),
      segments.map((each) => ({ ...each, kind: each.state, label: "", title: `${each.path}: ${each.reason ?? "clear"}` })),
    ),
    ...lane("its keys", keyPeriods(segments)),
  ]);
  const axis = element("div", "", "axis");
  axis.append(element("span", `\u2212${Math.round(span)} s`), element("span", "newest"));
  byId("timeline").replaceChildren(...lanes, axis);
}

/** @param {Service} service */
function keepPlaying(service) {
  const tracks = playableTracks(service);
  const fits = player?.service.manifest === service.manifest && player.tracks.length >= tracks.length;
  if (fits || !tracks.length) return;
  if (player) player.stopped = true;
  player = new Player(video, service, tracks);
}

/**
 * The badge's text and colour, and why there is no picture if there is none.
 * @param {Status} status
 * @param {Service | undefined} service
 * @returns {[string, string, string]}
 */
function describe(status, service) {
  const segments = service?.tracks.flatMap((track) => track.segments) ?? [];
  const moving = player && video.readyState >= HTMLMediaElement.HAVE_FUTURE_DATA;
  const failure = video.error?.message || player?.failure;
  if (failure) return ["Not playing", "bad", `The browser cannot play this service: ${failure}`];
  if (moving) return [video.paused ? "Paused" : service?.live ? "Live" : "Playing", "good", ""];
  const reason = status.trouble ?? segments.findLast(({ state }) => state === "waiting")?.reason;
  if (reason) return ["Not playing", "bad", reason];
  if (!service) return ["Tuning", "", "No MPD has come yet."];
  if (!player && segments.some(({ state }) => state === "ready")) {
    return ["Not playing", "bad", "This browser has no decoder for the service. Open the MPD in another player."];
  }
  return status.finished ? ["Ended", "", ""] : ["Buffering", "", "Waiting for segments."];
}

/** @param {[string, string, string]} state */
function showState([text, mood, why]) {
  Object.assign(byId("state"), { textContent: text, className: `badge ${mood}` });
  Object.assign(byId("why"), { textContent: why, hidden: !why });
}

/** @param {Status} status */
function show(status) {
  if (chooser.length !== status.services.length) {
    chooser.replaceChildren(...status.services.map(({ manifest }) => new Option(manifest, manifest)));
    chooser.hidden = chooser.length < 2;
  }
  const service = status.services.find(({ manifest }) => manifest === chooser.value);
  showPanels(status);
  if (service) {
    Object.assign(byId("manifest"), { textContent: service.manifest, href: urlOf(service.manifest) });
    keepPlaying(service);
    showTimeline(service);
  }
  showState(describe(status, service));
}

for (;;) {
  const status = await fetch("/status").then((response) => response.json()).catch(() => undefined);
  if (status) show(status);
  else showState(["Offline", "bad", "The gateway does not answer. Is bcast still running?"]);
  await pause(400);
}
