# shellcheck shell=bash
# BuildStream, and the programs that make the tests' repositories and archives.
debian git xz-utils zip
pypi buildstream buildstream==2.8.1
