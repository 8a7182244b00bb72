//! A folder with a protected service, and programs run in it.

use std::{
    fs,
    io::{BufRead, BufReader},
    path::PathBuf,
    process::{Child, Command, Stdio},
    sync::mpsc::{Receiver, channel},
    thread,
    time::Duration,
};

pub const PATIENCE: Duration = Duration::from_secs(30);
/// The card as `sim protect` wrote it, and the same card without its SMK.
pub const CARD: &str = "--card sim:service/card.toml";
pub const BLANK: &str = "--card sim:blank.toml";

pub struct Desk(tempfile::TempDir);

impl Desk {
    /// `service/` has the built-in clip with a key for each segment, protected with these further options.
    pub fn with_service(options: &str) -> Self {
        let desk = Self(tempfile::tempdir().unwrap());
        desk.protect(options);
        let profile = desk.text("service/card.toml");
        desk.write("blank.toml", profile.split("[[smk]]").next().unwrap());
        desk
    }

    /// The keys are the same each time.
    pub fn protect(&self, options: &str) {
        self.ok(&format!("sim protect --out service --seed 1 --rotate 1 --write-keys teks {options}"));
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn text(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    /// The TEKs in hex, as the packager made them.
    pub fn teks(&self) -> Vec<String> {
        self.text("teks").lines().map(|line| line.split_once(':').unwrap().1.into()).collect()
    }

    /// Words that begin with `BCAST_` set variables.
    pub fn program(&self, program: &str, line: &str) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.0.path())
            .stdin(Stdio::null())
            .env_remove("BCAST_PIN")
            .env_remove("BCAST_PARENTAL_PIN");
        for word in line.split_whitespace() {
            match word.split_once('=').filter(|_| word.starts_with("BCAST_")) {
                Some((name, value)) => command.env(name, value),
                None => command.arg(word),
            };
        }
        command
    }

    pub fn bcast(&self, line: &str) -> Command {
        self.program(env!("CARGO_BIN_EXE_bcast"), line)
    }

    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        run(&mut self.bcast(line), 0)
    }

    #[track_caller]
    pub fn fails(&self, line: &str, exit: i32, words: &str) -> String {
        let output = run(&mut self.bcast(line), exit);
        assert!(output.contains(words), "{output}");
        output
    }

    /// The network, and the options that name its issuer and BSF.
    pub fn network(&self, options: &str) -> (Running, String) {
        let network = Running::start(self.bcast(&format!("sim network service --listen 127.0.0.1:0 {options}")));
        let url = network.line_with("BSF:").split_whitespace().last().unwrap().to_owned();
        (network, url)
    }

    /// Checks a received folder against what the packager's own keys give, with no card.
    #[track_caller]
    pub fn assert_clear(&self, folder: &str) {
        let keys: String = self.text("teks").lines().map(|line| format!(" --key {line}")).collect();
        self.ok(&format!("receive service/manifest.mpd --out expected{keys}"));
        let names: Vec<_> =
            fs::read_dir(self.path("expected")).unwrap().map(|entry| entry.unwrap().file_name()).collect();
        assert!(names.len() > 8);
        for name in names {
            let read = |folder| fs::read(self.path(folder).join(&name)).ok();
            assert!(read(folder) == read("expected"), "{name:?} differs");
        }
    }
}

/// Standard output, then standard error.
#[track_caller]
pub fn run(command: &mut Command, exit: i32) -> String {
    let output = command.output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert_eq!(output.status.code(), Some(exit), "{command:?}\n{text}");
    text
}

/// A program that is killed when this is dropped.
pub struct Running {
    pub child: Child,
    pub lines: Receiver<String>,
}

impl Running {
    pub fn start(mut command: Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let (stdout, (send, lines)) = (BufReader::new(child.stdout.take().unwrap()), channel());
        thread::spawn(move || stdout.lines().map_while(Result::ok).try_for_each(|line| send.send(line)));
        Self { child, lines }
    }

    #[track_caller]
    pub fn line_with(&self, words: &str) -> String {
        let line = std::iter::from_fn(|| self.lines.recv_timeout(PATIENCE).ok()).find(|line| line.contains(words));
        line.unwrap_or_else(|| panic!("no line with {words:?}"))
    }

    /// Kills it, and returns the lines not yet read.
    pub fn kill(&mut self) -> Vec<String> {
        let _ = self.child.kill().and_then(|()| self.child.wait());
        self.lines.iter().collect()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.kill();
    }
}
