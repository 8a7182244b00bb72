use std::{
    fs,
    path::PathBuf,
    process::{Command, Stdio},
};

pub const BCAST: &str = env!("CARGO_BIN_EXE_bcast");
pub const CARD: &str = "--card sim:s/card.toml --ltkm s/ltkm";

/// A scratch folder, with an awkward name, in which commands run.
pub struct Lab(pub tempfile::TempDir);

impl Lab {
    pub fn new() -> Self {
        Self(tempfile::Builder::new().prefix("bcast é 100%25 #").tempdir().unwrap())
    }

    /// With the built-in clip protected in `s`, and its keys in `keys.txt`.
    pub fn with_service(options: &str) -> Self {
        let lab = Self::new();
        lab.bcast(0, &format!("sim protect --out s --seed 1 --write-keys keys.txt {options}"));
        lab
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn names_in(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).into_iter().flatten();
        let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    pub fn command(&self, program: &str, arguments: &str) -> Command {
        let mut command = Command::new(program);
        command.args(arguments.split_whitespace()).current_dir(&self.0).stdin(Stdio::null());
        command.env("NO_PROXY", "*").env("BCAST", BCAST);
        command
    }

    /// Runs it, checks its exit status, and gives all that it printed.
    #[track_caller]
    pub fn expect(status: i32, command: &mut Command) -> String {
        let output = command.output().unwrap();
        let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert_eq!(output.status.code(), Some(status), "{command:?}: {said}");
        said
    }

    #[track_caller]
    pub fn bcast(&self, status: i32, arguments: &str) -> String {
        Self::expect(status, &mut self.command(BCAST, arguments))
    }

    /// The init segment and the media segments of the video, end to end.
    pub fn video_in(&self, folder: &str) -> Vec<u8> {
        let names = ["init.mp4".into()].into_iter().chain((1..=8).map(|number| format!("{number}.m4s")));
        names.flat_map(|name: String| self.read(&format!("{folder}/video-{name}"))).collect()
    }
}

pub fn samples(file: &[u8]) -> Vec<u8> {
    let boxes = bcast_media::boxes::Boxes::new(file, 0).map(Result::unwrap);
    boxes.filter(|found| found.kind == b"mdat").flat_map(|mdat| mdat.body.to_vec()).collect()
}

#[track_caller]
pub fn assert_is_the_video(file: &[u8]) {
    let clip = bcast_packager::clip();
    assert!(
        samples(file).into_iter().eq((1..=8).flat_map(|number| samples(&clip.files()[&format!("video-{number}.m4s")])))
    );
}
