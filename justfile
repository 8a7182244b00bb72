export PATH := justfile_directory() / "target/tools/bin:" + env("PATH")

# List the recipes
default:
    @just --list

# Run the tests that need only Rust and a C compiler
test:
    cargo test --workspace

# Check formatting, lints and documentation
lint:
    cargo fmt --all --check
    cargo clippy --workspace --all-targets -- -D warnings
    RUSTDOCFLAGS="-D warnings" cargo doc --workspace --no-deps

# Protect the built-in clip and receive it through the simulated card; try `just demo --live`
demo *arguments:
    cargo run --release -- demo {{ arguments }}

# Install the outside tools (Debian, as root)
tools:
    .ci/install

# Measure decryption beside cp and other decryptors
bench *arguments:
    tests/bench/run {{ arguments }}

# Fuzz every parser
fuzz *arguments:
    tests/fuzz/run {{ arguments }}

# All that a change must pass
ci:
    .ci/run
