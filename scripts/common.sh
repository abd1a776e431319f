# shellcheck shell=bash
# Shared by the scripts: installing what is missing, and building. All chatter goes to standard error.

set -euo pipefail

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
PATH=$PATH:${CARGO_HOME:-${HOME:-}/.cargo}/bin

say() { printf '%s\n' "$*" >&2; }
die() { say "error: $*"; exit 1; }
have() { command -v "$1" >/dev/null; }

install_packages() {
  local as_root=()
  have apt-get || die "there is no apt-get here; install these yourself and try again: $*"
  if ((EUID != 0)); then
    have sudo || die "there is no sudo here; as root, run: apt-get install $*"
    as_root=(sudo)
  fi
  say "Installing $*..."
  { "${as_root[@]}" apt-get update -qq &&
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "$@"; } >&2 ||
    die "that failed; as root, run: apt-get install $*"
}

need_postgres() {
  local missing=()
  [[ -n ${SHOAL_POSTGRES_BIN:-} ]] || have initdb || [[ -x $(pg_config --bindir 2>/dev/null)/initdb ]] ||
    compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null || missing+=(postgresql)
  have psql || missing+=(postgresql-client)
  ((${#missing[@]} == 0)) || install_packages "${missing[@]}"
}

need_mariadb() { have mariadb-install-db || install_packages mariadb-server; }

need_namespaces() { PATH=$PATH:/usr/sbin:/sbin have ip || install_packages iproute2; }

need_rust() {
  local wanted found
  have cc || install_packages gcc libc6-dev
  if ! have cargo; then
    have curl || install_packages curl ca-certificates
    say "Installing Rust with rustup..."
    curl --proto '=https' -sSf https://sh.rustup.rs | sh -s -- -y --no-modify-path >&2 ||
      die "that failed; install Rust from https://rustup.rs and try again"
  fi
  wanted=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$checkout/Cargo.toml")
  found=$(cargo --version | cut -d' ' -f2) || die "cargo does not run; try: rustup default stable"
  printf '%s\n' "$wanted" "$found" | sort -CV || die "Shoal needs Rust $wanted, and this is $found; try: rustup update"
}

jdbc_driver=/usr/share/java/postgresql.jar
python_tools=$checkout/target/python
duckdb_tools=$checkout/target/duckdb

# need_python FOLDER REQUIREMENTS: a virtual environment with exactly these packages.
need_python() {
  python3 -c 'import ensurepip' 2>/dev/null || install_packages python3 python3-venv
  if ! cmp -s "$2" "$1/requirements.txt" || ! "$1/bin/python" -c '' 2>/dev/null; then
    say "Installing the Python packages of ${2#"$checkout/"}..."
    python3 -m venv --clear "$1"
    "$1/bin/python" -m pip install --quiet --disable-pip-version-check --requirement "$2" >&2
    cp "$2" "$1/requirements.txt"
  fi
}

# The drivers that the tests connect with, and their linters.
need_drivers() {
  local missing=()
  javac -version &>/dev/null || missing+=(default-jdk-headless)
  [[ -e $jdbc_driver ]] || missing+=(libpostgresql-jdbc-java)
  ((${#missing[@]} == 0)) || install_packages "${missing[@]}"
  need_python "$python_tools" "$checkout/tests/drivers/requirements.txt"
}

need_duckdb() { need_python "$duckdb_tools" "$checkout/benches/peers/requirements.txt"; }

web_tools=$checkout/target/web

# The browser that the console's test drives, and the checkers of its JavaScript.
need_web_tools() {
  local missing=() wanted=$checkout/tests/console/package.json
  have chromium || missing+=(chromium)
  have npm || missing+=(nodejs npm)
  ((${#missing[@]} == 0)) || install_packages "${missing[@]}"
  if ! cmp -s "$wanted" "$web_tools/installed.json"; then
    say "Installing the npm packages of ${wanted#"$checkout/"}..."
    rm -rf "$web_tools"
    mkdir -p "$web_tools"
    cp "$wanted" "$web_tools/package.json"
    npm install --prefix "$web_tools" --ignore-scripts --no-package-lock --no-audit --no-fund --loglevel error >&2
    cp "$wanted" "$web_tools/installed.json"
  fi
}

# build TARGET [CARGO OPTIONS]: builds, and prints the path of TARGET's executable.
build() {
  local target=$1
  shift
  need_rust
  (cd "$checkout" && cargo build --locked --message-format=json-render-diagnostics "$@") |
    sed -n "s/.*\"name\":\"$target\".*\"executable\":\"\([^\"]*\)\".*/\1/p"
}
