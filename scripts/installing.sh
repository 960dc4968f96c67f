# shellcheck shell=bash
# How install-tools and test-deploy install what they need.

missing=()

# Notes a system package as missing unless the command after it succeeds.
needs() {
  local package=$1
  shift
  "$@" >/dev/null 2>&1 || missing+=("$package")
}

needs_programs() {
  local program
  for program; do
    needs "$program" command -v "$program"
  done
}

install_missing() {
  ((${#missing[@]})) || return 0
  if ! command -v apt-get >/dev/null; then
    echo "Install these with your system's package manager, then run this again: ${missing[*]}" >&2
    exit 1
  fi
  local as_root=(env DEBIAN_FRONTEND=noninteractive)
  ((EUID == 0)) || as_root=(sudo "${as_root[@]}")
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" apt-get install -y -qq --no-install-recommends "${missing[@]}"
}

# These two copy a list once it is installed, so an unchanged one costs nothing.
install_python() {
  local list=$1 folder=$2
  cmp -s "$list" "$folder/requirements.txt" && return
  python3 -m venv "$folder"
  "$folder/bin/pip" install --quiet --disable-pip-version-check --requirement "$list"
  cp "$list" "$folder/requirements.txt"
}

install_npm() {
  local list=$1 folder=$2
  cmp -s "$list" "$folder/installed.json" && return
  mkdir -p "$folder"
  cp "$list" "$folder/package.json"
  (cd "$folder" && npm install --silent --ignore-scripts --no-audit --no-fund)
  cp "$list" "$folder/installed.json"
}
