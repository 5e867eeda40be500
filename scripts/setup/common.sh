# Locations and messages that all the scripts share. Sourced.

root=$(cd -- "${BASH_SOURCE[0]%/*}/../.." > /dev/null && pwd -P)
cache=${TAO_OCP_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/tao_ocp}
[[ $cache == /* ]] || cache=$PWD/$cache

# Standard output belongs to the program, so set-up speaks on standard error.
say() { printf 'tao_ocp: %s\n' "$*" >&2; }

die() {
    say "$@"
    exit 1
}

# A short name for a list of strings.
digest() {
    local sum
    sum=$(printf '%s\n' "$@" | cksum)
    echo "${sum// /-}"
}

# Hold the lock of that name until this process ends; the kernel frees it even after a kill.
lock() {
    mkdir -p "$cache/locks"
    exec 9> "$cache/locks/$1"
    command -v flock > /dev/null || return 0
    flock --nonblock 9 && return
    say "waiting for another set-up to finish"
    flock 9 || say "this file system has no locks; going on without"
}
