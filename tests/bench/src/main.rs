//! Times `bcast` beside `cp` and other decryptors. Start it with `tests/bench/run`; docs/performance.md has the method.

mod inputs;
mod memory;
mod process;
mod race;
mod samples;

use inputs::{Kind, Protected};
use race::{Race, Tool};
use std::{env, fs, path::Path};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const USAGE: &str =
    "tests/bench/run [--size MB] [--runs N] [--no-peers] [--folder DIR] [video|audio|segments|memory]...
  --size MB     the size of the video; the audio is a fifth of it [default: 500]
  --runs N      runs of bcast and cp, of which the fastest counts [default: 7]
  --no-peers    compare with cp only
  --folder DIR  memory-backed storage with room for six times the size [default: /dev/shm]";

struct Settings {
    megabytes: u64,
    runs: usize,
    peers: bool,
    folder: String,
    parts: Vec<String>,
}

impl Settings {
    fn parse(mut arguments: impl Iterator<Item = String>) -> Option<Self> {
        let mut settings = Self { megabytes: 500, runs: 7, peers: true, folder: "/dev/shm".into(), parts: Vec::new() };
        while let Some(argument) = arguments.next() {
            match &*argument {
                "--size" => settings.megabytes = arguments.next()?.parse().ok().filter(|&size| size >= 10)?,
                "--runs" => settings.runs = arguments.next()?.parse().ok().filter(|&runs| runs > 0)?,
                "--no-peers" => settings.peers = false,
                "--folder" => settings.folder = arguments.next()?,
                "video" | "audio" | "segments" | "memory" => settings.parts.push(argument),
                _ => return None,
            }
        }
        Some(settings)
    }

    fn wants(&self, part: &str) -> bool {
        self.parts.is_empty() || self.parts.iter().any(|wanted| wanted == part)
    }
}

fn main() -> Result<()> {
    let arguments: Vec<_> = env::args().skip(1).collect();
    if let Some((process::WATCH, command)) = arguments.split_first().map(|(first, rest)| (first.as_str(), rest)) {
        return process::watch(command);
    }
    let Some(settings) = Settings::parse(arguments.into_iter()) else {
        eprintln!("{USAGE}");
        std::process::exit(2);
    };
    let folder = tempfile::Builder::new().prefix("bcast-bench-").tempdir_in(&settings.folder)?;
    env::set_current_dir(&folder)?;

    let mut race = Race::new(settings.runs);
    let mut in_memory = Vec::new();
    for (kind, megabytes, target) in
        [(Kind::Video, settings.megabytes, 1.25), (Kind::Audio, settings.megabytes / 5, 1.8)]
    {
        if settings.wants(kind.name()) {
            in_memory.extend(one_file(&mut race, &settings, kind, megabytes, target)?);
        }
    }
    if settings.wants("segments") {
        segments(&mut race, settings.megabytes)?;
    }
    if settings.wants("memory") {
        other_shapes(&mut race, settings.megabytes)?;
    }
    if !in_memory.is_empty() {
        println!("\n| In memory, one core | Decryptor GB/s | Cipher crate GB/s | Share |\n|---|--:|--:|--:|");
        in_memory.iter().for_each(|row| println!("{row}"));
    }
    race.finish()
}

fn copy(input: &str) -> Tool {
    Tool::new("cp", format!("cp -r {input} out/copy"))
}

/// `bcast decrypt` and its peers on one fragmented file. Returns the rows of the table of speeds in memory.
fn one_file(race: &mut Race, settings: &Settings, kind: Kind, megabytes: u64, target: f64) -> Result<Vec<String>> {
    let expected = samples::tracks(&fs::read(inputs::fragmented(kind, megabytes)?)?)?;
    let check = || Ok(samples::of_folder("out")? == expected);
    let title = |case: &str| format!("{} {megabytes} MB, {case}", kind.name());
    let mut rows = Vec::new();
    for scheme in ["cenc", "cbc1", "cbcs"] {
        let Protected { kid, key } = inputs::protect("clear/a.mpd", &format!("--scheme {scheme}"))?;
        let ours = Tool::new("bcast", format!("bcast decrypt --key {kid}:{key} {} --out out/1.mp4", inputs::PROTECTED));
        let peers = if settings.peers { peers(&kid, &key, expected.len()) } else { Vec::new() };
        race.run(&title(scheme), &copy(inputs::PROTECTED), &ours, &peers, Some(target), &check)?;
        rows.push(memory::row(&format!("{}, {scheme}", kind.name()), scheme, &key.parse()?, &expected)?);
    }
    inputs::protect("clear/a.mpd", "--scheme cenc --rotate 1")?;
    let ours = Tool::new("bcast", format!("bcast decrypt {} {} --out out/1.mp4", inputs::CARD, inputs::PROTECTED));
    race.run(
        &title("cenc, a key per fragment from the card"),
        &copy(inputs::PROTECTED),
        &ours,
        &[],
        Some(target),
        &check,
    )?;
    Ok(rows)
}

fn peers(kid: &str, key: &str, tracks: usize) -> Vec<Tool> {
    let input = inputs::PROTECTED;
    let for_each_track = |text: &dyn Fn(usize) -> String| (1..=tracks).map(text).collect::<Vec<_>>().join(" ");
    let track_keys = for_each_track(&|track| format!("--key {track}:{key}"));
    let streams = for_each_track(&|track| format!("in={input},stream={},output=out/{track}.mp4", track - 1));
    let fragments = "-movflags empty_moov+default_base_moof -frag_duration 2000000";
    vec![
        Tool::new("Bento4", format!("mp4decrypt {track_keys} {input} out/1.mp4")),
        Tool::new("mp4decrypt crate", format!("peer-mp4decrypt {kid} {key} {input} out/1.mp4")),
        Tool::new("vsd-mp4 crate", format!("peer-vsd-mp4 {key} {input} out/1.mp4")),
        Tool::new(
            "Shaka Packager",
            format!("packager {streams} --temp_dir . --enable_raw_key_decryption --keys key_id={kid}:key={key}"),
        ),
        Tool::new(
            "ffmpeg",
            format!("ffmpeg -nostdin -v error -decryption_key {key} -i {input} -map 0 -c copy {fragments} out/1.mp4"),
        ),
    ]
}

/// `bcast receive` on a folder of segments.
fn segments(race: &mut Race, megabytes: u64) -> Result<()> {
    inputs::segments(megabytes)?;
    let check = || {
        for entry in fs::read_dir("clear")? {
            let name = entry?.file_name();
            if name != "a.mpd" && fs::read(Path::new("clear").join(&name))? != fs::read(Path::new("out").join(&name))? {
                return Ok(false);
            }
        }
        Ok(true)
    };
    for (name, options, keys) in [
        ("SEA-CBC", "--scheme sea-cbc --sea-keys baseline --rotate 10", ""),
        ("DCF, keys from the card", "--scheme dcf", inputs::CARD),
    ] {
        inputs::protect("clear/a.mpd", options)?;
        let ours = Tool::new("bcast", format!("bcast receive protected/a.mpd {keys} --out out"));
        race.run(&format!("segments {megabytes} MB, {name}"), &copy("protected"), &ours, &[], Some(1.5), &check)?;
    }
    Ok(())
}

/// Inputs that show how memory grows: a tenth of the video, and unfragmented files of both sizes.
fn other_shapes(race: &mut Race, megabytes: u64) -> Result<()> {
    let expected = samples::tracks(&fs::read(inputs::fragmented(Kind::Video, megabytes / 10)?)?)?;
    let Protected { key, .. } = inputs::protect("clear/a.mpd", "--scheme cenc")?;
    let ours = Tool::new("bcast", format!("bcast decrypt --key {key} {} --out out/1.mp4", inputs::PROTECTED));
    let (title, cp) = (format!("video {} MB, cenc", megabytes / 10), copy(inputs::PROTECTED));
    race.run(&title, &cp, &ours, &[], None, &|| Ok(samples::of_folder("out")? == expected))?;
    for megabytes in [megabytes / 10, megabytes] {
        let clear = fs::read(inputs::unfragmented(megabytes, &key)?)?;
        let check = || Ok(samples::media_data(&fs::read("out/1.mp4")?)? == samples::media_data(&clear)?);
        race.run(&format!("video {megabytes} MB, cenc, unfragmented"), &cp, &ours, &[], None, &check)?;
    }
    Ok(())
}
