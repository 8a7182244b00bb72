//! DASH manifests: segment addressing and protection descriptors, without I/O.
