//! Makes the inputs in the current folder: `clear/`, then `protected/`.

use crate::{Result, process::run};
use std::{fs, path::Path};

pub const PROTECTED: &str = "protected/a.mp4";
pub const CARD: &str = "--card sim:protected/card.toml --ltkm protected/ltkm";
const CLEAR: &str = "clear/a.mp4";
const FFMPEG: &str = "ffmpeg -nostdin -v error -y";

#[derive(Clone, Copy)]
pub enum Kind {
    /// 6 Mbit/s H.264 with AAC.
    Video,
    /// AAC with samples of about 175 bytes.
    Audio,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Video => "video",
            Self::Audio => "audio",
        }
    }

    /// The start of an ffmpeg command that loops eight seconds of encoded noise up to about this size.
    fn looped(self, megabytes: u64) -> Result<String> {
        let seed = format!("{}.mp4", self.name());
        let sound = "-f lavfi -i anoisesrc=d=8:r=48000:seed=1";
        let picture = "-f lavfi -i testsrc2=d=8:s=640x360:r=25,noise=alls=30:allf=t";
        let source = match self {
            Self::Video => {
                format!("{picture} {sound} -preset ultrafast -g 50 -b:v 6M -maxrate 6M -bufsize 3M -b:a 128k")
            }
            Self::Audio => format!("{sound} -b:a 65k"),
        };
        if !Path::new(&seed).exists() {
            run(&format!("{FFMPEG} {source} {seed}"))?;
        }
        let loops = (megabytes * 1_000_000).div_ceil(fs::metadata(&seed)?.len());
        Ok(format!("{FFMPEG} -stream_loop {} -i {seed} -map 0 -c copy", loops - 1))
    }
}

pub fn empty(folder: &str) -> Result<()> {
    if Path::new(folder).exists() {
        fs::remove_dir_all(folder)?;
    }
    Ok(fs::create_dir(folder)?)
}

/// One file of 2 s fragments, with an MPD. Returns its path.
pub fn fragmented(kind: Kind, megabytes: u64) -> Result<&'static str> {
    empty("clear")?;
    run(&format!(
        "{} -movflags empty_moov+default_base_moof+skip_trailer -frag_duration 2000000 {CLEAR}",
        kind.looped(megabytes)?
    ))?;
    let representation = r#"<Representation id="a"><BaseURL>a.mp4</BaseURL></Representation>"#;
    fs::write("clear/a.mpd", format!("<MPD><Period><AdaptationSet>{representation}</AdaptationSet></Period></MPD>"))?;
    Ok(CLEAR)
}

/// The video and its audio as 2 s segments.
pub fn segments(megabytes: u64) -> Result<()> {
    empty("clear")?;
    run(&format!("{} -f dash -seg_duration 2 -hls_playlist 0 clear/a.mpd", Kind::Video.looped(megabytes)?))
}

/// The video with its `moov` last, clear and as ffmpeg encrypts it. Returns the clear file's path.
pub fn unfragmented(megabytes: u64, key: &str) -> Result<&'static str> {
    let start = Kind::Video.looped(megabytes)?;
    run(&format!("{start} {CLEAR}"))?;
    run(&format!("{start} -encryption_scheme cenc-aes-ctr -encryption_key {key} -encryption_kid {key} {PROTECTED}"))?;
    Ok(CLEAR)
}

/// The first key of what is in `protected/`, in hex.
pub struct Protected {
    pub kid: String,
    pub key: String,
}

pub fn protect(mpd: &str, options: &str) -> Result<Protected> {
    empty("protected")?;
    run(&format!("bcast sim protect {mpd} --out protected --seed 1 --write-keys keys {options}"))?;
    let keys = fs::read_to_string("keys")?;
    let (kid, key) = keys.lines().next().and_then(|line| line.split_once(':')).ok_or("no key was written")?;
    Ok(Protected { kid: kid.into(), key: key.into() })
}
