# The three ways to a PETSc. Each sets $base_python and $stack (see probe.py), or fails. Sourced.

probe() {
    base_python=$1
    stack=$("$base_python" "$root/scripts/setup/probe.py" 2> "$cache/probe.log")
}

route_existing() {
    probe "${TAO_OCP_PYTHON:-python3}"
}

route_debian() {
    local directory
    # Older releases have neither Python 3.11 nor PETSc 3.18: find that out before asking for root.
    if [[ -x /usr/bin/python3 ]]; then
        /usr/bin/python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' || return
    fi
    # OpenBLAS, since the sparse direct solvers spend their time in BLAS and the default one is unoptimised.
    apt_install PETSc python3-petsc4py python3-mpi4py python3-venv openmpi-bin libopenblas0-pthread || true
    # Without the development package, only PETSC_DIR leads to petsc4py.
    for directory in /usr/lib/petsc /usr/lib/petscdir/petsc[0-9]*/*-real; do
        PETSC_DIR=$directory PETSC_ARCH='' PYTHONPATH='' probe /usr/bin/python3 && return
    done
    return 1
}

route_pypi() {
    local python
    python=$("$root/scripts/setup/build-petsc") || exit
    PETSC_DIR='' PETSC_ARCH='' PYTHONPATH='' probe "$python"
}

# Sets $route to the first that works.
choose_route() {
    local routes=${TAO_OCP_PETSC:-existing debian pypi}
    case ${TAO_OCP_PETSC:-} in
        '') [[ -z ${TAO_OCP_PYTHON:-} ]] || routes=existing ;;
        existing | debian | pypi) ;;
        *) die "TAO_OCP_PETSC must be existing, debian or pypi, not '$TAO_OCP_PETSC'" ;;
    esac
    mkdir -p "$cache"
    for route in $routes; do
        "route_$route" && return
        # A PETSc that is there but unfit deserves a word; an absent one does not.
        grep -s '^unfit: ' "$cache/probe.log" >&2 || true
    done
    die "no usable PETSc by the route '$route' ($(tail -n 1 "$cache/probe.log" 2> /dev/null)); see docs/install.md"
}
