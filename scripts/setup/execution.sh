# shellcheck shell=bash
# The built-in pool's sandbox, which buildbox-casd also needs as an existing executor.
debian bubblewrap
