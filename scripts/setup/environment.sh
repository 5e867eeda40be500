# Find the checkout's environment, and have it installed if it is missing or out of date. Sourced.
source "${BASH_SOURCE[0]%/*}/common.sh"

# is_current FOLDER run|test: was it installed for this pyproject.toml and this petsc4py?
is_current() {
    local stamp=$1/installed-$2
    [[ -x $1/bin/python && -e $1/petsc4py && -f $stamp && ! $1/petsc4py -nt $stamp ]] &&
        [[ $(< "$stamp") == "$(< "$root/pyproject.toml")" ]]
}

# use_environment run|test: sets $environment. Every start pays for this, so it runs no Python.
use_environment() {
    local choice
    # Loading a module or activating conda changes one of these, and the route is then chosen anew.
    choice=$cache/choices/$(digest "$root" "${TAO_OCP_PETSC:-}" "${TAO_OCP_PYTHON:-}" \
        "$(command -v python3)" "${PYTHONPATH:-}" "${PETSC_DIR:-}" "${PETSC_ARCH:-}")
    is_current "$choice" "$1" || "$root/scripts/setup/install" "$1" "$choice" >&2 < /dev/null || exit
    environment=$(cd -P -- "$choice" && pwd)
}

# launch RANKS ARGUMENT...: become the environment's Python, on that many ranks.
launch() {
    exec "$environment/bin/python" -I -S -B "$root/scripts/setup/launch.py" "$@"
}

# read_ranks ARGUMENT...: sets $ranks from a leading "-n RANKS", and $arguments to the rest.
read_ranks() {
    ranks=1
    if [[ ${1:-} == -n ]]; then
        if [[ ! ${2:-} =~ ^[1-9][0-9]*$ ]]; then
            say "-n needs a positive number of ranks, not '${2:-}'"
            exit 2
        fi
        ranks=$2
        shift 2
    fi
    arguments=("$@")
}
