//! Text as people save and type it: encodings, hex, base64 and bounded XML.
