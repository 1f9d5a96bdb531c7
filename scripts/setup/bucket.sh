# shellcheck shell=bash
# The S3 server of the tests of the bucket tier.
if command -v micromamba >/dev/null; then from_conda seaweedfs seaweedfs=4.18; fi
