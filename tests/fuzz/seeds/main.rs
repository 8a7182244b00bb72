//! Writes each target's seeds under `corpus/`, from the packager's clip and the builders of the crates' tests.

// Linked for the coverage hooks that every crate is compiled to call.
use libfuzzer_sys as _;

#[allow(dead_code)]
#[path = "../../../crates/media/tests/media/build.rs"]
mod build;
mod c_api;
mod card;
mod flute;

mod media;
mod presentations;

use std::fs;
use std::path::Path;

type Seeds = Vec<Vec<u8>>;

fn main() -> std::io::Result<()> {
    let services = presentations::services();
    for (target, seeds) in [
        ("mikey", bcast_fuzz::mikey::messages()),
        ("boxes", media::files(&services)),
        ("obpd", media::signalling()),
        ("dcf", media::dcfs()),
        ("playready", presentations::playready()),
        ("mpd", presentations::mpds(&services)),
        ("sdp", flute::descriptions()),
        ("alc", flute::transmissions()),
        ("fdt", flute::tables()),
        ("card", card::answers()),
        ("uicc", card::commands_and_files()?),
        ("c_api", c_api::calls()),
    ] {
        let folder = Path::new("corpus").join(target);
        fs::create_dir_all(&folder)?;
        for (index, seed) in seeds.iter().enumerate() {
            fs::write(folder.join(format!("seed-{index}")), seed)?;
        }
    }
    Ok(())
}
