#!/bin/sh
# Builds the C library and installs it with its headers and pkg-config file.
#
#   install.sh PREFIX           for this host: libbcast.a and libbcast.so
#   install.sh PREFIX TARGET    for bare metal, such as thumbv7em-none-eabihf: libbcast.a
#
# DESTDIR stages the installation, LIBDIR replaces PREFIX/lib, and CARGO and RUSTC choose the toolchain.
# For bare metal, FEATURES and AES_BITS trade flash for function and speed: see docs/firmware.md.
set -eu

if [ $# -lt 1 ] || [ $# -gt 2 ] || [ "${1#-}" != "$1" ]; then
    echo "usage: $0 PREFIX [BARE-METAL-TARGET]" >&2
    exit 2
fi
case $1 in
/*) prefix=$1 ;;
*) prefix=$PWD/$1 ;;
esac
target=${2:-}
libdir=${LIBDIR:-$prefix/lib}
crate=$(cd "$(dirname "$0")" && pwd)
cargo=${CARGO:-cargo}
manifest=$crate/Cargo.toml

work=$("$cargo" metadata --manifest-path "$manifest" --no-deps --format-version 1 |
    sed 's/.*"target_directory":"\([^"]*\)".*/\1/')/c-api
mkdir -p "$work"
build() {
    "$cargo" rustc --manifest-path "$manifest" --target-dir "$work" --release "$@"
}

if [ -n "$target" ]; then
    # core and alloc are built from source, for size. That, and the -Z options, are unstable.
    export RUSTC_BOOTSTRAP=1 CARGO_PROFILE_RELEASE_OPT_LEVEL=z CARGO_PROFILE_RELEASE_PANIC=abort
    export CARGO_PROFILE_RELEASE_LTO=true CARGO_PROFILE_RELEASE_CODEGEN_UNITS=1
    export RUSTFLAGS="${RUSTFLAGS:-} -Zlocation-detail=none -Zfmt-debug=none -Zinline-mir=no"
    RUSTFLAGS="$RUSTFLAGS --cfg aes_backend_soft=\"compact\" --cfg cpubits=\"${AES_BITS:-16}\""
    # The stock Cortex-M targets keep frame pointers, which cost flash, and no option overrides that.
    spec=$work/$target.json
    "${RUSTC:-rustc}" -Zunstable-options --print target-spec-json --target "$target" >"$spec.stock"
    sed 's/"frame-pointer": "always"/"frame-pointer": "may-omit"/' "$spec.stock" >"$spec"
    build --target "$spec" -Zjson-target-spec -Zbuild-std=core,alloc -Zbuild-std-features=optimize_for_size \
        --features "${FEATURES:-}" --crate-type staticlib
    built=$work/$target/release
else
    # A panic must unwind to the boundary, where it becomes an error code.
    export CARGO_PROFILE_RELEASE_PANIC=unwind
    build --crate-type staticlib,cdylib -- --print "native-static-libs=$work/native-libs" \
        -C link-arg=-Wl,-soname,libbcast.so.0
    built=$work/release
fi

version=$("$cargo" pkgid --manifest-path "$manifest" | sed 's/.*[#@]//')
lib=${DESTDIR:-}$libdir
include=${DESTDIR:-}$prefix/include
install -d "$lib/pkgconfig" "$include"
install -m 644 "$crate/include/bcast.h" "$include"
install -m 644 "$built/libbcast_ffi.a" "$lib/libbcast.a"
if [ -n "$target" ]; then
    install -m 644 "$crate/include/bcast_platform.h" "$include"
    private=
else
    install -m 755 "$built/libbcast_ffi.so" "$lib/libbcast.so.$version"
    ln -sf "libbcast.so.$version" "$lib/libbcast.so.0"
    ln -sf libbcast.so.0 "$lib/libbcast.so"
    # The C compiler adds libgcc and libc itself, in the form that suits the link.
    private=$(sed 's/-lgcc_s *//; s/ *-lc$//' "$work/native-libs")
fi

escaped() {
    printf '%s' "$1" | sed 's/[ "\\#]/\\&/g'
}
cat >"$lib/pkgconfig/bcast.pc" <<END
libdir=$(escaped "$libdir")
includedir=$(escaped "$prefix/include")

Name: bcast
Description: OMA BCAST Smartcard Profile terminal
Version: $version
Cflags: -I\${includedir}
Libs: -L\${libdir} -lbcast
Libs.private: $private
END
echo "Installed bcast $version in ${DESTDIR:-}$prefix."
