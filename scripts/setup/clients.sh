# shellcheck shell=bash
# Turborepo, Nx, Go, Please, Pants and grpcurl.
from_npm monorepos --ignore-scripts turbo@2.11.14 nx@24.1.1

# Pants 2.17 is the last that installs from PyPI, and it needs Python 3.9.
install_pants() {
  micromamba create --yes --quiet --prefix "$1" --override-channels --channel conda-forge python=3.9 pip
  "$1/bin/pip" install --quiet --root-user-action=ignore --disable-pip-version-check "$2"
}

if command -v micromamba >/dev/null; then
  from_conda go go-nocgo=1.26 please=17.28.0 grpcurl
  once pants install_pants "${tools:?}/pants" pantsbuild.pants==2.17.1
fi
