# Debian and Ubuntu packages. Sourced after common.sh.

# apt_install PURPOSE PACKAGE...: install those that are missing. Fails without apt or without root.
apt_install() (
    purpose=$1
    shift
    command -v apt-get > /dev/null || return 1
    lock apt
    missing=()
    for package; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2> /dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0

    say "$purpose needs system packages, and installing them needs root:"
    say "    apt-get update && apt-get install --no-install-recommends ${missing[*]}"
    apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
    if ((EUID != 0)); then
        if ! command -v sudo > /dev/null || ! { sudo -n true 2> /dev/null || sudo -v; }; then
            say "root is not available; an administrator can run the line above"
            return 1
        fi
        apt=(sudo "${apt[@]}")
    fi
    # One unreachable third-party source must not stop the install.
    "${apt[@]}" update > "$cache/apt.log" 2>&1 || true
    "${apt[@]}" install -y --no-remove --no-install-recommends "${missing[@]}" >> "$cache/apt.log" 2>&1 && return
    tail -n 15 "$cache/apt.log" >&2
    return 1
)
