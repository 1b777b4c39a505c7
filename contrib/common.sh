# shellcheck shell=bash
# What the scripts in this directory share.

top=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

die() {
    echo "$0: $*" >&2
    exit 1
}

# Prints the comment at the top of the running script.
usage() {
    sed -n '2,/^[^#]/s/^# \{0,1\}//p' "$0"
}

# Prints the compiler's name, behind ccache if that is installed.
cached() {
    if command -v ccache >/dev/null; then echo "ccache $1"; else echo "$1"; fi
}

# Prints the Python that sees Debian's modules.
system_python() {
    if [ -x /usr/bin/python3 ]; then echo /usr/bin/python3; else echo python3; fi
}

# configure_build NAME [ARGUMENT...] prepares .build/NAME, unless it has those arguments already.
configure_build() {
    local build=$top/.build/$1 wanted
    shift
    wanted="$* $(pkg-config --modversion check liburing libsasl2 2>/dev/null || true)"
    [ ! -f "$build/arguments" ] || [ "$(cat "$build/arguments")" != "$wanted" ] || return 0
    rm -rf "$build"
    mkdir -p "$build"
    (
        cd "$top" && { [ -x configure ] || autoreconf --install; } &&
            cd "$build" && ../../configure "$@"
    ) >"$build/configure.out" 2>&1 || {
        tail -n 20 "$build/configure.out" >&2
        return 1
    }
    echo "$wanted" >"$build/arguments"
}

configure_release() {
    configure_build release CC="$(cached "${CC:-cc}")" CLANG="$(cached clang)"
}

# make_in NAME [TARGET...]
make_in() {
    local name=$1
    shift
    make -s -C "$top/.build/$name" -j "$(nproc)" "$@"
}

# Sets the array `fawnd` to the command that starts a server: $FAWND, or else a fresh build.
find_fawnd() {
    [ -n "${FAWND:-}" ] || "$top/contrib/build"
    fawnd=("${FAWND:-$top/fawnd}")
    # Like memcached, fawnd runs as root only when told to.
    [ "$(id -u)" -ne 0 ] || fawnd+=(-u root)
}
