//! The options that name a card.
