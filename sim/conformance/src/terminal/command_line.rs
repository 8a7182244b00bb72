//! A terminal's command: words with placeholders. No shell ever sees it.

use std::{path::Path, process::Command};

use super::{Destination, Task};
use crate::Error;

/// What a placeholder stands for in one task: its names, and its value if the task has one.
type Placeholder = (&'static [&'static str], fn(&Task) -> Option<String>);

fn text(path: Option<impl AsRef<Path>>) -> Option<String> {
    path.map(|path| path.as_ref().display().to_string())
}

/// A task that has a value for one of these needs a command with one of its names.
const PLACEHOLDERS: [Placeholder; 13] = [
    (&["source", "mpd"], |task| (!task.is_broadcast()).then(|| task.source.clone())),
    (&["source", "sdp"], |task| task.is_broadcast().then(|| task.source.clone())),
    (&["out"], |task| text(Some(&task.out))),
    (&["capture"], |task| text(task.capture.as_ref())),
    (&["ltkm"], |task| text(task.ltkms.as_ref())),
    (&["stkm"], |task| text(task.stkms.as_ref())),
    (&["pin"], |task| task.pin.clone()),
    (&["parental-pin"], |task| task.parental_pin.clone()),
    (&["tbk"], |task| task.tbk.clone()),
    (&["bsf"], |task| task.bsf.clone()),
    (&["ltkm-port"], |task| task.ltkm_port.map(|port| port.to_string())),
    (&["output"], |task| (task.destination != Destination::Export).then(|| task.destination.to_string())),
    (&[ISSUER], |task| task.issuer.clone()),
];
/// A terminal can do without these two: the signalling names the issuer, and there may be one reader only.
const ISSUER: &str = "issuer";
const READER: &str = "reader";

#[derive(Debug, PartialEq)]
enum Piece {
    Text(String),
    Placeholder(&'static str),
}

type Word = Vec<Piece>;

#[derive(Debug)]
pub(crate) struct CommandLine {
    variables: Vec<(String, Word)>,
    pub program: String,
    arguments: Vec<Word>,
}

fn wrong(problem: impl Into<String>) -> Error {
    Error::Command(problem.into())
}

/// Splits at white space outside quotes. A backslash escapes only a space or a quote, so Windows paths stay whole.
fn split(line: &str) -> Result<Vec<String>, Error> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<String>, None);
    let mut letters = line.chars().chain([' ']).peekable();
    let mut is_bare = true;
    while let Some(letter) = letters.next() {
        match (letter, quote) {
            ('\\', None | Some('"')) if letters.peek().is_some_and(|next| " \"'\n".contains(*next)) => {
                match letters.next() {
                    Some('\n') => {}
                    escaped => word.get_or_insert_default().extend(escaped),
                }
            }
            ('"' | '\'', None) => {
                word.get_or_insert_default();
                (quote, is_bare) = (Some(letter), false);
            }
            (_, Some(open)) if letter == open => quote = None,
            (_, None) if letter.is_whitespace() => {
                let is_operator =
                    |word: &&String| ["|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "2>&1"].contains(&word.as_str());
                if let Some(operator) = word.as_ref().filter(is_operator).filter(|_| is_bare) {
                    return Err(wrong(format!("has `{operator}`, but no shell runs it; put that part into a script")));
                }
                words.extend(word.take());
                is_bare = true;
            }
            _ => word.get_or_insert_default().push(letter),
        }
    }
    match quote {
        Some(open) => Err(wrong(format!("has a {open} that is not closed"))),
        None => Ok(words.into_iter().chain(word).collect()),
    }
}

/// Braces around anything but a plain name are text, as are those after `$`.
fn pieces(mut word: &str) -> Result<Word, Error> {
    let (mut pieces, mut text) = (Vec::new(), String::new());
    while let Some((before, after)) = word.split_once('{') {
        text += before;
        let is_name =
            |name: &str| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphabetic() || "-_".contains(c));
        word = match after.split_once('}').filter(|(name, _)| is_name(name) && !text.ends_with('$')) {
            Some((name, rest)) => {
                pieces.extend([Piece::Text(std::mem::take(&mut text)), Piece::Placeholder(known(name)?)]);
                rest
            }
            None => {
                text.push('{');
                after
            }
        };
    }
    pieces.push(Piece::Text(text + word));
    Ok(pieces)
}

fn known(name: &str) -> Result<&'static str, Error> {
    let mut names: Vec<_> = PLACEHOLDERS.iter().flat_map(|(names, _)| *names).copied().chain([READER]).collect();
    names.sort_unstable();
    names.dedup();
    let found = names.iter().find(|known| known.eq_ignore_ascii_case(&name.replace('_', "-")));
    found.copied().ok_or_else(|| wrong(format!("has {{{name}}}; the placeholders are {{{}}}", names.join("}, {"))))
}

impl CommandLine {
    pub fn parse(line: &str) -> Result<Self, Error> {
        let mut words = split(line)?.into_iter();
        let mut variables = Vec::new();
        let is_variable = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        let program = loop {
            let word = words.next().ok_or_else(|| wrong("names no program"))?;
            match word.split_once('=').filter(|(name, _)| is_variable(name)) {
                Some((name, value)) => variables.push((name.into(), pieces(value)?)),
                None => break word,
            }
        };
        let line = Self { variables, program, arguments: words.map(|word| pieces(&word)).collect::<Result<_, _>>()? };
        if !line.has(&["source", "mpd", "sdp"]) || !line.has(&["out"]) {
            return Err(wrong("needs {source} (or {mpd} or {sdp}) and {out}, as in 'player {source} {reader} {out}'"));
        }
        Ok(line)
    }

    pub fn has(&self, names: &[&'static str]) -> bool {
        let mut pieces = self.variables.iter().map(|(_, word)| word).chain(&self.arguments).flatten();
        pieces.any(|piece| matches!(piece, Piece::Placeholder(name) if names.contains(name)))
    }

    /// The placeholders that the task needs and the command does not have.
    pub fn missing(&self, task: &Task) -> Vec<&'static str> {
        let needed = PLACEHOLDERS.iter().filter(|(names, value)| *names != [ISSUER] && value(task).is_some());
        needed.filter(|(names, _)| !self.has(names)).filter_map(|(names, _)| names.last().copied()).collect()
    }

    pub fn command(&self, task: &Task, reader: &str) -> Command {
        let value = |name: &'static str| match name {
            READER => Some(reader.to_owned()),
            _ => PLACEHOLDERS.iter().filter(|(names, _)| names.contains(&name)).find_map(|(_, value)| value(task)),
        };
        let mut command = Command::new(&self.program);
        for (name, word) in &self.variables {
            match fill(word, &value) {
                Some(text) => command.env(name, text),
                None => command.env_remove(name),
            };
        }
        command.args(self.arguments(&value));
        command
    }

    /// A word whose placeholder has no value is left out, and so is the option that it would have been the value of.
    fn arguments(&self, value: &dyn Fn(&'static str) -> Option<String>) -> Vec<String> {
        let is_option = |word: &Word| matches!(word.first(), Some(Piece::Text(text)) if text.starts_with('-'));
        let (mut filled, mut awaits_value) = (Vec::new(), false);
        for word in &self.arguments {
            match fill(word, value) {
                Some(text) => filled.push(text),
                None if awaits_value && !is_option(word) => drop(filled.pop()),
                None => {}
            }
            awaits_value = is_option(word) && matches!(&word[..], [Piece::Text(text)] if !text.contains('='));
        }
        filled
    }
}

fn fill(word: &Word, value: &dyn Fn(&'static str) -> Option<String>) -> Option<String> {
    let text = |piece: &Piece| match piece {
        Piece::Text(text) => Some(text.clone()),
        Piece::Placeholder(name) => value(name),
    };
    word.iter().map(text).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn arguments(line: &str) -> Vec<String> {
        let value = |name| ["source", "out", "reader"].contains(&name).then(|| format!("<{name}; $(x) 'y'>"));
        CommandLine::parse(line).unwrap().arguments(&value)
    }

    #[test]
    fn a_value_stays_one_argument_whatever_it_holds() {
        assert_eq!(
            arguments(r#"PIN={pin} "my player" {Source} pcsc:{reader} 'a b'\ c "" C:\x {"k":1} ${HOME} -o {out}"#),
            [
                "<source; $(x) 'y'>",
                "pcsc:<reader; $(x) 'y'>",
                "a b c",
                "",
                r"C:\x",
                "{k:1}",
                "${HOME}",
                "-o",
                "<out; $(x) 'y'>"
            ]
        );
    }

    #[test]
    fn an_option_goes_with_a_placeholder_that_has_no_value() {
        let filled = arguments("player -v --pcap={capture} --ltkm {ltkm} --x=1 {tbk} {source} {out}");
        assert_eq!(filled[..2], ["-v", "--x=1"]);
        assert_eq!(filled.len(), 4);
    }

    #[test]
    fn a_command_that_cannot_work_is_refused_with_the_reason() {
        for (line, reason) in [
            ("", "names no program"),
            ("A=1", "names no program"),
            ("player {source}", "needs {source}"),
            ("player {source} {out} {folder}", "has {folder}; the placeholders are {bsf}"),
            ("player {source} '{out}", "not closed"),
            ("player {source} {out} | tee", "no shell"),
        ] {
            let error = CommandLine::parse(line).unwrap_err().to_string();
            assert!(error.contains(reason), "{error}");
        }
    }
}
