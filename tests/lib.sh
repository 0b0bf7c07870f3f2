# Shared by the test and benchmark scripts.
# shellcheck shell=bash

# Debian keeps these off the PATH.
extend_path() {
    PATH=$PATH:/usr/sbin:$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1)
}

# need PROGRAM:PACKAGE...  Installs the Debian packages whose programs or files are missing.
need() {
    local pair missing=() as_root=()
    extend_path
    for pair; do
        command -v "${pair%:*}" >/dev/null || compgen -G "${pair%:*}" >/dev/null ||
            missing+=("${pair#*:}")
    done
    ((${#missing[@]})) || return 0
    ((EUID == 0)) || as_root=(sudo)
    if ! command -v apt-get >/dev/null || ! "${as_root[@]}" true; then
        echo "Please install these (by their Debian names): ${missing[*]}" >&2
        exit 1
    fi
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --no-install-recommends "${missing[@]}"
    extend_path
}

# PostgreSQL refuses to run as root.
as_postgres() (
    cd "$postgres_dir" || exit
    ((EUID)) || set -- setpriv --reuid nobody --regid "$(id -g nobody)" --clear-groups "$@"
    exec "$@"
)

# Starts a cluster that listens only on a socket in a private folder, and sets postgres_url.
start_postgres() {
    postgres_dir=$(mktemp -d /tmp/gms-postgres.XXXXXX)
    ((EUID)) || chown nobody "$postgres_dir"
    as_postgres initdb -D data -U gms -E UTF8 --locale C --auth trust --no-sync >/dev/null
    as_postgres pg_ctl start -D data -l log -w -s \
        -o "-h '' -p 5432 -k $postgres_dir -c max_connections=400"
    # shellcheck disable=SC2034 # for the script that sources this one
    postgres_url="postgres://gms@localhost:5432/postgres?host=$postgres_dir"
}

stop_postgres() {
    [[ -d ${postgres_dir-} ]] || return 0
    [[ ! -f $postgres_dir/data/postmaster.pid ]] || as_postgres pg_ctl stop -D data -m immediate -s
    rm -rf "$postgres_dir"
}
