//! A simulated FLUTE broadcast of a protected service.
