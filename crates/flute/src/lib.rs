//! FLUTE reception with FEC, session descriptions and packet captures.
