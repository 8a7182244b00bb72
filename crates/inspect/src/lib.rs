//! Readable trees and conformance checks for protected DASH and its key messages.
