#!/bin/sh
# The install steps of both the Dockerfile and the Singularity recipe.
#   install.sh application SOURCE   everything under /opt/fcsc
#   install.sh system               what /opt/fcsc needs of Debian, and the two commands
set -eu

debian() {
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"
    apt-get clean
    rm -rf /var/lib/apt/lists/*
}

application() {
    debian python3-venv ca-certificates libgomp1
    python3 -m venv /opt/fcsc
    pip="/opt/fcsc/bin/python -m pip install --no-cache-dir --no-compile --no-deps --quiet"
    $pip --only-binary :all: --no-binary docopt --requirement "$1/requirements.lock"
    $pip "$1"
    cp "$1/container/install.sh" "$1/container/launch.sh" /opt/fcsc

    packages=$(/opt/fcsc/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    for name in pandas scipy sklearn networkx skimage; do
        find "$packages/$name" -type d -name tests -prune -exec rm -rf {} +
    done
    # Numba knows a source file by its time, of which an image keeps only whole seconds.
    find "$packages/fcsc_bids" -name '*.py' -exec touch -d @1700000000 {} +
    /opt/fcsc/bin/python -m compileall -q -j 0 --invalidation-mode unchecked-hash "$packages" || true
    for cpu in "" generic; do
        NUMBA_CPU_NAME=$cpu sh /opt/fcsc/launch.sh python "$1/container/compile_kernels.py"
    done
    chmod -R a+rX /opt/fcsc
}

system() {
    debian python3 libgomp1
    for name in fcsc-bids fcsc; do
        printf '#!/bin/sh\nexec sh /opt/fcsc/launch.sh %s "$@"\n' "$name" > "/usr/local/bin/$name"
        chmod a+rx "/usr/local/bin/$name"
    done
}

"$@"
