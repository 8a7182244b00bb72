//! MPDs that others wrote.

use std::path::{Path, PathBuf};

use bcast_dash::Layout;

use crate::*;

fn shared(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared").join(path)
}

fn mpds(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let nested = entries.flat_map(|path| if path.is_dir() { mpds(&path) } else { vec![path] });
    nested.filter(|path| path.extension().is_some_and(|extension| extension == "mpd")).collect()
}

#[test]
#[ignore = "needs the shared samples"]
fn every_sample_is_read_and_its_clear_copy_has_the_same_segments() {
    let paths = [mpds(&shared("mpd")), mpds(&shared("acceptance"))].concat();
    assert!(paths.len() > 40);
    for path in paths {
        let name = path.display();
        let mpd =
            Mpd::parse(&std::fs::read(&path).unwrap(), &url("a.mpd")).unwrap_or_else(|error| panic!("{name}: {error}"));
        let layout = Layout::new(&mpd).unwrap_or_else(|error| panic!("{name}: {error}"));
        let text = mpd.rewrite(&|url| layout.path(url)).finish().unwrap_or_else(|error| panic!("{name}: {error}"));
        assert!(!text.contains("ContentProtection"), "{name}");
        let counts = |mpd: &Mpd| mpd.representations().map(Representation::segment_count).collect::<Vec<_>>();
        assert_eq!(counts(&parse(&text).unwrap()), counts(&mpd), "{name}");
        assert!(!counts(&mpd).is_empty(), "{name}");
    }
}

#[test]
#[ignore = "needs the shared samples"]
fn the_standards_examples_parse_but_for_their_ivs() {
    let mut outcomes = Vec::new();
    for document in ["specs/iso-23009-4-sea.txt", "specs/playready-dash-signalling.txt"] {
        let text = std::fs::read_to_string(shared(document)).unwrap();
        for example in text.split("<MPD").skip(1) {
            let example = format!("<MPD{}</MPD>", example.split("</MPD>").next().unwrap());
            outcomes.push(parse(&example).err().map(|error| match error {
                Error::Invalid { place, .. } => place.attribute.unwrap(),
                other => panic!("{other}"),
            }));
            parse(&example.replace("efgh", "ef01")).unwrap();
        }
    }
    assert_eq!(outcomes, [Some("IV"), None, None, Some("IV"), None, None]);
}
