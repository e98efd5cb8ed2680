#!/bin/sh
# Run a program of /opt/fcsc. The settings are made here, and not in the image's environment, so
# that they hold under --cleanenv too.

# Kernels are stored for a class of processor, since the image runs on machines unlike its builder.
if [ -z "${NUMBA_CPU_NAME:-}" ]; then
    NUMBA_CPU_NAME=x86-64-v3
    for feature in avx2 bmi2 f16c fma movbe; do
        grep -qsw "$feature" /proc/cpuinfo || NUMBA_CPU_NAME=generic
    done
fi
export NUMBA_CPU_NAME NUMBA_CPU_FEATURES=""

# The user's own Python packages, which Singularity brings along with HOME, must not be imported.
unset PYTHONPATH PYTHONHOME
export PYTHONNOUSERSITE=1 PYTHONUTF8=1

program=$1
shift
exec "/opt/fcsc/bin/$program" "$@"
