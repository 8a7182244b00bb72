// Plays `bcast demo --live` in Chromium, on the gateway's page and with dash.js, and in ffmpeg.
// Usage: node play.js BCAST [SCREENSHOT.png]

import assert from "node:assert/strict";
import { execFile, execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { createInterface } from "node:readline";
import { promisify } from "node:util";
import { chromium } from "playwright-core";

const [bcast, screenshot] = process.argv.slice(2);
/** Four keys, and so three changes. */
const KEYS = 4;
const PATIENCE = 90_000;

const dashJs = readFileSync(new URL("node_modules/dashjs/dist/modern/umd/dash.all.min.js", import.meta.url));
const elsewhere = createServer((request, response) => {
  const isScript = request.url === "/dash.js";
  response.setHeader("Content-Type", isScript ? "text/javascript" : "text/html");
  response.end(isScript ? dashJs : '<video muted></video><script src="/dash.js"></script>');
}).listen(0, "127.0.0.1");
await once(elsewhere, "listening");
const origin = `http://127.0.0.1:${elsewhere.address().port}`;

const demo = spawn(bcast, ["demo", "--live", "--serve", "127.0.0.1:0", "--allow-origin", origin], {
  stdio: ["ignore", "pipe", "inherit"],
});
process.on("exit", () => demo.kill("SIGKILL"));
let gateway;
for await (const line of createInterface(demo.stdout)) {
  if ((gateway = line.match(/^Serving at (\S+)/)?.[1])) break;
}
assert(gateway, "the demo printed no address");

async function service() {
  for (const deadline = Date.now() + PATIENCE; Date.now() < deadline; ) {
    const { services } = await (await fetch(`${gateway}status`)).json();
    const isReady = ({ segments }) => segments.filter(({ state }) => state === "ready").length >= 3;
    if (services[0]?.tracks.filter(isReady).length === 2) return services[0];
    await new Promise((resolve) => setTimeout(resolve, 200));
  }
  assert.fail("no service came");
}
const mpd = gateway + (await service()).manifest;

/** Waits until one unbroken stretch of what the page has played spans enough keys. */
async function watch(page, name) {
  for (const deadline = Date.now() + PATIENCE; Date.now() < deadline; await page.waitForTimeout(500)) {
    const { from, to, frames, error } = await page.evaluate(() => {
      const video = document.querySelector("video");
      const last = video.played.length - 1;
      const [from, to] = last < 0 ? [0, 0] : [video.played.start(last), video.played.end(last)];
      return { from, to, frames: video.getVideoPlaybackQuality().totalVideoFrames, error: video.error?.message };
    });
    assert.equal(error, undefined, name);
    const { segments } = (await service()).tracks.find((track) => track.mime_type.startsWith("video/"));
    const played = segments.filter(({ start, duration }) => start >= from && start + duration <= to);
    const keys = new Set(played.flatMap((segment) => segment.keys));
    if (keys.size >= KEYS && frames > 100) return console.log(`${name}: ${frames} frames under ${keys.size} keys`);
  }
  assert.fail(`${name} did not play across ${KEYS} keys`);
}

const browser = await chromium.launch({
  executablePath: execFileSync("which", ["chromium"], { encoding: "utf8" }).trim(),
  args: ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
});

async function ourPage() {
  const page = await browser.newPage({ viewport: { width: 1280, height: 800 } });
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("request", (request) => /^(blob:|data:)/.test(request.url()) || request.url().startsWith(gateway) || faults.push(request.url()));
  await page.goto(gateway);
  await watch(page, "the gateway's page");
  assert.deepEqual(faults, []);
  assert.match(await page.textContent("#timeline"), /TEK \d+/);
  if (screenshot) {
    await page.waitForTimeout(22_000);
    await page.screenshot({ path: screenshot, fullPage: true });
  }
}

async function withDashJs() {
  const page = await browser.newPage();
  await page.goto(origin);
  await page.evaluate((mpd) => {
    const player = window.dashjs.MediaPlayer().create();
    player.initialize(document.querySelector("video"), null, true);
    player.clearDefaultUTCTimingSources();
    player.attachSource(mpd);
  }, mpd);
  await watch(page, "dash.js");
}

async function withFfmpeg() {
  const readsDash = (ffmpeg) => / dash /.test(execFileSync(ffmpeg, ["-hide_banner", "-demuxers"], { encoding: "utf8" }));
  const ffmpeg = execFileSync("which", ["-a", "ffmpeg"], { encoding: "utf8" }).trim().split("\n").find(readsDash);
  assert(ffmpeg, "no ffmpeg on PATH reads DASH");
  const flags = ["-v", "error", "-xerror", "-i", mpd, "-map", "0:v", "-t", "9", "-f", "framecrc", "-"];
  const { stdout, stderr } = await promisify(execFile)(ffmpeg, flags, { timeout: PATIENCE });
  const frames = stdout.split("\n").filter((line) => line.startsWith("0,")).length;
  assert.equal(stderr, "");
  assert(frames > 200, `ffmpeg decoded ${frames} frames`);
  console.log(`ffmpeg: ${frames} frames`);
}

try {
  await Promise.all([ourPage(), withDashJs(), withFfmpeg()]);
} finally {
  await browser.close();
  elsewhere.close();
}
demo.kill("SIGINT");
assert.deepEqual(await once(demo, "exit"), [0, null], "Ctrl-C must end the demo cleanly");
console.log("browser: 3 passed, 0 failed");
