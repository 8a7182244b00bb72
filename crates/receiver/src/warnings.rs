use std::{cell::RefCell, collections::HashSet};

/// After this many different warnings, there is one more to say so.
const MAX_WARNINGS: usize = 50;

/// Gives each warning to the user once.
pub(crate) struct Warnings {
    said: RefCell<HashSet<String>>,
    say: Box<dyn Fn(&str) + Send>,
}

impl Warnings {
    pub fn new(say: impl Fn(&str) + Send + 'static) -> Self {
        Self { said: RefCell::default(), say: Box::new(say) }
    }

    pub fn warn(&self, text: String) {
        let mut said = self.said.borrow_mut();
        if said.len() <= MAX_WARNINGS && !said.contains(&text) {
            (self.say)(if said.len() < MAX_WARNINGS { &text } else { "further warnings are left out" });
            said.insert(text);
        }
    }
}

#[test]
fn each_warning_is_given_once_and_only_so_many() {
    let (say, said) = std::sync::mpsc::channel();
    let warnings = Warnings::new(move |text| say.send(text.to_owned()).unwrap());
    (0..200).for_each(|number| warnings.warn((number / 2).to_string()));
    assert_eq!(said.try_iter().skip(MAX_WARNINGS - 1).collect::<Vec<_>>(), ["49", "further warnings are left out"]);
}
