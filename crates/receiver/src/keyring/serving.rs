//! The card's work. Whichever thread calls [`Keyring::serve`] does it.

use super::Keyring;
use crate::status::lock;
use bcast_terminal::CardRequest;
use std::{collections::VecDeque, time::Duration};

/// Pushed LTKMs that may wait, and that are remembered so that their repeats stay off the card.
const MAX_PUSHED: usize = 32;
/// After this many refused pushed LTKMs, the card sees two a second.
const REFUSALS_AT_ONCE: u32 = 8;
const FORGIVEN_IN: Duration = Duration::from_millis(500);

/// Sends a verification message back to where its LTKM came from.
type Reply = Box<dyn FnOnce(&[u8]) + Send>;

/// LTKMs that came unasked, from anyone.
#[derive(Default)]
pub(super) struct Pushed {
    waiting: VecDeque<(Vec<u8>, Reply)>,
    /// Each with the card's message for the issuer.
    accepted: VecDeque<(Vec<u8>, Option<Vec<u8>>)>,
    refused: VecDeque<(Vec<u8>, Duration)>,
    clear_at: Duration,
}

impl Keyring {
    pub(crate) fn push_ltkm(&self, message: &[u8], reply: Reply) {
        let state = &mut *lock(&self.0.state);
        let (pushed, now) = (&mut state.pushed, state.clock.now());
        // A refused one may be good later, once the card has bootstrapped.
        let just_refused =
            pushed.refused.iter().any(|(other, at)| other == message && now.saturating_sub(*at).as_secs() < 10);
        if let Some((_, verification)) = pushed.accepted.iter().find(|(other, _)| other == message) {
            verification.as_deref().map(reply);
        } else if !just_refused && !pushed.waiting.iter().any(|(other, _)| other == message) {
            if pushed.waiting.len() == MAX_PUSHED {
                pushed.waiting.pop_back();
            }
            pushed.waiting.push_back((message.into(), reply));
        }
    }

    /// Does one piece of the card's work, and says whether there was any.
    pub(crate) fn serve(&self) -> bool {
        self.has_card() && (self.serve_pushed() || self.serve_stkm() || self.serve_subscription())
    }

    fn serve_pushed(&self) -> bool {
        let next = {
            let state = &mut *lock(&self.0.state);
            let affordable = state.pushed.clear_at < state.clock.now().saturating_add(FORGIVEN_IN * REFUSALS_AT_ONCE);
            affordable.then(|| state.pushed.waiting.pop_front()).flatten()
        };
        let Some((message, reply)) = next else { return false };
        let outcome = self.send_ltkm(&message);
        let state = &mut *lock(&self.0.state);
        let (pushed, now) = (&mut state.pushed, state.clock.now());
        match outcome {
            Ok(verification) => {
                verification.as_deref().map(reply);
                pushed.accepted.push_front((message, verification));
            }
            Err(_) => {
                // Anyone may have sent it, so it explains nothing.
                state.refused_ltkms.pop_front();
                pushed.clear_at = pushed.clear_at.max(now).saturating_add(FORGIVEN_IN);
                pushed.refused.push_front((message, now));
            }
        }
        pushed.accepted.truncate(MAX_PUSHED);
        pushed.refused.truncate(MAX_PUSHED);
        true
    }

    fn serve_stkm(&self) -> bool {
        let Some(mut card) = self.0.card.as_ref().map(lock) else { return false };
        let Some(CardRequest::Stkm(message)) = self.with_terminal(|terminal, now| terminal.poll_card(now)) else {
            return false;
        };
        let answer = card.send_stkm(&message);
        let state = &mut *lock(&self.0.state);
        state.count(&card);
        state.card.trouble = answer
            .as_ref()
            .err()
            .filter(|error| error.class() == bcast_card::ErrorClass::Card)
            .map(ToString::to_string);
        state.terminal.handle_stkm_answer(state.clock.now(), answer);
        true
    }
}

#[test]
fn after_eight_refusals_of_pushed_ltkms_the_card_sees_two_a_second() {
    let profile = bcast_packager::protect(&bcast_packager::clip(), &Default::default()).unwrap().card;
    let card = bcast_card::Card::open(Box::new(bcast_uicc::Uicc::new(&profile)) as _, bcast_card::FixedPins::default());
    let keyring = Keyring::new(card.unwrap());
    (0..32).for_each(|forgery| keyring.push_ltkm(&[forgery], Box::new(|_| panic!("a forgery was answered"))));
    let served_after = |seconds| {
        lock(&keyring.0.state).clock.catch_up(Duration::from_secs(seconds));
        std::iter::from_fn(|| keyring.serve_pushed().then_some(())).count()
    };
    assert_eq!([1, 0, 1, 1, 60].map(served_after), [8, 0, 2, 2, 8]);
}
