// Plays one service through Media Source Extensions, from the gateway's own list of segments.

/**
 * @typedef {{ path: string, init: string | null, number: number, start: number, duration: number,
 *   timestamp_offset: number, keys: string[], state: string, reason: string | null }} Segment
 * @typedef {{ id: string, mime_type: string, codecs: string, start: number, segments: Segment[] }} Track
 * @typedef {{ manifest: string, live: boolean, tracks: Track[] }} Service
 */

const AHEAD_SECONDS = 12;
const BEHIND_SECONDS = 40;
const LIVE_DELAY_SEGMENTS = 3;
/** Segment boundaries in an MPD are rounded. */
const SLACK_SECONDS = 0.05;

/** @param {string} path */
export const urlOf = (path) => "/" + path.split("/").map(encodeURIComponent).join("/");

/** @param {number} milliseconds */
export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** @param {Track} track */
const typeOf = (track) => `${track.mime_type}; codecs="${track.codecs}"`;

/**
 * The first playable video track and the first playable audio track.
 * @param {Service} service
 */
export function playableTracks(service) {
  const playable = service.tracks.filter(
    (track) => MediaSource.isTypeSupported(typeOf(track)) && track.segments.some(({ state }) => state === "ready"),
  );
  return ["video/", "audio/"].flatMap((kind) => playable.find((track) => track.mime_type.startsWith(kind)) ?? []);
}

export class Player {
  /**
   * @param {HTMLVideoElement} video
   * @param {Service} service
   * @param {Track[]} tracks
   */
  constructor(video, service, tracks) {
    this.video = video;
    this.service = service;
    this.tracks = tracks;
    this.stopped = false;
    /** Why playback failed, once it has. */
    this.failure = "";
    this.play().catch((error) => (this.failure = String(error)));
  }

  async play() {
    const source = new MediaSource();
    const address = (this.video.src = URL.createObjectURL(source));
    await new Promise((resolve) => source.addEventListener("sourceopen", resolve, { once: true }));
    URL.revokeObjectURL(address);
    const buffers = this.tracks.map((track) => source.addSourceBuffer(typeOf(track)));
    source.duration = Infinity;
    const starts = this.tracks.map(({ segments, start }) =>
      this.service.live ? (segments.at(-LIVE_DELAY_SEGMENTS)?.start ?? start) : start,
    );
    this.video.currentTime = Math.max(...starts);
    // A browser that forbids autoplay leaves it to the viewer to press play.
    this.video.play().catch(() => {});
    await Promise.all([this.jumpGaps(), ...this.tracks.map((track, index) => this.feed(track, buffers[index]))]);
  }

  /**
   * @param {Track} track
   * @param {SourceBuffer} buffer
   */
  async feed(track, buffer) {
    let position = this.video.currentTime;
    let init = "";
    /** Where this unbroken run of appended segments began. */
    let runStart = position;
    while (!this.stopped) {
      const now = this.video.currentTime;
      if (now < runStart - 1 || now > position + 1) position = runStart = now;
      const segment = position < now + AHEAD_SECONDS ? await this.segmentAt(track, position) : undefined;
      if (!segment || segment.state === "waiting") {
        await pause(200);
        continue;
      }
      if (segment.state === "ready") {
        if (segment.init && segment.init !== segment.path && segment.init !== init) {
          await append(buffer, (init = segment.init));
        }
        buffer.timestampOffset = segment.timestamp_offset;
        await append(buffer, segment.path);
      }
      position = segment.duration ? segment.start + segment.duration : Infinity;
      if (now - BEHIND_SECONDS > runStart) {
        runStart = now - BEHIND_SECONDS / 2;
        await finished(buffer, () => buffer.remove(0, runStart));
      }
    }
  }

  /**
   * The segment that holds `position`, or else the next one.
   * @param {Track} track
   * @param {number} position
   */
  async segmentAt(track, position) {
    const from = position + SLACK_SECONDS;
    const query = new URLSearchParams({ manifest: this.service.manifest, track: track.id, from: String(from) });
    /** @type {Segment[]} */
    const segments = await (await fetch(`/_bcast/segments?${query}`)).json();
    return segments.find(({ start, duration }) => !duration || start + duration > from);
  }

  /** A lost segment leaves a hole, at which a browser would wait for ever. */
  async jumpGaps() {
    while (!this.stopped) {
      const { buffered, currentTime, readyState } = this.video;
      const starts = Array.from({ length: buffered.length }, (_, index) => buffered.start(index));
      const next = starts.find((start) => start > currentTime);
      if (next !== undefined && readyState < HTMLMediaElement.HAVE_FUTURE_DATA) this.video.currentTime = next + 0.01;
      await pause(250);
    }
  }
}

/**
 * @param {SourceBuffer} buffer
 * @param {() => void} begin
 */
function finished(buffer, begin) {
  return new Promise((resolve) => {
    buffer.addEventListener("updateend", resolve, { once: true });
    begin();
  });
}

/**
 * @param {SourceBuffer} buffer
 * @param {string} path
 */
async function append(buffer, path) {
  const response = await fetch(urlOf(path));
  if (!response.ok) return;
  const bytes = await response.arrayBuffer();
  await finished(buffer, () => buffer.appendBuffer(bytes));
}
