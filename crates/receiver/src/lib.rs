//! From a protected DASH service and a smartcard to clear segments.
