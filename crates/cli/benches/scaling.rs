//! Time and peak memory of the `bcast` binary on an MPD, a key list and a capture, at their usual size and at ten
//! times that: `cargo bench -p bcast-cli --bench scaling`. Linear growth is a ratio of ten or less.

use bcast_packager::{Clear, Options, StkmDelivery, clip, protect};
use bcast_text::Hex;
use nix::sys::resource::{UsageWho, getrusage};
use std::{
    env, fs,
    num::NonZero,
    path::Path,
    process::{Command, Stdio},
    time::Instant,
};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const BCAST: &str = env!("CARGO_BIN_EXE_bcast");
/// The first argument of a copy of this program that only watches one run.
const WATCH: &str = "--watch";
const RUNS: usize = 5;
/// At the usual size: Periods of half an hour in the MPD, and segments, each with its own key, in the service.
const PERIODS: usize = 24;
const SEGMENTS: usize = 1000;

/// A name, the arguments, and whether the service's segments must then be in `out`.
const CASES: [(&str, &str, bool); 6] = [
    ("MPD: inspect", "inspect long.mpd", false),
    ("--key list: receive", "receive files KEYS --out out", true),
    (
        "STKM folder: receive",
        "receive files --card sim:files/card.toml --ltkm files/ltkm --stkm files/stkm --out out",
        true,
    ),
    ("capture: extract", "extract air.pcap --out out", true),
    (
        "capture: receive",
        "receive air/session.sdp --pcap air.pcap --card sim:air/card.toml --ltkm air/ltkm --out out",
        true,
    ),
    ("capture: inspect", "inspect air.pcap", false),
];

fn main() -> Result<()> {
    let arguments: Vec<String> = env::args().collect();
    if let [_, first, line] = &arguments[..]
        && first == WATCH
    {
        return watch(line);
    }
    let memory_backed = Some("/dev/shm".into()).filter(|path: &std::path::PathBuf| path.is_dir());
    let scratch = tempfile::tempdir_in(memory_backed.unwrap_or_else(env::temp_dir))?;
    let sizes = [1, 10].map(|scale| (scratch.path().join(scale.to_string()), scale));
    sizes.iter().try_for_each(|(folder, scale)| make_inputs(folder, *scale))?;

    println!("| Input | Usual | Ten times | Time ratio | Memory ratio |\n|---|---|---|---|---|");
    for (name, line, writes) in CASES {
        let mut best = [[f64::INFINITY; 2]; 2];
        for (index, (folder, scale)) in sizes.iter().enumerate().cycle().take(2 * RUNS) {
            let cost = measure(folder, line)?;
            best[index] = [best[index][0].min(cost[0]), best[index][1].min(cost[1])];
            if writes {
                assert_eq!(count_segments(&folder.join("out"))?, scale * SEGMENTS, "{name}");
                fs::remove_dir_all(folder.join("out"))?;
            }
        }
        let [usual, large] = best.map(|[seconds, bytes]| format!("{:.0} ms, {:.1} MB", seconds * 1e3, bytes / 1e6));
        println!("| {name} | {usual} | {large} | {:.1} | {:.1} |", best[1][0] / best[0][0], best[1][1] / best[0][1]);
    }
    Ok(())
}

/// An AdaptationSet whose timeline has an element for each segment.
fn adaptation_set(id: &str, segments: usize) -> String {
    let timeline = "<S d='32768'/>".repeat(segments);
    format!(
        "<AdaptationSet mimeType='audio/mp4'><SegmentTemplate timescale='32000' initialization='{id}.mp4' \
         media='{id}-$Number$.m4s'><SegmentTimeline>{timeline}</SegmentTimeline></SegmentTemplate>\
         <Representation id='{id}' bandwidth='40000'/></AdaptationSet>"
    )
}

fn make_inputs(folder: &Path, scale: usize) -> Result<()> {
    fs::create_dir(folder)?;
    let period = |id| format!("<Period duration='PT30M'>{}</Period>\n", adaptation_set(&format!("p{id}"), 1758));
    fs::write(folder.join("long.mpd"), format!("<MPD>{}</MPD>", (0..scale * PERIODS).map(period).collect::<String>()))?;

    let (clip, segments) = (clip(), scale * SEGMENTS);
    let mpd = format!("<MPD><Period>{}</Period></MPD>", adaptation_set("a", segments));
    let media = (1..=segments).map(|number| (format!("a-{number}.m4s"), clip.files()["audio-2.m4s"].clone()));
    let others = [("a.mpd".into(), mpd.into()), ("a.mp4".into(), clip.files()["audio-init.mp4"].clone())];
    let clear = Clear::from_files("a.mpd", media.chain(others).collect())?;

    let mut options = Options::default();
    (options.rotation, options.seed) = (NonZero::new(1), Some(1));
    protect(&clear, &options)?.write_to(folder.join("air"))?;
    options.stkms = StkmDelivery::Files;
    let service = protect(&clear, &options)?;
    service.write_to(folder.join("files"))?;
    let keys = service.teks.iter().map(|tek| format!("--key={}:{} ", tek.kid, Hex(tek.key.expose())));
    fs::write(folder.join("keys"), keys.collect::<String>())?;
    measure(folder, "sim broadcast air --out air --pcap air.pcap").map(drop)
}

fn count_segments(folder: &Path) -> Result<usize> {
    let count = |path: &Path| match path.is_dir() {
        true => count_segments(path),
        false => Ok(usize::from(path.extension().is_some_and(|extension| extension == "m4s"))),
    };
    fs::read_dir(folder)?.map(|entry| count(&entry?.path())).sum()
}

/// Seconds and peak bytes. A child's peak starts at its parent's, so the parent is a small new process.
fn measure(folder: &Path, line: &str) -> Result<[f64; 2]> {
    let output = Command::new(env::current_exe()?).args([WATCH, line]).current_dir(folder).output()?;
    let report = String::from_utf8(output.stdout)?;
    let failed = || format!("bcast {line}: {}", String::from_utf8_lossy(&output.stderr));
    let (seconds, bytes) = report.trim().split_once(' ').ok_or_else(failed)?;
    Ok([seconds.parse()?, bytes.parse()?])
}

fn watch(line: &str) -> Result<()> {
    let line = if line.contains("KEYS") { line.replace("KEYS", &fs::read_to_string("keys")?) } else { line.into() };
    let start = Instant::now();
    if Command::new(BCAST).args(line.split_whitespace()).stdout(Stdio::null()).status()?.success() {
        let unit = if cfg!(target_os = "macos") { 1 } else { 1024 };
        println!("{} {}", start.elapsed().as_secs_f64(), getrusage(UsageWho::RUSAGE_CHILDREN)?.max_rss() * unit);
    }
    Ok(())
}
